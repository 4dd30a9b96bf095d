/* What the FMU's files share. */
#ifndef EDGEVS_FMU_H
#define EDGEVS_FMU_H

#include "edgevs.h"
#include "edgevs_fmi2.h"

/* A simulator's input has a value at all times, while the model was trained on samples that came now and then. */
typedef struct {
    double value;         /* as the importer set it */
    double seen;          /* at the last look; NaN for none */
    int64_t changed_tick; /* the last that it changed in */
    int64_t sampled_tick; /* the last that the library got it in */
    int32_t changes;      /* in how many ticks in a row, as far as that matters */
    int32_t late_for;     /* ticks until the window is free of what a long step left in it */
} edgevs_fmu_input;

/* All that changes in a simulation. It points to nothing, so a copy of it is whole. */
typedef struct {
    edgevs vs;
    edgevs_fmu_input inputs[EDGEVS_INPUTS];
    double initial_values[EDGEVS_SENSORS];
    bool is_to_correct[EDGEVS_SENSORS];
    int32_t blind_for[EDGEVS_SENSORS]; /* ticks until the window is free of inputs that went stale in a long step */
    edgevs_readings readings;
    double time;
} edgevs_fmu_state;

typedef struct {
    edgevs_fmu_state state;
    edgevs_fmu_state trial; /* on which the outputs before the first step are computed */
    bool is_initialising;
    fmi2CallbackFunctions importer;
    char name[256];
} edgevs_fmu;

/* Logs the reason, and gives fmi2Error. */
fmi2Status edgevs_fmu_refuse(fmi2Component c, const char *why);

void edgevs_fmu_start(edgevs_fmu_state *state);
void edgevs_fmu_set_initial(edgevs_fmu_state *state, size_t sensor, double value);

/* Gives NULL, or what is wrong. */
const char *edgevs_fmu_step(edgevs_fmu_state *state, double time, double step);

#endif

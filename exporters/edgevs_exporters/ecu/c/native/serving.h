/* The memory of the native tick. edgevs_runtime/serving/native/structures.py has the structures that Python touches,
 * and the generated part of the library asserts that they lie alike. */
#ifndef SERVING_H
#define SERVING_H

#include "edgevs_internal.h"
#include "engine.h"

#define EXPORTED __attribute__((visibility("default")))

/* The arrays of Python's History, which both sides work on. They have a column for each input that is served. */
typedef struct {
    double *sums; /* (row, column) */
    double *held;
    intptr_t *lengths, *spares;
    int64_t rows, end;
    int64_t next_tick;
    bool has_next_tick;
} served_history;

/* A row of `numbers` has the values, the lows, the highs and the half-widths of one tick. A row of `codes` has the
 * statuses, whether each is in doubt, and the condition of each input of each graph that is at fault. */
typedef struct {
    int64_t first_tick;
    double *numbers;
    uint8_t *codes;
    served_history history;
} served_block;

typedef struct {
    edgevs_signal *signal;
    edgevs_rate *rate; /* or NULL */
    int32_t row;
} served_input;

typedef struct {
    const struct engine *engine;
    edgevs_progress *progress;
    float *state, *check_levels;
    int32_t row;
    uint32_t failures; /* that Python has not yet counted */
    bool is_failing;
} served_graph;

/* What it does not have is NULL. */
typedef struct {
    float *margin;
    edgevs_anchor *anchor;
    edgevs_corrected *corrected;
    edgevs_told *told;
    int64_t every; /* ticks between its readings; 0 if it is not served */
    int32_t column;
} served_sensor;

/* Of one batch of frames. `failures` has a code for each frame, which is 0 unless it was rejected. */
typedef struct {
    intptr_t *frames, *columns;
    double *values;
    uint8_t *failures;
    int64_t count;
} decoded_samples;

typedef struct {
    served_block block;
    edgevs vs;
    served_input inputs[EDGEVS_SIGNALS];   /* by column */
    served_graph graphs[EDGEVS_PASSES];    /* in the order in which they were added */
    served_sensor sensors[EDGEVS_SENSORS]; /* by their rows in edgevs_outputs */
    int32_t input_count, graph_count, sensor_count;
    int32_t column_of[EDGEVS_SIGNALS];
    float windows[EDGEVS_SIGNALS][EDGEVS_FEATURES];
    const struct engine *engine; /* of the graph at work */
    bool has_run;                /* that one, at this tick */
} serving;

/* The control unit's functions pass on only their own memory. */
#define OWNER_OF(pointer, field) ((serving *)((uintptr_t)(pointer) - offsetof(serving, field)))

#endif

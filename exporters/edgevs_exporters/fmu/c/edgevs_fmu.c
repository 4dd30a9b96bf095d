/* The virtual sensors as an FMI 2.0 co-simulation FMU: an instance's life, its steps and its variables.
 *
 * Real variables: the inputs, then each sensor's value, low and high, then each sensor's initial value.
 * Integer variables: each sensor's status. */
#include <stdlib.h>
#include <string.h>

#include "edgevs_fmu.h"

#define SECOND 1e6
#define NUMBERS_A_SENSOR 3
#define FIRST_OUTPUT EDGEVS_INPUTS
#define FIRST_INITIAL (FIRST_OUTPUT + NUMBERS_A_SENSOR * EDGEVS_SENSORS)

fmi2Status edgevs_fmu_refuse(fmi2Component c, const char *why)
{
    const edgevs_fmu *self = c;
    if (self && self->importer.logger)
        self->importer.logger(self->importer.componentEnvironment, self->name, fmi2Error, "logStatusError", "%s", why);
    return fmi2Error;
}

static fmi2Status outcome(fmi2Component c, const char *problem)
{
    return problem ? edgevs_fmu_refuse(c, problem) : fmi2OK;
}

static edgevs_fmu_state *state_of(fmi2Component c)
{
    return &((edgevs_fmu *)c)->state;
}

/* Before the first step, the outputs are what the first tick would give on the inputs as they are. */
static const char *calculate_outputs(edgevs_fmu *self)
{
    if (!self->is_initialising)
        return NULL;
    self->trial = self->state;
    const char *problem = edgevs_fmu_step(&self->trial, self->state.time, (double)EDGEVS_PERIOD_US / SECOND);
    self->state.readings = self->trial.readings;
    return problem;
}

/* The life of an instance */

FMI2_Export const char *FMI2(fmi2GetTypesPlatform)(void)
{
    return "default";
}

FMI2_Export const char *FMI2(fmi2GetVersion)(void)
{
    return "2.0";
}

FMI2_Export fmi2Component FMI2(fmi2Instantiate)(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                                                const fmi2CallbackFunctions *importer, fmi2Boolean is_visible,
                                                fmi2Boolean is_logging)
{
    const char *problem = NULL;
    edgevs_fmu *self = calloc(1, sizeof *self);
    (void)resources, (void)is_visible, (void)is_logging;
    if (!self)
        return NULL;
    if (importer)
        self->importer = *importer;
    for (size_t letter = 0; name && name[letter] && letter + 1 < sizeof self->name; letter++)
        self->name[letter] = name[letter];
    if (type != fmi2CoSimulation)
        problem = "this FMU is for co-simulation only";
    else if (!guid || strcmp(guid, EDGEVS_FINGERPRINT) != 0)
        problem = "its binary and its modelDescription.xml come from different builds. Import the FMU again";
    else if (!edgevs_self_check(&self->state.vs))
        problem = "the self-check failed. Compile the sources without -ffast-math";
    if (problem) {
        edgevs_fmu_refuse(self, problem);
        free(self);
        return NULL;
    }
    edgevs_fmu_start(&self->state);
    return self;
}

FMI2_Export void FMI2(fmi2FreeInstance)(fmi2Component c)
{
    free(c);
}

FMI2_Export fmi2Status FMI2(fmi2SetDebugLogging)(fmi2Component c, fmi2Boolean is_on, size_t count,
                                                 const fmi2String names[])
{
    (void)c, (void)is_on, (void)count, (void)names; /* only errors are logged, and those always */
    return fmi2OK;
}

FMI2_Export fmi2Status FMI2(fmi2SetupExperiment)(fmi2Component c, fmi2Boolean has_tolerance, fmi2Real tolerance,
                                                 fmi2Real start_time, fmi2Boolean has_stop_time, fmi2Real stop_time)
{
    (void)has_tolerance, (void)tolerance, (void)has_stop_time, (void)stop_time;
    state_of(c)->time = start_time;
    return fmi2OK;
}

FMI2_Export fmi2Status FMI2(fmi2EnterInitializationMode)(fmi2Component c)
{
    ((edgevs_fmu *)c)->is_initialising = true;
    return fmi2OK;
}

FMI2_Export fmi2Status FMI2(fmi2ExitInitializationMode)(fmi2Component c)
{
    const char *problem = calculate_outputs(c);
    ((edgevs_fmu *)c)->is_initialising = false;
    return outcome(c, problem);
}

FMI2_Export fmi2Status FMI2(fmi2Terminate)(fmi2Component c)
{
    return c ? fmi2OK : fmi2Error;
}

FMI2_Export fmi2Status FMI2(fmi2Reset)(fmi2Component c)
{
    ((edgevs_fmu *)c)->is_initialising = false;
    edgevs_fmu_start(state_of(c));
    return fmi2OK;
}

/* Stepping */

FMI2_Export fmi2Status FMI2(fmi2DoStep)(fmi2Component c, fmi2Real time, fmi2Real step, fmi2Boolean is_final)
{
    (void)is_final;
    return outcome(c, edgevs_fmu_step(state_of(c), time, step));
}

FMI2_Export fmi2Status FMI2(fmi2GetRealStatus)(fmi2Component c, const fmi2StatusKind kind, fmi2Real *value)
{
    if (kind != fmi2LastSuccessfulTime)
        return fmi2Discard;
    *value = state_of(c)->time;
    return fmi2OK;
}

FMI2_Export fmi2Status FMI2(fmi2GetBooleanStatus)(fmi2Component c, const fmi2StatusKind kind, fmi2Boolean *value)
{
    (void)c;
    if (kind != fmi2Terminated)
        return fmi2Discard;
    *value = 0;
    return fmi2OK;
}

/* Variables */

static bool is_initial_value(fmi2ValueReference which)
{
    const bool is_in_range = which >= FIRST_INITIAL && which < FIRST_INITIAL + EDGEVS_SENSORS;
    return is_in_range && edgevs_can_correct((edgevs_sensor)(which - FIRST_INITIAL));
}

static double output_of(const edgevs_readings *readings, fmi2ValueReference output)
{
    const edgevs_reading *reading = &readings->sensor[output / NUMBERS_A_SENSOR];
    const float numbers[NUMBERS_A_SENSOR] = {reading->value, reading->low, reading->high};
    return (double)numbers[output % NUMBERS_A_SENSOR];
}

FMI2_Export fmi2Status FMI2(fmi2SetReal)(fmi2Component c, const fmi2ValueReference which[], size_t count,
                                         const fmi2Real values[])
{
    for (size_t index = 0; index < count; index++) {
        if (which[index] < FIRST_OUTPUT)
            state_of(c)->inputs[which[index]].value = values[index];
        else if (is_initial_value(which[index]))
            edgevs_fmu_set_initial(state_of(c), which[index] - FIRST_INITIAL, values[index]);
        else
            return edgevs_fmu_refuse(c, "only inputs and initial values can be set");
    }
    return fmi2OK;
}

FMI2_Export fmi2Status FMI2(fmi2GetReal)(fmi2Component c, const fmi2ValueReference which[], size_t count,
                                         fmi2Real values[])
{
    const edgevs_fmu_state *state = state_of(c);
    const char *problem = calculate_outputs(c);
    for (size_t index = 0; index < count; index++) {
        if (which[index] < FIRST_OUTPUT)
            values[index] = state->inputs[which[index]].value;
        else if (which[index] < FIRST_INITIAL)
            values[index] = output_of(&state->readings, which[index] - FIRST_OUTPUT);
        else if (is_initial_value(which[index]))
            values[index] = state->initial_values[which[index] - FIRST_INITIAL];
        else
            return edgevs_fmu_refuse(c, "there is no such real variable");
    }
    return outcome(c, problem);
}

FMI2_Export fmi2Status FMI2(fmi2GetInteger)(fmi2Component c, const fmi2ValueReference which[], size_t count,
                                            fmi2Integer values[])
{
    const char *problem = calculate_outputs(c);
    for (size_t index = 0; index < count; index++) {
        if (which[index] >= EDGEVS_SENSORS)
            return edgevs_fmu_refuse(c, "there is no such integer variable");
        values[index] = (fmi2Integer)state_of(c)->readings.sensor[which[index]].status;
    }
    return outcome(c, problem);
}

/* The virtual sensors as an FMI 2.0 co-simulation FMU. Each step is one row of a table: the inputs are taken as
 * sampled at the step's start, and the outputs are the readings of the last tick before its end.
 *
 * Real variables: the inputs, then each sensor's value, low and high. Integer variables: each sensor's status. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "edgevs.h"
#include "fmi2_interface.h"

#define SECOND 1e6
#define LATEST_SECONDS 9e9
#define NUMBERS_A_SENSOR 3

typedef struct {
    edgevs vs;
    double inputs[EDGEVS_INPUTS];
    edgevs_readings readings;
    double time;
} model_state;

typedef struct {
    model_state state;
    fmi2CallbackFunctions importer;
    char name[256];
} instance;

static fmi2Status refuse(fmi2Component c, const char *why)
{
    const instance *self = c;
    if (self && self->importer.logger)
        self->importer.logger(self->importer.componentEnvironment, self->name, fmi2Error, "logStatusError", "%s", why);
    return fmi2Error;
}

static model_state *state_of(fmi2Component c)
{
    return &((instance *)c)->state;
}

static void start(model_state *state)
{
    const edgevs_reading none = {NAN, NAN, NAN, EDGEVS_UNAVAILABLE};
    edgevs_init(&state->vs);
    for (int input = 0; input < EDGEVS_INPUTS; input++)
        state->inputs[input] = (double)NAN;
    for (int sensor = 0; sensor < EDGEVS_SENSORS; sensor++)
        state->readings.sensor[sensor] = none;
    state->time = 0;
}

static void run_until(model_state *state, int64_t time_us)
{
    while (edgevs_advance(&state->vs, time_us, &state->readings)) {
    }
}

/* The life of an instance */

EXPORTED const char *FMI2(fmi2GetTypesPlatform)(void)
{
    return "default";
}

EXPORTED const char *FMI2(fmi2GetVersion)(void)
{
    return "2.0";
}

EXPORTED fmi2Component FMI2(fmi2Instantiate)(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                                             const fmi2CallbackFunctions *importer, fmi2Boolean is_visible,
                                             fmi2Boolean is_logging)
{
    const char *problem = NULL;
    instance *self = calloc(1, sizeof *self);
    (void)resources, (void)is_visible, (void)is_logging;
    if (!self)
        return NULL;
    if (importer)
        self->importer = *importer;
    strncat(self->name, name ? name : "", sizeof self->name - 1);
    if (type != fmi2CoSimulation)
        problem = "this FMU is for co-simulation only";
    else if (!guid || strcmp(guid, EDGEVS_FINGERPRINT) != 0)
        problem = "its binary and its modelDescription.xml come from different builds. Import the FMU again";
    else if (!edgevs_self_check(&self->state.vs))
        problem = "the self-check failed. Compile the sources without -ffast-math";
    if (problem) {
        refuse(self, problem);
        free(self);
        return NULL;
    }
    start(&self->state);
    return self;
}

EXPORTED void FMI2(fmi2FreeInstance)(fmi2Component c)
{
    free(c);
}

EXPORTED fmi2Status FMI2(fmi2SetDebugLogging)(fmi2Component c, fmi2Boolean is_on, size_t count,
                                              const fmi2String names[])
{
    (void)c, (void)is_on, (void)count, (void)names; /* only errors are logged, and those always */
    return fmi2OK;
}

EXPORTED fmi2Status FMI2(fmi2SetupExperiment)(fmi2Component c, fmi2Boolean has_tolerance, fmi2Real tolerance,
                                              fmi2Real start_time, fmi2Boolean has_stop_time, fmi2Real stop_time)
{
    (void)has_tolerance, (void)tolerance, (void)has_stop_time, (void)stop_time;
    state_of(c)->time = start_time;
    return fmi2OK;
}

EXPORTED fmi2Status FMI2(fmi2EnterInitializationMode)(fmi2Component c)
{
    return c ? fmi2OK : fmi2Error;
}

EXPORTED fmi2Status FMI2(fmi2ExitInitializationMode)(fmi2Component c)
{
    return c ? fmi2OK : fmi2Error;
}

EXPORTED fmi2Status FMI2(fmi2Terminate)(fmi2Component c)
{
    return c ? fmi2OK : fmi2Error;
}

EXPORTED fmi2Status FMI2(fmi2Reset)(fmi2Component c)
{
    start(state_of(c));
    return fmi2OK;
}

/* Stepping */

EXPORTED fmi2Status FMI2(fmi2DoStep)(fmi2Component c, fmi2Real time, fmi2Real step, fmi2Boolean is_final)
{
    model_state *state = state_of(c);
    (void)is_final;
    if (!(step >= 0 && fabs(time) < LATEST_SECONDS && fabs(time + step) < LATEST_SECONDS))
        return refuse(c, "a step must go forward, and lie within 9e9 s of zero");
    int64_t start_us = llround(time * SECOND), end_us = llround((time + step) * SECOND);
    run_until(state, start_us);
    for (int input = 0; input < EDGEVS_INPUTS; input++)
        edgevs_put_signal(&state->vs, (edgevs_input)input, state->inputs[input]);
    /* A long step is a gap in the recording, which would pass over the tick that these inputs belong to. */
    if (end_us > start_us + EDGEVS_PERIOD_US)
        run_until(state, start_us + EDGEVS_PERIOD_US);
    run_until(state, end_us);
    state->time = time + step;
    return fmi2OK;
}

EXPORTED fmi2Status FMI2(fmi2GetRealStatus)(fmi2Component c, const fmi2StatusKind kind, fmi2Real *value)
{
    if (kind != fmi2LastSuccessfulTime)
        return fmi2Discard;
    *value = state_of(c)->time;
    return fmi2OK;
}

EXPORTED fmi2Status FMI2(fmi2GetBooleanStatus)(fmi2Component c, const fmi2StatusKind kind, fmi2Boolean *value)
{
    (void)c;
    if (kind != fmi2Terminated)
        return fmi2Discard;
    *value = 0;
    return fmi2OK;
}

/* Variables */

EXPORTED fmi2Status FMI2(fmi2SetReal)(fmi2Component c, const fmi2ValueReference which[], size_t count,
                                      const fmi2Real values[])
{
    for (size_t index = 0; index < count; index++) {
        if (which[index] >= EDGEVS_INPUTS)
            return refuse(c, "only inputs can be set");
        state_of(c)->inputs[which[index]] = values[index];
    }
    return fmi2OK;
}

EXPORTED fmi2Status FMI2(fmi2GetReal)(fmi2Component c, const fmi2ValueReference which[], size_t count,
                                      fmi2Real values[])
{
    const model_state *state = state_of(c);
    for (size_t index = 0; index < count; index++) {
        if (which[index] < EDGEVS_INPUTS) {
            values[index] = state->inputs[which[index]];
            continue;
        }
        fmi2ValueReference output = which[index] - EDGEVS_INPUTS;
        if (output >= NUMBERS_A_SENSOR * EDGEVS_SENSORS)
            return refuse(c, "there is no such real variable");
        const edgevs_reading *reading = &state->readings.sensor[output / NUMBERS_A_SENSOR];
        const float numbers[NUMBERS_A_SENSOR] = {reading->value, reading->low, reading->high};
        values[index] = (double)numbers[output % NUMBERS_A_SENSOR];
    }
    return fmi2OK;
}

EXPORTED fmi2Status FMI2(fmi2GetInteger)(fmi2Component c, const fmi2ValueReference which[], size_t count,
                                         fmi2Integer values[])
{
    for (size_t index = 0; index < count; index++) {
        if (which[index] >= EDGEVS_SENSORS)
            return refuse(c, "there is no such integer variable");
        values[index] = (fmi2Integer)state_of(c)->readings.sensor[which[index]].status;
    }
    return fmi2OK;
}

/* Going back in time. The state holds no pointer, so a copy of it is whole. */

EXPORTED fmi2Status FMI2(fmi2GetFMUstate)(fmi2Component c, fmi2FMUstate *saved)
{
    if (!*saved && !(*saved = malloc(sizeof(model_state))))
        return refuse(c, "there is not enough memory");
    memcpy(*saved, state_of(c), sizeof(model_state));
    return fmi2OK;
}

EXPORTED fmi2Status FMI2(fmi2SetFMUstate)(fmi2Component c, fmi2FMUstate saved)
{
    if (!saved)
        return refuse(c, "no state was saved");
    memcpy(state_of(c), saved, sizeof(model_state));
    return fmi2OK;
}

EXPORTED fmi2Status FMI2(fmi2FreeFMUstate)(fmi2Component c, fmi2FMUstate *saved)
{
    (void)c;
    free(*saved);
    *saved = NULL;
    return fmi2OK;
}

/* The standard wants every function present, also those that modelDescription.xml does not offer. */

#define NO_VARIABLES(name, type)                                                                                 \
    EXPORTED fmi2Status FMI2(name)(fmi2Component c, const fmi2ValueReference which[], size_t count, type values) \
    {                                                                                                            \
        (void)which, (void)values;                                                                               \
        return count ? refuse(c, #name " has no variables here") : fmi2OK;                                       \
    }

NO_VARIABLES(fmi2SetInteger, const fmi2Integer *)
NO_VARIABLES(fmi2GetBoolean, fmi2Boolean *)
NO_VARIABLES(fmi2SetBoolean, const fmi2Boolean *)
NO_VARIABLES(fmi2GetString, fmi2String *)
NO_VARIABLES(fmi2SetString, const fmi2String *)

#define NO_STATUS(name, type)                                                              \
    EXPORTED fmi2Status FMI2(name)(fmi2Component c, const fmi2StatusKind kind, type value) \
    {                                                                                      \
        (void)c, (void)kind, (void)value;                                                  \
        return fmi2Discard;                                                                \
    }

NO_STATUS(fmi2GetStatus, fmi2Status *)
NO_STATUS(fmi2GetIntegerStatus, fmi2Integer *)
NO_STATUS(fmi2GetStringStatus, fmi2String *)

EXPORTED fmi2Status FMI2(fmi2CancelStep)(fmi2Component c)
{
    return refuse(c, "steps do not run in the background");
}

EXPORTED fmi2Status FMI2(fmi2SerializedFMUstateSize)(fmi2Component c, fmi2FMUstate saved, size_t *size)
{
    (void)saved, (void)size;
    return refuse(c, "the state cannot be serialised");
}

EXPORTED fmi2Status FMI2(fmi2SerializeFMUstate)(fmi2Component c, fmi2FMUstate saved, fmi2Byte bytes[], size_t size)
{
    (void)saved, (void)bytes, (void)size;
    return refuse(c, "the state cannot be serialised");
}

EXPORTED fmi2Status FMI2(fmi2DeSerializeFMUstate)(fmi2Component c, const fmi2Byte bytes[], size_t size,
                                                  fmi2FMUstate *saved)
{
    (void)bytes, (void)size, (void)saved;
    return refuse(c, "the state cannot be serialised");
}

EXPORTED fmi2Status FMI2(fmi2GetDirectionalDerivative)(fmi2Component c, const fmi2ValueReference unknowns[],
                                                       size_t unknown_count, const fmi2ValueReference knowns[],
                                                       size_t known_count, const fmi2Real seed[], fmi2Real result[])
{
    (void)unknowns, (void)unknown_count, (void)knowns, (void)known_count, (void)seed, (void)result;
    return refuse(c, "there are no derivatives");
}

EXPORTED fmi2Status FMI2(fmi2SetRealInputDerivatives)(fmi2Component c, const fmi2ValueReference which[], size_t count,
                                                      const fmi2Integer orders[], const fmi2Real values[])
{
    (void)which, (void)count, (void)orders, (void)values;
    return refuse(c, "inputs are not interpolated");
}

EXPORTED fmi2Status FMI2(fmi2GetRealOutputDerivatives)(fmi2Component c, const fmi2ValueReference which[], size_t count,
                                                       const fmi2Integer orders[], fmi2Real values[])
{
    (void)which, (void)count, (void)orders, (void)values;
    return refuse(c, "there are no derivatives");
}

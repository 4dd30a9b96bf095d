/* A simulator's steps as the library's ticks. The inputs hold for the whole of a step, and after it the outputs are
 * the readings of the last tick before its end. */
#include <math.h>
#include <string.h>

#include "edgevs_fmu.h"
#include "edgevs_internal.h"

#define SECOND 1e6
#define LATEST_SECONDS 9e9
#define MOST_TICKS_A_STEP 1e7
#define LONG_AGO (INT64_MIN / 2)
#define ONLY_ON_CHANGE 0 /* in place of a cycle */
#define CHANGES_OF_A_CURVE 3 /* an input that changes in so many ticks in a row is not being held */

static const int32_t cycles[EDGEVS_INPUTS] = {EDGEVS_FMU_CYCLES}; /* ticks between two samples, in training */

static const struct {
    int32_t longest_hold;  /* ticks after which an input of its would be stale on the bus */
    float lowest, highest; /* in training */
} sensors[EDGEVS_SENSORS] = {EDGEVS_FMU_SENSORS};

void edgevs_fmu_start(edgevs_fmu_state *state)
{
    const edgevs_reading none = {NAN, NAN, NAN, EDGEVS_UNAVAILABLE};
    const edgevs_fmu_input unset = {EDGEVS_FMU_NO_VALUE, (double)NAN, LONG_AGO, LONG_AGO, 0, 0};
    memset(state, 0, sizeof *state);
    edgevs_init(&state->vs);
    for (int input = 0; input < EDGEVS_INPUTS; input++)
        state->inputs[input] = unset;
    for (int sensor = 0; sensor < EDGEVS_SENSORS; sensor++) {
        state->readings.sensor[sensor] = none;
        state->initial_values[sensor] = EDGEVS_FMU_NO_VALUE;
    }
}

/* An importer may have rounded the number that stands for none. */
static bool is_value(double number)
{
    return fabs(number) < EDGEVS_FMU_NO_VALUE / 2;
}

/* Some importers set every parameter again before each step, which must not pin the sensor to it. */
void edgevs_fmu_set_initial(edgevs_fmu_state *state, size_t sensor, double value)
{
    if (value != state->initial_values[sensor])
        state->is_to_correct[sensor] = is_value(value);
    state->initial_values[sensor] = value;
}

static bool correct(edgevs_fmu_state *state)
{
    bool is_taken = true;
    for (int sensor = 0; sensor < EDGEVS_SENSORS; sensor++) {
        if (state->is_to_correct[sensor])
            is_taken &= edgevs_correct(&state->vs, (edgevs_sensor)sensor, (float)state->initial_values[sensor]);
        state->is_to_correct[sensor] = false;
    }
    return is_taken;
}

/* Whether the bus would have carried the input in this tick. A held one is sampled when it changes, and otherwise
 * once a cycle. So is a curve, but without its changes, since it has one at every tick. */
static bool is_sampled(edgevs_fmu_input *input, int32_t cycle, int64_t tick)
{
    const double before = input->seen;
    input->seen = is_value(input->value) ? input->value : (double)NAN;
    if (isnan(input->seen))
        return false;
    const bool has_changed = input->seen != before;
    if (cycle == ONLY_ON_CHANGE)
        return has_changed;
    if (has_changed && input->changed_tick != tick) {
        if (input->changed_tick != tick - 1 || isnan(before))
            input->changes = 0;
        if (input->changes < CHANGES_OF_A_CURVE)
            input->changes++;
        input->changed_tick = tick;
    }
    const int64_t age = tick - input->sampled_tick;
    const bool is_due = age <= 0 || age >= cycle;
    return is_due || (has_changed && input->changes < CHANGES_OF_A_CURVE);
}

static void put_inputs(edgevs_fmu_state *state, int64_t tick)
{
    for (int number = 0; number < EDGEVS_INPUTS; number++) {
        edgevs_fmu_input *input = &state->inputs[number];
        if (is_sampled(input, cycles[number], tick)) {
            edgevs_put_signal(&state->vs, (edgevs_input)number, input->value);
            input->sampled_tick = tick;
        }
    }
}

/* Where a step outlasts an input's cycle, the bus would have brought news that the simulator cannot give. */
static void mark_late_inputs(edgevs_fmu_state *state, int64_t ticks_into_step)
{
    for (int number = 0; number < EDGEVS_INPUTS; number++) {
        edgevs_fmu_input *input = &state->inputs[number];
        if (ticks_into_step > 0 && ticks_into_step >= cycles[number])
            input->late_for = EDGEVS_WINDOW_TICKS;
        if (input->late_for > 0) {
            edgevs_mark_late(&state->vs, (edgevs_input)number);
            input->late_for--;
        }
    }
}

/* An estimate from stale inputs may be that of any other moment, which is worse than one that does without them. */
static void widen_blind_readings(edgevs_fmu_state *state, int64_t ticks_into_step)
{
    for (int sensor = 0; sensor < EDGEVS_SENSORS; sensor++) {
        edgevs_reading *reading = &state->readings.sensor[sensor];
        if (ticks_into_step > sensors[sensor].longest_hold)
            state->blind_for[sensor] = EDGEVS_WINDOW_TICKS;
        if (state->blind_for[sensor] == 0)
            continue;
        state->blind_for[sensor]--;
        if (reading->status != EDGEVS_UNAVAILABLE) {
            reading->low = fminf(reading->low, sensors[sensor].lowest);
            reading->high = fmaxf(reading->high, sensors[sensor].highest);
        }
    }
}

static void run_until(edgevs_fmu_state *state, int64_t time_us)
{
    while (edgevs_advance(&state->vs, time_us, &state->readings)) {
    }
}

static int64_t first_tick_from(int64_t time_us)
{
    return time_us / EDGEVS_PERIOD_US + (time_us % EDGEVS_PERIOD_US > 0);
}

const char *edgevs_fmu_step(edgevs_fmu_state *state, double time, double step)
{
    if (!(step >= 0 && fabs(time) < LATEST_SECONDS && fabs(time + step) < LATEST_SECONDS))
        return "a step must go forward, and lie within 9e9 s of zero";
    if (step * SECOND > MOST_TICKS_A_STEP * (double)EDGEVS_PERIOD_US)
        return "a step may have at most ten million ticks. Take shorter steps";
    const int64_t start_us = llround(time * SECOND), end_us = llround((time + step) * SECOND);
    const int64_t first = first_tick_from(start_us), end = first_tick_from(end_us);

    run_until(state, start_us); /* time between two steps is a gap in a recording */
    if (!correct(state))
        return "an initial value is far outside what its sensor had in training. Check its unit";
    put_inputs(state, first);
    for (int64_t tick = first; tick < end; tick++) {
        if (tick > first)
            put_inputs(state, tick);
        mark_late_inputs(state, tick - first);
        run_until(state, tick * EDGEVS_PERIOD_US + 1);
        widen_blind_readings(state, tick - first);
    }
    state->time = time + step;
    return NULL;
}

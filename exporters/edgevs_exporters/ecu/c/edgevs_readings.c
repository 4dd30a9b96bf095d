/* One graph at one tick: its state, its estimates, and their intervals. */
#include <math.h>
#include <string.h>

#include "edgevs_internal.h"

static int32_t count_of(edgevs_rows rows)
{
    return rows.end - rows.first;
}

static double larger(double one, double other)
{
    return one > other ? one : other;
}

static edgevs_status worse(edgevs_status one, edgevs_status other)
{
    return one > other ? one : other;
}

static bool are_finite(const float *numbers, int32_t count)
{
    for (int32_t index = 0; index < count; index++) {
        if (!isfinite(numbers[index]))
            return false;
    }
    return true;
}

/* Intervals */

/* Straight between the knots, and level beyond them. */
static double usual_half_width(const edgevs_output *output, double estimate)
{
    const double *knots = &edgevs_numbers[output->knots.first], *widths = &edgevs_numbers[output->half_widths.first];
    int32_t passed = 0;
    for (int32_t knot = 0; knot < count_of(output->knots); knot++)
        passed += estimate >= knots[knot];
    if (passed == 0)
        return widths[0];
    if (passed == count_of(output->knots) || knots[passed] <= knots[passed - 1])
        return widths[passed - 1];
    double share = (estimate - knots[passed - 1]) / (knots[passed] - knots[passed - 1]);
    return widths[passed - 1] + share * (widths[passed] - widths[passed - 1]);
}

static bool is_last_fault_of_its_message(const edgevs_pass *pass, const bool *is_at_fault, int32_t place)
{
    const uint16_t *inputs = &edgevs_pass_inputs[pass->inputs.first];
    const uint16_t message = edgevs_input_limits[inputs[place]].message;
    for (int32_t later = place + 1; later < count_of(pass->inputs); later++) {
        if (is_at_fault[later] && edgevs_input_limits[inputs[later]].message == message)
            return false;
    }
    return true;
}

/* What faulty inputs cost. Whatever the fault, an input is trusted no more than a missing one. */
static double least_half_width(const edgevs_pass *pass, const edgevs_output *output, const bool *is_at_fault)
{
    double least = 0;
    int32_t lost_messages = 0;
    for (int32_t place = 0; place < count_of(pass->inputs); place++) {
        if (is_at_fault[place] && is_last_fault_of_its_message(pass, is_at_fault, place)) {
            least = larger(least, edgevs_numbers[output->if_silent.first + place]);
            lost_messages++;
        }
    }
    if (lost_messages < 2)
        return least;
    int32_t measured = lost_messages < count_of(output->by_missing) ? lost_messages : count_of(output->by_missing);
    return larger(least, edgevs_numbers[output->by_missing.first + measured - 1]);
}

static edgevs_reading reading_of(const edgevs_pass *pass, const edgevs_output *output, const edgevs_work *work,
                                 edgevs_status status)
{
    edgevs_reading reading = {NAN, NAN, NAN, EDGEVS_UNAVAILABLE};
    if (status == EDGEVS_UNAVAILABLE)
        return reading;
    double value = (double)work->estimate[output->place];
    double half_width = larger(usual_half_width(output, value), (double)work->spread[output->place]);
    half_width = larger(half_width, least_half_width(pass, output, work->is_at_fault));
    reading.value = (float)value;
    reading.low = (float)(value - half_width);
    reading.high = (float)(value + half_width);
    reading.status = status;
    if (work->novelty[output->place] > EDGEVS_NOVEL_ABOVE)
        reading.status = worse(status, EDGEVS_STATUS_WHEN_NOVEL);
    return reading;
}

/* The state */

void edgevs_start_cold(edgevs *vs, int index)
{
    const edgevs_pass *pass = &edgevs_passes[index];
    for (int32_t place = pass->state.first; place < pass->state.end; place++)
        vs->states[place] = 0;
    vs->state_ages[index].has_stepped = false;
    vs->state_ages[index].young_for = pass->warm_up;
}

/* After too long without a step, or after the clock went back. */
static bool is_stale(const edgevs_pass *pass, const edgevs_state_age *age, int64_t tick)
{
    int64_t ticks_between = tick - age->stepped_tick - 1;
    return age->has_stepped && (ticks_between < 0 || ticks_between > (int64_t)pass->keeps);
}

/* Runs the graph, and keeps its next state at the end of a stride. False if it gives what is not a finite number. */
static bool run(edgevs *vs, int index, int64_t tick)
{
    const edgevs_pass *pass = &edgevs_passes[index];
    const int64_t stride = pass->stride;
    const int64_t into_stride = ((tick - 1) % stride + stride) % stride + 1;
    const int32_t state_size = count_of(pass->state);
    edgevs_work *work = &vs->work;
    float *state = &vs->states[state_size ? pass->state.first : 0];

    for (int32_t place = 0; place < count_of(pass->inputs); place++)
        edgevs_fill_window(vs, edgevs_pass_inputs[pass->inputs.first + place], &work->window[place * EDGEVS_FEATURES]);
    memset(work->spread, 0, sizeof work->spread); /* a graph may give neither */
    memset(work->novelty, 0, sizeof work->novelty);
    edgevs_run_graph(index, state, (float)into_stride / (float)stride, work);

    if (state_size && into_stride == stride) {
        if (!are_finite(work->next_state, state_size))
            return false;
        memcpy(state, work->next_state, (size_t)state_size * sizeof *state);
        vs->state_ages[index].stepped_tick = tick;
        vs->state_ages[index].has_stepped = true;
    }
    return are_finite(work->estimate, pass->output_count) && are_finite(work->spread, pass->output_count) &&
           are_finite(work->novelty, pass->output_count);
}

void edgevs_run_pass(edgevs *vs, int index, int64_t tick, edgevs_readings *readings)
{
    const edgevs_pass *pass = &edgevs_passes[index];
    edgevs_state_age *age = &vs->state_ages[index];
    edgevs_status status = edgevs_judge(vs, pass);
    if (is_stale(pass, age, tick))
        edgevs_start_cold(vs, index);
    /* While all inputs are missing, the state is held. */
    if (status != EDGEVS_UNAVAILABLE && !run(vs, index, tick)) {
        edgevs_start_cold(vs, index);
        status = EDGEVS_UNAVAILABLE;
    }
    if (status != EDGEVS_UNAVAILABLE && age->young_for > 0) {
        age->young_for--;
        status = worse(status, EDGEVS_STATUS_WHILE_YOUNG);
    }
    for (int32_t row = pass->outputs.first; row < pass->outputs.end; row++)
        readings->sensor[edgevs_outputs[row].sensor] = reading_of(pass, &edgevs_outputs[row], &vs->work, status);
}

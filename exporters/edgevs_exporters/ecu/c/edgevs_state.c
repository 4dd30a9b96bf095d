/* Running a graph on the windows in `work`, and keeping its state. */
#include <math.h>

#include "edgevs_graphs.h"
#include "edgevs_internal.h"

void edgevs_start_cold(edgevs *vs, int32_t index)
{
    const edgevs_pass *pass = &edgevs_passes[index];
    edgevs_progress *progress = &vs->kept.passes[index];
    for (int32_t place = pass->state.first; place < pass->state.end; place++) {
        vs->kept.states[place] = 0.0f;
    }
    progress->has_stepped = false;
    progress->young_for = pass->warm_up;
    progress->waits = pass->start_ticks;
}

/* After too long without a step, or after the clock went back. */
bool edgevs_is_stale(const edgevs *vs, int32_t index)
{
    const edgevs_progress *progress = &vs->kept.passes[index];
    const int32_t ticks_between = edgevs_ticks_since(vs, progress->stepped_tick) - 1;
    return progress->has_stepped && ((ticks_between < 0) || (ticks_between > edgevs_passes[index].keeps));
}

bool edgevs_is_step(const edgevs *vs, int32_t index)
{
    return vs->into_stride[index] == edgevs_passes[index].stride;
}

/* The state stays as it is. */
void edgevs_estimate(edgevs *vs, int32_t index)
{
    const edgevs_pass *pass = &edgevs_passes[index];
    const float phase = (float)vs->into_stride[index] / (float)pass->stride;
    edgevs_work *work = &vs->work;
    for (int32_t place = 0; place < EDGEVS_MOST_OUTPUTS; place++) {
        work->spread[place] = 0.0f; /* a graph may give neither */
        work->novelty[place] = 0.0f;
    }
    edgevs_graph(index, work->window, &vs->kept.states[pass->state.first], phase, work->estimate, work->spread,
                 work->novelty, work->next_state, work->scratch);
}

void edgevs_keep_next_state(edgevs *vs, int32_t index)
{
    const edgevs_rows state = edgevs_passes[index].state;
    for (int32_t place = state.first; place < state.end; place++) {
        vs->kept.states[place] = vs->work.next_state[place - state.first];
    }
}

static bool are_finite(const float *numbers, int32_t count)
{
    for (int32_t place = 0; place < count; place++) {
        if (!(fabsf(numbers[place]) <= FLT_MAX)) {
            return false;
        }
    }
    return true;
}

/* The next state is kept at the end of a stride. False if the graph gives what is not a finite number. */
bool edgevs_estimate_and_step(edgevs *vs, int32_t index)
{
    const edgevs_pass *pass = &edgevs_passes[index];
    const edgevs_work *work = &vs->work;
    const int32_t state_size = pass->state.end - pass->state.first;
    const int32_t outputs = (int32_t)pass->output_count;
    edgevs_estimate(vs, index);
    if ((state_size > 0) && edgevs_is_step(vs, index)) {
        if (!are_finite(work->next_state, state_size)) {
            return false;
        }
        edgevs_keep_next_state(vs, index);
        vs->kept.passes[index].stepped_tick = vs->clock.open_tick;
        vs->kept.passes[index].has_stepped = true;
    }
    return are_finite(work->estimate, outputs) && are_finite(work->spread, outputs) &&
           are_finite(work->novelty, outputs);
}

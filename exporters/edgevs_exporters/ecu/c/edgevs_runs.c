/* One graph at one tick: judging its inputs, running it, and the statuses that follow. */
#include "edgevs_internal.h"

static edgevs_status worse(edgevs_status one, edgevs_status other)
{
    return (one > other) ? one : other;
}

static edgevs_status look_at_inputs(edgevs *vs, const edgevs_pass *pass)
{
    const edgevs_status status = edgevs_judge(vs, pass);
    for (int32_t row = pass->inputs.first; row < pass->inputs.end; row++) {
        float *features = &vs->work.window[(row - pass->inputs.first) * EDGEVS_FEATURES];
        edgevs_fill_window(vs, (int32_t)edgevs_pass_inputs[row], features);
    }
    return (EDGEVS_CROSS_CHECKS > 0) ? worse(status, edgevs_cross_examine(vs, pass)) : status;
}

/* Gives the status that its inputs call for, or unavailable if its results are not finite. While all inputs are
 * missing, the state is held. Where nothing `is_due`, neither a reading nor a step, only the time passes. */
edgevs_status edgevs_run_graph(edgevs *vs, int32_t index, bool is_due)
{
    edgevs_progress *progress = &vs->kept.passes[index];
    const edgevs_status status = look_at_inputs(vs, &edgevs_passes[index]);
    edgevs_drop_what_is_stale(vs, index);
    if (status == EDGEVS_UNAVAILABLE) {
        return status;
    }
    edgevs_prepare_state(vs, index);
    if (is_due && !edgevs_estimate_and_step(vs, index)) {
        edgevs_start_anew(vs, index);
        return EDGEVS_UNAVAILABLE;
    }
    progress->fed_tick = vs->clock.open_tick;
    progress->was_fed = true;
    vs->work.is_young = progress->young_for > 0u;
    if (vs->work.is_young) {
        progress->young_for--;
    }
    return status;
}

/* What the state and the novelty call for, once the sensor has carried on. */
edgevs_status edgevs_model_status(const edgevs *vs, const edgevs_output *output)
{
    if (vs->work.novelty[output->place] > EDGEVS_NOVEL_ABOVE) {
        return EDGEVS_STATUS_WHEN_NOVEL;
    }
    return (vs->work.is_young || edgevs_is_recovering(vs, output)) ? EDGEVS_STATUS_WHILE_YOUNG : EDGEVS_OK;
}

edgevs_status edgevs_reading_status(const edgevs *vs, const edgevs_output *output, edgevs_status of_inputs)
{
    return worse(of_inputs, worse(edgevs_best_status(vs, output), edgevs_model_status(vs, output)));
}

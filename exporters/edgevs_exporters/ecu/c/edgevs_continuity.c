/* What a sensor carries through faults and parking.
 *
 * A fault leaves a margin on the interval, which grows while the fault lasts and fades after it. After a gap that was
 * too long for the state, the sensor corrects itself to what it predicts from its anchor, unless a cold start knows
 * better.
 */
#include "edgevs_internal.h"

static bool has_recovery(const edgevs_output *output)
{
    return EDGEVS_IS_ROW(output->recovery, EDGEVS_RECOVERIES);
}

static bool has_correction(const edgevs_output *output)
{
    return EDGEVS_IS_ROW(output->correction, EDGEVS_CORRECTIONS);
}

static void forget_anchor(edgevs *vs, const edgevs_output *output)
{
    if (has_correction(output)) {
        vs->kept.anchors[output->correction].is_set = false;
        vs->kept.anchors[output->correction].resumes = false;
    }
}

static void start_cold(edgevs *vs, int32_t index, bool may_resume)
{
    const edgevs_rows outputs = edgevs_passes[index].outputs;
    edgevs_start_cold(vs, index);
    for (int32_t row = outputs.first; row < outputs.end; row++) {
        if (has_correction(&edgevs_outputs[row])) {
            edgevs_anchor *anchor = &vs->kept.anchors[edgevs_outputs[row].correction];
            anchor->is_set = anchor->is_set && may_resume;
            anchor->resumes = anchor->is_set;
            vs->kept.corrected[edgevs_outputs[row].correction].is_set = false;
        }
    }
}

/* After a result that is not finite, from which nothing can be carried on. */
void edgevs_start_anew(edgevs *vs, int32_t index)
{
    start_cold(vs, index, false);
}

/* At every tick, with inputs or without. */
void edgevs_drop_what_is_stale(edgevs *vs, int32_t index)
{
    const edgevs_rows outputs = edgevs_passes[index].outputs;
    if (edgevs_is_stale(vs, index)) {
        start_cold(vs, index, true);
    }
    for (int32_t row = outputs.first; row < outputs.end; row++) {
        if (has_correction(&edgevs_outputs[row])) {
            edgevs_age_correction(vs, index, edgevs_outputs[row].correction);
        }
    }
}

/* `gap` is negative if the clock went back, so that the time that has passed is unknown. */
static void notice_gap(edgevs *vs, const edgevs_output *output, int32_t gap)
{
    const edgevs_recovery *recovery = &edgevs_recoveries[output->recovery];
    float *margin = &vs->kept.margins[output->recovery];
    if (gap < 0) {
        *margin = recovery->blind;
        forget_anchor(vs, output);
    } else {
        *margin += edgevs_larger(recovery->blind - *margin, 0.0f) * edgevs_faded((float)gap / recovery->grows);
    }
}

static void resume(edgevs *vs, int32_t index, const edgevs_output *output)
{
    float *margin = &vs->kept.margins[output->recovery];
    const edgevs_prediction prediction = edgevs_predict(vs, output->correction, *margin);
    edgevs_estimate(vs, index);
    const float when_cold = edgevs_usual_half_width(output, &vs->work);
    if (prediction.half_width < when_cold) {
        edgevs_correct_state(vs, index, output, prediction.value);
        *margin = edgevs_hypot(prediction.half_width, prediction.may_have_driven ? *margin : 0.0f);
    } else {
        *margin = prediction.half_width;
    }
}

static void put_right(edgevs *vs, int32_t index, const edgevs_output *output)
{
    edgevs_told *told = &vs->told[output->correction];
    edgevs_anchor *anchor = &vs->kept.anchors[output->correction];
    const bool is_starting = vs->kept.passes[index].waits > 0u;
    if (told->is_waiting) {
        edgevs_correct_state(vs, index, output, told->value);
        told->is_waiting = is_starting; /* each input that arrives moves the estimate, so until then it is told again */
        anchor->resumes = false;
        if (has_recovery(output)) {
            vs->kept.margins[output->recovery] = 0.0f;
        }
    }
    if (anchor->resumes && !is_starting && has_recovery(output)) {
        resume(vs, index, output);
        anchor->resumes = false;
    }
}

/* Whether an input of the graph that was judged last is absent, or else in this condition. */
static bool is_any_absent_or(const edgevs_pass *pass, const edgevs_work *work, edgevs_condition condition)
{
    bool is_any = false;
    for (int32_t place = 0; place < (pass->inputs.end - pass->inputs.first); place++) {
        const bool is_absent = edgevs_consequence_at(work, place)->is_absent;
        is_any = is_any || is_absent || (work->conditions[place] == (uint8_t)condition);
    }
    return is_any;
}

/* At a tick with inputs, once their windows are filled and before the graph runs. */
void edgevs_prepare_state(edgevs *vs, int32_t index)
{
    const edgevs_pass *pass = &edgevs_passes[index];
    edgevs_progress *progress = &vs->kept.passes[index];
    const int32_t gap = progress->was_fed ? (edgevs_ticks_since(vs, progress->fed_tick) - 1) : 0;
    if ((progress->waits > 0u) && is_any_absent_or(pass, &vs->work, EDGEVS_IS_MISSING)) {
        progress->waits--;
    } else {
        progress->waits = 0u;
    }
    for (int32_t row = pass->outputs.first; row < pass->outputs.end; row++) {
        const edgevs_output *output = &edgevs_outputs[row];
        if (has_recovery(output) && (gap != 0)) {
            notice_gap(vs, output, gap);
        }
        if (has_correction(output)) {
            put_right(vs, index, output);
        }
    }
}

static void follow_faults(const edgevs_recovery *recovery, float cost, float *margin)
{
    const float target = edgevs_smaller(cost, recovery->blind);
    if (target != *margin) {
        *margin += (target - *margin) * edgevs_faded(1.0f / ((target > *margin) ? recovery->grows : recovery->fades));
    }
    if ((target == 0.0f) && (*margin < (EDGEVS_NEGLIGIBLE * recovery->blind))) {
        *margin = 0.0f;
    }
}

/* Estimates from the inputs that linger after key-off would spoil the anchor. */
static bool wants_anchor(const edgevs *vs, int32_t index, const edgevs_anchor *anchor)
{
    const edgevs_pass *pass = &edgevs_passes[index];
    if (!edgevs_is_step(vs, index) || (vs->kept.passes[index].waits > 0u) || anchor->resumes) {
        return false;
    }
    const bool is_old = edgevs_ticks_since(vs, anchor->tick) > ((int32_t)pass->lingers + pass->stride);
    return !anchor->is_set || is_old || !is_any_absent_or(pass, &vs->work, EDGEVS_IS_OVERDUE);
}

/* After the graph has run: the half-width with all that faults cost, now and lately. */
float edgevs_carry_on(edgevs *vs, int32_t index, const edgevs_output *output)
{
    const edgevs_work *work = &vs->work;
    const float least = edgevs_least_half_width(&edgevs_passes[index], output, work);
    float half_width = edgevs_larger(edgevs_usual_half_width(output, work), least);
    if (has_recovery(output)) {
        float *margin = &vs->kept.margins[output->recovery];
        if (vs->kept.passes[index].waits == 0u) {
            follow_faults(&edgevs_recoveries[output->recovery], work->is_misled ? FLT_MAX : least, margin);
        }
        half_width = edgevs_hypot(half_width, *margin);
        if (has_correction(output) && wants_anchor(vs, index, &vs->kept.anchors[output->correction])) {
            edgevs_anchor *anchor = &vs->kept.anchors[output->correction];
            anchor->tick = vs->clock.open_tick;
            anchor->value = work->estimate[output->place];
            anchor->half_width = half_width;
            anchor->is_set = true;
            anchor->was_off = false;
            anchor->was_resting = edgevs_is_resting(&edgevs_corrections[output->correction], work);
        }
    }
    return half_width;
}

bool edgevs_is_recovering(const edgevs *vs, const edgevs_output *output)
{
    return has_recovery(output) &&
           (vs->kept.margins[output->recovery] > edgevs_recoveries[output->recovery].young_above);
}

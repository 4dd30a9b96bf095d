/* Telling a sensor its true value. */
#include "edgevs_internal.h"

/* NULL for a sensor that cannot be corrected. */
static const edgevs_output *correctable_output(edgevs_sensor sensor)
{
    for (int32_t row = 0; row < EDGEVS_SENSORS; row++) {
        const edgevs_output *output = &edgevs_outputs[row];
        if (EDGEVS_IS_ROW(output->correction, EDGEVS_CORRECTIONS) && ((uint32_t)output->sensor == (uint32_t)sensor)) {
            return output;
        }
    }
    return NULL;
}

bool edgevs_can_correct(edgevs_sensor sensor)
{
    return correctable_output(sensor) != NULL;
}

bool edgevs_correct(edgevs *vs, edgevs_sensor sensor, float value)
{
    const edgevs_output *output = correctable_output(sensor);
    if (output != NULL) {
        const edgevs_correction *correction = &edgevs_corrections[output->correction];
        const bool is_class = (EDGEVS_CLASS_SENSORS > 0) && (output->classes.count > 0);
        const float raw = is_class ? value : edgevs_without_calibration(vs, (int32_t)sensor, value);
        if ((raw >= correction->low) && (raw <= correction->high)) {
            edgevs_told *told = &vs->told[output->correction];
            told->value = is_class ? edgevs_curve_at(output->classes, raw) : raw;
            told->is_waiting = true;
            told->is_new = true;
            return true;
        }
    }
    vs->refused_corrections++;
    return false;
}

uint32_t edgevs_refused_corrections(const edgevs *vs)
{
    return vs->refused_corrections;
}

/* At every tick. A value that has waited for inputs longer than the state keeps is no longer true. */
void edgevs_age_correction(edgevs *vs, int32_t index, int32_t row)
{
    edgevs_told *told = &vs->told[row];
    if (told->is_new) {
        told->tick = vs->clock.open_tick;
        told->is_new = false;
    }
    const int32_t waited = edgevs_ticks_since(vs, told->tick);
    if ((waited < 0) || (waited > edgevs_passes[index].keeps)) {
        told->is_waiting = false;
    }
}

/* So that the graph gives this value. Its gain on a correction is only near 1, so that takes a few runs. */
void edgevs_correct_state(edgevs *vs, int32_t index, const edgevs_output *output, float value)
{
    const edgevs_correction *correction = &edgevs_corrections[output->correction];
    edgevs_progress *progress = &vs->kept.passes[index];
    float *slot = &vs->kept.states[correction->slot];
    edgevs_corrected *corrected = &vs->kept.corrected[output->correction];
    /* Until its first step, a state starts anew from each tick's inputs, and no correction would fit for long. */
    if (!corrected->is_set) {
        slot[1] = 1.0f;
        edgevs_estimate(vs, index);
        edgevs_keep_next_state(vs, index);
    }
    for (int32_t run = 0; run < EDGEVS_CORRECTING_RUNS; run++) {
        edgevs_estimate(vs, index);
        slot[0] += value - vs->work.estimate[output->place];
        slot[1] = 1.0f;
    }
    if (!progress->has_stepped) { /* it now holds something that can go stale */
        progress->stepped_tick = vs->clock.open_tick - vs->into_stride[index];
        progress->has_stepped = true;
    }
    if (progress->young_for > correction->warm_up) {
        progress->young_for = correction->warm_up;
    }
    corrected->tick = vs->clock.open_tick;
    corrected->is_set = true;
}

/* A sensor that was no better than its mean is never ok, unless a correction mends that and still lasts. */
edgevs_status edgevs_best_status(const edgevs *vs, const edgevs_output *output)
{
    if (EDGEVS_IS_ROW(output->correction, EDGEVS_CORRECTIONS)) {
        const edgevs_corrected *corrected = &vs->kept.corrected[output->correction];
        const int32_t lasts = edgevs_corrections[output->correction].lasts;
        if (corrected->is_set && (lasts != EDGEVS_NONE) && (edgevs_ticks_since(vs, corrected->tick) <= lasts)) {
            return EDGEVS_OK;
        }
    }
    return output->best_status;
}

/* One graph at one tick: from its inputs to its sensors' readings. */
#include <math.h>

#include "edgevs_internal.h"
#if EDGEVS_CLASS_SENSORS > 0
#include "edgevs_classes.h"
#endif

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

/* False if the graph gives what is not a finite number. */
static bool run(edgevs *vs, int32_t index)
{
    edgevs_prepare_state(vs, index);
    if (!edgevs_estimate_and_step(vs, index)) {
        edgevs_start_anew(vs, index);
        return false;
    }
    vs->kept.passes[index].fed_tick = vs->clock.open_tick;
    vs->kept.passes[index].was_fed = true;
    return true;
}

static edgevs_reading reading_of(edgevs *vs, int32_t index, const edgevs_output *output, edgevs_status status)
{
    edgevs_reading reading = {NAN, NAN, NAN, EDGEVS_UNAVAILABLE};
    if (status != EDGEVS_UNAVAILABLE) {
        const float half_width = edgevs_carry_on(vs, index, output);
        reading.value = vs->work.estimate[output->place];
        reading.low = reading.value - half_width;
        reading.high = reading.value + half_width;
        reading.status = worse(status, edgevs_best_status(vs, output));
        if (edgevs_is_recovering(vs, output)) {
            reading.status = worse(reading.status, EDGEVS_STATUS_WHILE_YOUNG);
        }
        if (vs->work.novelty[output->place] > EDGEVS_NOVEL_ABOVE) {
            reading.status = worse(reading.status, EDGEVS_STATUS_WHEN_NOVEL);
        }
    }
#if EDGEVS_CLASS_SENSORS > 0
    if (output->classes.count > 0) {
        const float *classes = &edgevs_numbers[output->classes.first];
        edgevs_snap(classes, output->classes.count, &vs->held_classes[output->sensor], &reading);
        return reading;
    }
#endif
    edgevs_calibrate(vs, (int32_t)output->sensor, &reading);
    return reading;
}

/* While all inputs are missing, the state is held. */
void edgevs_run_pass(edgevs *vs, int32_t index, edgevs_readings *readings)
{
    const edgevs_pass *pass = &edgevs_passes[index];
    edgevs_progress *progress = &vs->kept.passes[index];
    edgevs_status status = look_at_inputs(vs, pass);
    edgevs_drop_what_is_stale(vs, index);
    if (status != EDGEVS_UNAVAILABLE) {
        status = run(vs, index) ? status : EDGEVS_UNAVAILABLE;
    }
    if ((status != EDGEVS_UNAVAILABLE) && (progress->young_for > 0u)) {
        progress->young_for--;
        status = worse(status, EDGEVS_STATUS_WHILE_YOUNG);
    }
    for (int32_t row = pass->outputs.first; row < pass->outputs.end; row++) {
        readings->sensor[edgevs_outputs[row].sensor] = reading_of(vs, index, &edgevs_outputs[row], status);
    }
}

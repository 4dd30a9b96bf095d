/* The readings of one graph's sensors. */
#include <math.h>

#include "edgevs_internal.h"
#if EDGEVS_CLASS_SENSORS > 0
#include "edgevs_classes.h"
#endif

static edgevs_reading reading_of(edgevs *vs, int32_t index, const edgevs_output *output, edgevs_status status)
{
    edgevs_reading reading = {NAN, NAN, NAN, EDGEVS_UNAVAILABLE};
    if (status != EDGEVS_UNAVAILABLE) {
        const float half_width = edgevs_carry_on(vs, index, output);
        reading.value = vs->work.estimate[output->place];
        reading.low = reading.value - half_width;
        reading.high = reading.value + half_width;
        reading.status = edgevs_reading_status(vs, output, status);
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

void edgevs_run_pass(edgevs *vs, int32_t index, edgevs_readings *readings)
{
    const edgevs_pass *pass = &edgevs_passes[index];
    const edgevs_status status = edgevs_run_graph(vs, index, true);
    for (int32_t row = pass->outputs.first; row < pass->outputs.end; row++) {
        readings->sensor[edgevs_outputs[row].sensor] = reading_of(vs, index, &edgevs_outputs[row], status);
    }
}

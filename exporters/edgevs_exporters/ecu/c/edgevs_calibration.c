/* What a calibration tool changes and sees. */
#include <math.h>

#include "edgevs_internal.h"

void edgevs_attach(edgevs *vs, const volatile edgevs_calibration *calibration,
                   volatile edgevs_measurements *measurements)
{
    vs->calibration = calibration;
    vs->measurements = measurements;
}

/* Takes a copy, since a tool may write at any moment. False if it makes no sense. */
static bool read_calibration(const edgevs *vs, int32_t sensor, edgevs_sensor_calibration *own)
{
    const volatile edgevs_calibration *whole = (vs->calibration != NULL) ? vs->calibration : &edgevs_uncalibrated;
    *own = whole->sensor[sensor];
    const bool is_finite = (fabsf(own->gain) + fabsf(own->offset)) <= FLT_MAX;
    return is_finite && (own->gain != 0.0f) && (own->lowest <= own->highest);
}

static float calibrated(const edgevs_sensor_calibration *calibration, float raw)
{
    const float value = (calibration->gain * raw) + calibration->offset;
    return edgevs_smaller(edgevs_larger(value, calibration->lowest), calibration->highest);
}

void edgevs_calibrate(const edgevs *vs, int32_t sensor, edgevs_reading *reading)
{
    edgevs_sensor_calibration calibration;
    if (!read_calibration(vs, sensor, &calibration) || (reading->status == EDGEVS_UNAVAILABLE)) {
        reading->value = NAN;
        reading->low = NAN;
        reading->high = NAN;
        reading->status = EDGEVS_UNAVAILABLE;
    } else {
        const float one_end = calibrated(&calibration, reading->low);
        const float other_end = calibrated(&calibration, reading->high);
        reading->value = calibrated(&calibration, reading->value);
        reading->low = edgevs_smaller(one_end, other_end);
        reading->high = edgevs_larger(one_end, other_end);
    }
}

/* The estimate that would give this reading. */
float edgevs_without_calibration(const edgevs *vs, int32_t sensor, float value)
{
    edgevs_sensor_calibration calibration;
    return read_calibration(vs, sensor, &calibration) ? ((value - calibration.offset) / calibration.gain) : NAN;
}

void edgevs_measure(const edgevs *vs, const edgevs_readings *readings)
{
    volatile edgevs_measurements *measurements = vs->measurements;
    if (measurements == NULL) {
        return;
    }
    for (int32_t sensor = 0; sensor < EDGEVS_SENSORS; sensor++) {
        measurements->sensor[sensor].value = readings->sensor[sensor].value;
        measurements->sensor[sensor].low = readings->sensor[sensor].low;
        measurements->sensor[sensor].high = readings->sensor[sensor].high;
        measurements->sensor[sensor].status = (uint32_t)readings->sensor[sensor].status;
    }
    for (int32_t input = 0; input < EDGEVS_INPUTS; input++) {
        measurements->input[input].value = (float)vs->signals[input].last_value;
        measurements->input[input].is_faulty = vs->signals[input].is_faulty ? 1u : 0u;
    }
}

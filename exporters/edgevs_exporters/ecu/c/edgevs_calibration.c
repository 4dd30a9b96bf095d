/* What a calibration tool changes and sees. */
#include <math.h>

#include "edgevs_internal.h"

void edgevs_attach(edgevs *vs, const volatile edgevs_calibration *calibration,
                   volatile edgevs_measurements *measurements)
{
    vs->calibration = calibration;
    vs->measurements = measurements;
}

/* A copy, since a tool may write at any moment. */
static edgevs_sensor_calibration calibration_of(const edgevs *vs, int32_t sensor)
{
    const volatile edgevs_calibration *whole = (vs->calibration != NULL) ? vs->calibration : &edgevs_uncalibrated;
    return whole->sensor[sensor];
}

static float calibrated(const edgevs_sensor_calibration *calibration, float raw)
{
    const float value = (calibration->gain * raw) + calibration->offset;
    return edgevs_smaller(edgevs_larger(value, calibration->lowest), calibration->highest);
}

static bool is_sound(const edgevs_sensor_calibration *calibration)
{
    const bool is_finite = (fabsf(calibration->gain) + fabsf(calibration->offset)) <= FLT_MAX;
    return is_finite && (calibration->gain != 0.0f) && (calibration->lowest <= calibration->highest);
}

edgevs_reading edgevs_calibrated_reading(const edgevs *vs, int32_t sensor, edgevs_reading raw)
{
    const edgevs_sensor_calibration calibration = calibration_of(vs, sensor);
    edgevs_reading reading;
    if ((raw.status == EDGEVS_UNAVAILABLE) || !is_sound(&calibration)) {
        reading.value = NAN;
        reading.low = NAN;
        reading.high = NAN;
        reading.status = EDGEVS_UNAVAILABLE;
    } else {
        const bool is_turned = calibration.gain < 0.0f;
        reading.value = calibrated(&calibration, raw.value);
        reading.low = calibrated(&calibration, is_turned ? raw.high : raw.low);
        reading.high = calibrated(&calibration, is_turned ? raw.low : raw.high);
        reading.status = raw.status;
    }
    return reading;
}

/* The estimate that would give this reading. */
float edgevs_without_calibration(const edgevs *vs, int32_t sensor, float value)
{
    const edgevs_sensor_calibration calibration = calibration_of(vs, sensor);
    return is_sound(&calibration) ? ((value - calibration.offset) / calibration.gain) : NAN;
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

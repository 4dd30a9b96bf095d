/* The self-check: a few seconds of made-up traffic, against the readings that edgevs gave for it at the desk.
 * If you never call it, the linker leaves it and its data out. */
#include <math.h>

#include "edgevs_check.h"

typedef struct {
    int32_t frame, byte, sample;
} check_place;

static void put_traffic(edgevs *vs, int tick, check_place *next)
{
    for (; next->frame != EDGEVS_CHECK_FRAMES && edgevs_check_frames[next->frame].tick == tick; next->frame++) {
        const edgevs_check_frame *frame = &edgevs_check_frames[next->frame];
        edgevs_put_frame(vs, (edgevs_bus)frame->bus, frame->id, &edgevs_check_bytes[next->byte], frame->length);
        next->byte += frame->length;
    }
    for (; next->sample != EDGEVS_CHECK_SAMPLES && edgevs_check_samples[next->sample].tick == tick; next->sample++) {
        const edgevs_check_sample *sample = &edgevs_check_samples[next->sample];
        edgevs_put_signal(vs, (edgevs_input)sample->input, sample->value);
    }
}

static bool is_alike(const edgevs_reading *found, const edgevs_reading *expected, float tolerance)
{
    if (found->status != expected->status)
        return false;
    return found->status == EDGEVS_UNAVAILABLE ||
           (fabsf(found->value - expected->value) <= tolerance && fabsf(found->low - expected->low) <= tolerance &&
            fabsf(found->high - expected->high) <= tolerance);
}

bool edgevs_self_check(edgevs *vs)
{
    const edgevs_reading *expected = edgevs_check_readings;
    check_place next = {0, 0, 0};
    edgevs_readings readings;
    bool is_well = true;
    edgevs_init(vs);
    edgevs_advance(vs, 0, &readings);
    for (int tick = 0; is_well && tick < EDGEVS_CHECK_TICKS; tick++) {
        put_traffic(vs, tick, &next);
        is_well = edgevs_advance(vs, (tick + 1) * EDGEVS_PERIOD_US, &readings);
        for (int sensor = 0; is_well && sensor < EDGEVS_SENSORS; sensor++)
            is_well = is_alike(&readings.sensor[sensor], expected++, edgevs_check_tolerances[sensor]);
    }
    edgevs_init(vs);
    return is_well;
}

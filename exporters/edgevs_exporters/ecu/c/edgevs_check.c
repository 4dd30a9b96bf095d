/* The self-check: made-up traffic, against the readings that edgevs gave for it at the desk. The first ticks come as
 * stored frames. The others are computed, so that a state can be driven for long at no cost in flash.
 * If you never call it, the linker leaves it and its data out. */
#include <math.h>

#include "edgevs_check.h"

/* A linear congruential generator. It makes the noise, and digests the faults. */
static uint32_t stirred(uint32_t number)
{
    return (number * 1664525u) + 1013904223u;
}

#if EDGEVS_CHECK_FRAMES > 0
static void put_frames(edgevs *vs, uint32_t tick)
{
    size_t byte = 0u;
    for (int row = 0; row < EDGEVS_CHECK_FRAMES; row++) {
        const edgevs_check_frame *frame = &edgevs_check_frames[row];
        if (frame->tick == tick) {
            edgevs_put_frame(vs, (edgevs_bus)frame->bus, frame->id, &edgevs_check_bytes[byte], frame->length);
        }
        byte += frame->length;
    }
}
#endif

static void put_traffic(edgevs *vs, uint32_t tick, uint32_t *random)
{
#if EDGEVS_CHECK_FRAMES > 0
    if (tick < (uint32_t)EDGEVS_CHECK_FRAME_TICKS) {
        put_frames(vs, tick);
        return;
    }
#endif
    for (int row = 0; row < EDGEVS_CHECK_COURSES; row++) {
        const edgevs_check_course *course = &edgevs_check_courses[row];
        *random = stirred(*random);
        const uint32_t noise = *random >> 28u;
        if ((tick < course->end) && ((((uint32_t)course->parities >> (tick & 1u)) & 1u) != 0u)) {
            const edgevs_real change = (course->slope * (edgevs_real)tick) + (course->swing * (edgevs_real)noise);
            edgevs_take_value(vs, (edgevs_input)course->input, course->start + change);
        }
    }
}

static bool is_alike(const edgevs_reading *found, const edgevs_check_reading *expected, float tolerance)
{
    if (found->status != expected->status) {
        return false;
    }
    return (found->status == EDGEVS_UNAVAILABLE) ||
           ((fabsf(found->value - expected->value) <= tolerance) && (fabsf(found->low - expected->low) <= tolerance) &&
            (fabsf(found->high - expected->high) <= tolerance));
}

bool edgevs_self_check(edgevs *vs)
{
    edgevs_readings readings;
    uint32_t random = 0u;
    uint32_t faults = 0u;
    int stop = 0;
    bool is_well = true;
    edgevs_init(vs);
    (void)edgevs_advance(vs, 0, &readings);
    for (uint32_t tick = 0u; tick < (uint32_t)EDGEVS_CHECK_TICKS; tick++) {
        put_traffic(vs, tick, &random);
        if (!edgevs_advance(vs, ((int64_t)tick + 1) * EDGEVS_PERIOD_US, &readings)) {
            is_well = false;
            break;
        }
        const bool is_stop = tick == edgevs_check_stops[stop];
        for (int sensor = 0; sensor < EDGEVS_SENSORS; sensor++) {
            const edgevs_reading *found = &readings.sensor[sensor];
            const edgevs_check_reading *expected = &edgevs_check_readings[(stop * EDGEVS_SENSORS) + sensor];
            faults = stirred(faults) + ((found->status >= EDGEVS_DEGRADED) ? (uint32_t)found->status : 0u);
            if (is_stop && !is_alike(found, expected, edgevs_check_tolerances[sensor])) {
                is_well = false;
            }
        }
        stop += is_stop ? 1 : 0;
    }
    edgevs_init(vs);
    return is_well && ((faults & 0x7FFFFFFFu) == (uint32_t)EDGEVS_CHECK_FAULTS);
}

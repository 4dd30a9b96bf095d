/* Time to ticks: which are due, and what a jump of the clock means. */
#include "edgevs_internal.h"

/* Values put before the first time was told belong to that time. No value from before a later jump counts after it. */
static void jump_to(edgevs *vs, int64_t now_us)
{
    edgevs_clock *clock = &vs->clock;
    const int64_t open_us = edgevs_divided_up(now_us, EDGEVS_PERIOD_US) * EDGEVS_PERIOD_US;
    if (clock->is_running) {
        for (int32_t input = 0; input < EDGEVS_INPUTS; input++) {
            vs->signals[input].age = EDGEVS_NEVER;
        }
        clock->open_tick += edgevs_divided_up(open_us - clock->open_us, EDGEVS_PERIOD_US);
    } else {
        clock->open_tick = edgevs_divided_up(clock->is_restored ? clock->resumes_us : now_us, EDGEVS_PERIOD_US);
        if (clock->is_restored && (clock->open_tick < clock->next_tick)) {
            clock->open_tick = clock->next_tick;
        }
    }
    clock->open_us = open_us;
    clock->latest_us = now_us;
    clock->is_running = true;
    clock->has_jumped = true;
}

static void close_tick(edgevs *vs, edgevs_readings *readings)
{
    edgevs_clock *clock = &vs->clock;
    readings->time_us = clock->open_us + EDGEVS_LEAD_US;
    edgevs_compute_tick(vs, readings);
    clock->has_jumped = false;
    clock->open_us += EDGEVS_PERIOD_US;
    clock->open_tick++;
    clock->next_tick = clock->open_tick;
}

bool edgevs_finish(edgevs *vs, edgevs_readings *readings)
{
    const bool is_on_a_tick = vs->clock.is_running && (vs->clock.latest_us == vs->clock.open_us);
    if (is_on_a_tick) {
        close_tick(vs, readings);
    }
    return is_on_a_tick;
}

bool edgevs_advance(edgevs *vs, int64_t now_us, edgevs_readings *readings)
{
    edgevs_clock *clock = &vs->clock;
    const int64_t step_us = now_us - clock->told_us;
    if (!clock->is_running || (step_us > EDGEVS_MAX_GAP_US) || (step_us < -EDGEVS_MAX_STEP_BACK_US)) {
        if (edgevs_finish(vs, readings)) {
            return true;
        }
        jump_to(vs, now_us);
    }
    clock->told_us = now_us;
    if (now_us > clock->latest_us) {
        clock->latest_us = now_us;
    }
    const bool is_past_a_tick = clock->latest_us > clock->open_us;
    if (is_past_a_tick) {
        close_tick(vs, readings);
    }
    return is_past_a_tick;
}

void edgevs_step(edgevs *vs, edgevs_readings *readings)
{
    edgevs_clock *clock = &vs->clock;
    if (!clock->is_running) {
        jump_to(vs, 0);
    }
    close_tick(vs, readings);
    clock->told_us = clock->open_us;
    clock->latest_us = clock->open_us - 1; /* so that edgevs_finish finds nothing left */
}

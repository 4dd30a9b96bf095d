/* Values to ticks: at each whole multiple of the period, every input's last value and its age. */
#include <math.h>
#include <string.h>

#include "edgevs_internal.h"

void edgevs_init(edgevs *vs)
{
    memset(vs, 0, sizeof *vs);
    for (int input = 0; input < EDGEVS_INPUTS; input++)
        vs->signals[input].age = EDGEVS_NEVER;
    for (int pass = 0; pass < EDGEVS_PASSES; pass++)
        edgevs_start_cold(vs, pass);
}

static bool is_input(edgevs_input input)
{
    return (unsigned)input < (unsigned)EDGEVS_INPUTS;
}

void edgevs_put_signal(edgevs *vs, edgevs_input input, double value)
{
    if (is_input(input) && isfinite(value)) {
        vs->signals[input].value = value;
        vs->signals[input].age = 0;
    }
}

void edgevs_take_value(edgevs *vs, edgevs_input input, edgevs_real value)
{
    vs->signals[input].value = (double)value;
    vs->signals[input].age = 0;
}

void edgevs_drop_signal(edgevs *vs, edgevs_input input)
{
    if (is_input(input))
        vs->signals[input].age = EDGEVS_NEVER;
}

bool edgevs_input_is_faulty(const edgevs *vs, edgevs_input input)
{
    return is_input(input) && vs->signals[input].is_faulty;
}

/* The change per tick between the last two updates. NaN until there are two, close enough together. */
static double rate_of(edgevs_rate *kept, const edgevs_signal *signal, uint16_t max_age)
{
    if (kept->wait < UINT32_MAX)
        kept->wait++;
    if (signal->age == 0) {
        kept->rate = kept->wait <= max_age + 1ul ? (signal->value - kept->level) / kept->wait : EDGEVS_NAN;
        kept->level = signal->value;
        kept->wait = 0;
    }
    return kept->rate;
}

static void take_input(edgevs *vs, int input)
{
    const edgevs_limits *limits = &edgevs_input_limits[input];
    edgevs_signal *signal = &vs->signals[input];
    double value = signal->value;
    if (limits->rate != EDGEVS_NONE)
        value = rate_of(&vs->rates[limits->rate], signal, limits->max_age);
    if (signal->age > limits->max_age)
        value = EDGEVS_NAN;
    edgevs_remember(vs, input, value);
    edgevs_examine(vs, input, value);
    if (signal->age < EDGEVS_NEVER - 1)
        signal->age++;
}

static void go_on_after_jump(edgevs *vs)
{
    const edgevs_rate unknown = {EDGEVS_NAN, EDGEVS_NAN, 0};
    for (int input = 0; input < EDGEVS_INPUTS; input++) {
        vs->signals[input].run = 0;
        vs->signals[input].last_value = EDGEVS_NAN;
    }
    for (int row = 0; row < EDGEVS_RATES; row++)
        vs->rates[row] = unknown;
    edgevs_bridge_gap(vs, vs->clock.open_tick - vs->clock.next_tick);
    vs->clock.has_jumped = false;
}

static void compute_tick(edgevs *vs, edgevs_readings *readings)
{
    edgevs_clock *clock = &vs->clock;
    if (clock->has_jumped)
        go_on_after_jump(vs);
    edgevs_turn_rings(vs);
    for (int input = 0; input < EDGEVS_INPUTS; input++)
        take_input(vs, input);
    for (int pass = 0; pass < EDGEVS_PASSES; pass++)
        edgevs_run_pass(vs, pass, clock->open_tick, readings);
    readings->time_us = (clock->open_tick + EDGEVS_LEAD_TICKS) * EDGEVS_PERIOD_US;
    clock->open_tick++;
    clock->next_tick = clock->open_tick;
}

/* No value from before a jump counts after it. Values put before the first time was told belong to that time. */
static void jump_to(edgevs *vs, int64_t now_us)
{
    edgevs_clock *clock = &vs->clock;
    for (int input = 0; clock->is_running && input < EDGEVS_INPUTS; input++)
        vs->signals[input].age = EDGEVS_NEVER;
    clock->latest_us = now_us;
    clock->open_tick = now_us / EDGEVS_PERIOD_US + (now_us % EDGEVS_PERIOD_US > 0);
    clock->is_running = clock->has_jumped = true;
}

bool edgevs_finish(edgevs *vs, edgevs_readings *readings)
{
    if (!vs->clock.is_running || vs->clock.latest_us != vs->clock.open_tick * EDGEVS_PERIOD_US)
        return false;
    compute_tick(vs, readings);
    return true;
}

bool edgevs_advance(edgevs *vs, int64_t now_us, edgevs_readings *readings)
{
    edgevs_clock *clock = &vs->clock;
    int64_t step_us = now_us - clock->told_us;
    if (!clock->is_running || step_us > EDGEVS_MAX_GAP_US || step_us < -EDGEVS_MAX_STEP_BACK_US) {
        if (edgevs_finish(vs, readings))
            return true;
        jump_to(vs, now_us);
    }
    clock->told_us = now_us;
    if (now_us > clock->latest_us)
        clock->latest_us = now_us;
    if (clock->latest_us <= clock->open_tick * EDGEVS_PERIOD_US)
        return false;
    compute_tick(vs, readings);
    return true;
}

/* Values to ticks: at each whole multiple of the period, every input's last value and its age. */
#include <math.h>
#include <string.h>

#include "edgevs_internal.h"

void edgevs_init(edgevs *vs)
{
    const volatile char *identity = edgevs_identity;
    (void)*identity; /* reading it keeps the linker from dropping it */
    (void)memset(vs, 0, sizeof(*vs));
    for (int32_t input = 0; input < EDGEVS_SIGNALS; input++) {
        vs->signals[input].age = EDGEVS_NEVER;
    }
    for (int32_t pass = 0; pass < EDGEVS_PASSES; pass++) {
        edgevs_start_cold(vs, pass);
    }
}

static bool is_input(edgevs_input input)
{
    return (uint32_t)input < (uint32_t)EDGEVS_INPUTS;
}

void edgevs_take_value(edgevs *vs, edgevs_input input, edgevs_real value)
{
    vs->signals[input].value = value;
    vs->signals[input].age = 0u;
}

static void put_real(edgevs *vs, edgevs_input input, edgevs_real value)
{
    if (is_input(input) && (edgevs_distance(value, (edgevs_real)0) <= EDGEVS_LARGEST_REAL)) {
        edgevs_take_value(vs, input, value);
    }
}

void edgevs_put_float(edgevs *vs, edgevs_input input, float value)
{
    put_real(vs, input, (edgevs_real)value);
}

void edgevs_put_signal(edgevs *vs, edgevs_input input, double value)
{
    put_real(vs, input, (edgevs_real)value);
}

void edgevs_drop_signal(edgevs *vs, edgevs_input input)
{
    if (is_input(input)) {
        vs->signals[input].age = EDGEVS_NEVER;
    }
}

void edgevs_mark_late(edgevs *vs, edgevs_input input)
{
    vs->signals[input].is_marked_late = true;
}

bool edgevs_input_is_faulty(const edgevs *vs, edgevs_input input)
{
    return is_input(input) && vs->signals[input].is_faulty;
}

#if EDGEVS_DERIVED > 0
/* Derived inputs follow the others among the signals, and are new at every tick. */
static void take_derived_inputs(edgevs *vs)
{
    edgevs_real values[EDGEVS_INPUTS];
    uint16_t ages[EDGEVS_INPUTS];
    edgevs_real derived[EDGEVS_DERIVED];
    for (int32_t input = 0; input < EDGEVS_INPUTS; input++) {
        const edgevs_signal *signal = &vs->signals[input];
        const bool is_level = edgevs_input_limits[input].rate == EDGEVS_NONE;
        values[input] = (is_level && signal->symptoms.is_missing) ? EDGEVS_NAN : signal->value;
        ages[input] = signal->age;
    }
    edgevs_derive(&vs->kept.derived, (uint32_t)vs->clock.open_tick, values, ages, derived);
    for (int32_t number = 0; number < EDGEVS_DERIVED; number++) {
        vs->signals[EDGEVS_INPUTS + number].value = derived[number];
        vs->signals[EDGEVS_INPUTS + number].age = isnan(derived[number]) ? EDGEVS_NEVER : 0u;
        edgevs_take_input(vs, EDGEVS_INPUTS + number);
    }
}
#endif

static void go_on_after_jump(edgevs *vs)
{
    const int64_t tick = vs->clock.open_tick;
    edgevs_restart_inputs(vs);
    for (int32_t pass = 0; pass < EDGEVS_PASSES; pass++) {
        const int64_t stride = edgevs_passes[pass].stride;
        const int64_t into_stride = tick - ((edgevs_divided_up(tick, stride) - 1) * stride);
        vs->into_stride[pass] = (int16_t)into_stride;
    }
    edgevs_bridge_gap(vs, edgevs_ticks_since(vs, vs->clock.next_tick));
}

static void grow_older(edgevs *vs)
{
    for (int32_t input = 0; input < EDGEVS_SIGNALS; input++) {
        if (vs->signals[input].age < (EDGEVS_NEVER - 1u)) {
            vs->signals[input].age++;
        }
    }
    for (int32_t pass = 0; pass < EDGEVS_PASSES; pass++) {
        if (edgevs_is_step(vs, pass)) {
            vs->into_stride[pass] = 0;
        }
        vs->into_stride[pass]++;
    }
}

void edgevs_compute_tick(edgevs *vs, edgevs_readings *readings)
{
    if (vs->clock.has_jumped) {
        go_on_after_jump(vs);
    }
    edgevs_turn_rings(vs);
    for (int32_t input = 0; input < EDGEVS_INPUTS; input++) {
        edgevs_take_input(vs, input);
    }
#if EDGEVS_DERIVED > 0
    take_derived_inputs(vs);
#endif
    for (int32_t pass = 0; pass < EDGEVS_PASSES; pass++) {
        edgevs_run_pass(vs, pass, readings);
    }
    edgevs_measure(vs, readings);
    grow_older(vs);
}

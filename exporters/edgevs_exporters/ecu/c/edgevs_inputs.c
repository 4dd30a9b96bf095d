/* One input at one tick: from its last value and its age to its symptoms and its history. */
#include <math.h>

#include "edgevs_internal.h"

/* The change per tick between the last two updates. NaN until there are two, close enough together. */
static edgevs_real rate_of(edgevs_rate *kept, const edgevs_signal *signal, uint32_t max_age)
{
    if (kept->wait < UINT32_MAX) {
        kept->wait++;
    }
    if (signal->age == 0u) {
        const bool is_close = kept->wait <= (max_age + 1u);
        kept->rate = is_close ? ((signal->value - kept->level) / (edgevs_real)kept->wait) : EDGEVS_NAN;
        kept->level = signal->value;
        kept->wait = 0u;
    }
    return kept->rate;
}

void edgevs_take_input(edgevs *vs, int32_t input)
{
    const edgevs_limits *limits = &edgevs_input_limits[input];
    const edgevs_signal *signal = &vs->signals[input];
    edgevs_real value = signal->value;
    if (EDGEVS_IS_ROW(limits->rate, EDGEVS_RATES)) {
        value = rate_of(&vs->rates[limits->rate], signal, limits->max_age);
    }
    if (signal->age > limits->max_age) {
        value = EDGEVS_NAN;
    }
    edgevs_remember(vs, input, edgevs_examine(vs, input, value));
}

/* After a jump of the clock. */
void edgevs_restart_inputs(edgevs *vs)
{
    for (int32_t input = 0; input < EDGEVS_SIGNALS; input++) {
        vs->signals[input].run = 0u;
        vs->signals[input].last_value = EDGEVS_NAN;
        vs->signals[input].last_good = EDGEVS_NAN;
    }
    for (int32_t row = 0; row < EDGEVS_RATES; row++) {
        vs->rates[row].level = EDGEVS_NAN;
        vs->rates[row].rate = EDGEVS_NAN;
    }
}

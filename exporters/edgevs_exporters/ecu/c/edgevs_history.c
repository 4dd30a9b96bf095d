/* Ticks to the windows that a graph reads: an input's last values, its mean over each span, its age, and a 1.
 *
 * A mean is a running total, which needs each value again when that leaves the span. To keep hundreds of them small,
 * a value becomes a code: its place between the input's limits, as an integer. Codes pass through a chain of rings,
 * one for each span, and older rings keep fewer bytes of each. What a ring rounds off one code it adds to the next, so
 * a total is never off by more than about half of its coarsest step, however long the span and however long it runs.
 */
#include <math.h>
#include <string.h>

#include "edgevs_internal.h"

#define HIGHEST_CODE 4278190080.0 /* 0xFF000000, which one byte can still round to */
#define AGE (EDGEVS_FEATURES - 2)
#define PRESENT (EDGEVS_FEATURES - 1)

/* Puts a code into a ring's place, and gives the one that was there. */
static uint32_t exchange(uint8_t *place, int bytes, uint32_t code)
{
    uint32_t former = 0;
    for (int byte = 0; byte < bytes; byte++) {
        former |= (uint32_t)place[byte] << (24 - 8 * byte);
        place[byte] = (uint8_t)(code >> (24 - 8 * byte));
    }
    return former;
}

/* The nearest code that fits into so many bytes, with the carry from the one before. */
static uint32_t rounded(uint32_t code, int bytes, int32_t *carry)
{
    const int dropped = 32 - 8 * bytes;
    const int64_t half = ((int64_t)1 << dropped) / 2;
    int64_t wanted = (int64_t)code + *carry;
    int64_t kept = (wanted + half) >> dropped << dropped;
    *carry = (int32_t)(wanted - kept);
    return (uint32_t)kept;
}

static void append(edgevs *vs, edgevs_history *history, uint32_t newest, float value)
{
    if (history->length == 0) {
        memset(history->totals, 0, sizeof history->totals);
        memset(history->carries, 0, sizeof history->carries);
    }
    if (history->length <= EDGEVS_REACH)
        history->length++;
    history->recent[vs->recent_head] = value;
    history->held = newest;

    uint32_t moving = newest;
    for (int index = 0; index < EDGEVS_STAGES; index++) {
        const edgevs_stage *stage = &edgevs_stages[index];
        uint8_t *place = history->codes + stage->first_byte + (size_t)vs->stage_heads[index] * stage->code_bytes;
        history->totals[index] += newest;
        if (history->length > stage->shorter_span)
            moving = exchange(place, stage->code_bytes, rounded(moving, stage->code_bytes, &history->carries[index]));
        if (history->length > stage->span)
            history->totals[index] -= moving;
    }
}

static float recent_value(const edgevs *vs, const edgevs_history *history, int ticks_back)
{
    return history->recent[(vs->recent_head + EDGEVS_WINDOW_TICKS - ticks_back) % EDGEVS_WINDOW_TICKS];
}

/* Once a tick, before any input is remembered. */
void edgevs_turn_rings(edgevs *vs)
{
    vs->recent_head = (uint16_t)((vs->recent_head + 1) % EDGEVS_WINDOW_TICKS);
    for (int index = 0; index < EDGEVS_STAGES; index++) {
        if (++vs->stage_heads[index] == edgevs_stages[index].span - edgevs_stages[index].shorter_span)
            vs->stage_heads[index] = 0;
    }
}

/* The last value is held through a short gap. After a longer one, the history starts anew. */
void edgevs_remember(edgevs *vs, int input, double value)
{
    const edgevs_limits *limits = &edgevs_input_limits[input];
    edgevs_history *history = &vs->histories[input];
    if (!isnan(value)) {
        double clipped = value < limits->low ? limits->low : value > limits->high ? limits->high : value;
        double share = clipped > limits->low ? (clipped - limits->low) / (limits->high - limits->low) : 0;
        history->spare = EDGEVS_COAST_TICKS;
        append(vs, history, (uint32_t)(share * HIGHEST_CODE + 0.5), (float)clipped);
    } else if (history->spare > 0) {
        history->spare--;
        append(vs, history, history->held, recent_value(vs, history, 1));
    } else {
        history->length = 0;
    }
}

/* A short jump of the clock is a gap like any other. */
void edgevs_bridge_gap(edgevs *vs, int64_t ticks)
{
    if (ticks <= 0 || ticks > EDGEVS_COAST_TICKS) {
        for (int input = 0; input < EDGEVS_INPUTS; input++)
            vs->histories[input].length = vs->histories[input].spare = 0;
        return;
    }
    for (; ticks > 0; ticks--) {
        edgevs_turn_rings(vs);
        for (int input = 0; input < EDGEVS_INPUTS; input++)
            edgevs_remember(vs, input, EDGEVS_NAN);
    }
}

/* Until there is enough history, older places repeat the oldest value, and means cover what there is. */
void edgevs_fill_window(const edgevs *vs, int input, float *features)
{
    const edgevs_limits *limits = &edgevs_input_limits[input];
    const edgevs_history *history = &vs->histories[input];
    const edgevs_signal *signal = &vs->signals[input];
    if (signal->symptoms.is_missing) {
        memset(features, 0, EDGEVS_FEATURES * sizeof *features);
        return;
    }
    for (int back = 0; back < EDGEVS_WINDOW_TICKS; back++) {
        int reachable = back < history->length ? back : history->length - 1;
        features[EDGEVS_WINDOW_TICKS - 1 - back] = recent_value(vs, history, reachable);
    }
    const double step = (limits->high - limits->low) * (1 / HIGHEST_CODE);
    for (int mean = 0; mean < EDGEVS_MEANS; mean++) {
        int index = edgevs_stage_of_mean[mean];
        int ticks = history->length < edgevs_stages[index].span ? history->length : edgevs_stages[index].span;
        features[EDGEVS_WINDOW_TICKS + mean] = (float)(limits->low + step * (double)history->totals[index] / ticks);
    }
    features[AGE] = signal->age_share;
    features[PRESENT] = 1;
}

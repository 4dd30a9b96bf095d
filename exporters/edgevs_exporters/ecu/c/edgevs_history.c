/* Ticks to the windows that a graph reads: an input's last values, its mean over each span, its age, and a 1.
 *
 * A mean is a running total, which needs each value again when that leaves the span. To keep hundreds of them small,
 * a value becomes a code of two bytes: its place between the input's limits. Codes wait in a ring, and for very long
 * spans move on to a second ring, of one byte each. What is rounded off one code is added to the next, so a total is
 * never off by more than half a step, however long the span and however long it runs.
 */
#include <math.h>

#include "edgevs_internal.h"

#define HIGHEST_CODE 65000.0f /* which leaves room for the carries */
#define COARSE_STEP 256
#define AGE (EDGEVS_FEATURES - 2)
#define PRESENT (EDGEVS_FEATURES - 1)

/* The place in a ring of so many ticks ago, up to its size. */
static int32_t behind(int32_t head, int32_t ticks, int32_t size)
{
    return (head >= ticks) ? (head - ticks) : ((head + size) - ticks);
}

static void turn(int16_t *head, int32_t size)
{
    (*head)++;
    if (*head >= size) {
        *head = 0;
    }
}

/* Once a tick, before any input is remembered. */
void edgevs_turn_rings(edgevs *vs)
{
    turn(&vs->recent_head, EDGEVS_WINDOW_TICKS);
    turn(&vs->fine_head, EDGEVS_FINE_TICKS);
    turn(&vs->coarse_head, EDGEVS_COARSE_TICKS);
}

static int32_t former_code(const edgevs *vs, const edgevs_history *history, int32_t ticks)
{
#if EDGEVS_COARSE_TICKS > 0
    if (ticks > EDGEVS_FINE_TICKS) {
        const int32_t place = behind(vs->coarse_head, ticks - EDGEVS_FINE_TICKS, EDGEVS_COARSE_TICKS);
        return COARSE_STEP * (int32_t)history->coarse[place];
    }
#endif
    return (int32_t)history->fine[behind(vs->fine_head, ticks, EDGEVS_FINE_TICKS)];
}

static void store_code(const edgevs *vs, edgevs_history *history, int32_t code)
{
#if EDGEVS_COARSE_TICKS > 0
    if (history->length <= EDGEVS_FINE_TICKS) {
        history->coarse_carry = 0;
    } else {
        const int32_t wanted = (int32_t)history->fine[vs->fine_head] + history->coarse_carry;
        const int32_t steps = (wanted + (COARSE_STEP / 2)) / COARSE_STEP;
        const int32_t carry = wanted - (steps * COARSE_STEP);
        history->coarse[vs->coarse_head] = (uint8_t)steps;
        history->coarse_carry = (int16_t)carry;
    }
#endif
    history->fine[vs->fine_head] = (uint16_t)code;
}

/* Appends the value that is held. */
static void append(const edgevs *vs, edgevs_history *history, float value)
{
    const bool is_first = history->length == 0;
    const float wanted = history->held + (is_first ? 0.0f : history->carry);
    const float rounded_up = wanted + 0.5f;
    const int32_t code = (int32_t)rounded_up;
    history->carry = wanted - (float)code;
    if (history->length <= EDGEVS_REACH) {
        history->length++;
    }
    for (int32_t mean = 0; mean < EDGEVS_MEANS; mean++) {
        const int32_t span = edgevs_spans[mean];
        const int32_t leaving = (history->length > span) ? former_code(vs, history, span) : 0;
        history->totals[mean] = ((is_first ? 0 : history->totals[mean]) + code) - leaving;
    }
    store_code(vs, history, code);
    history->recent[vs->recent_head] = value;
}

static float recent_value(const edgevs *vs, const edgevs_history *history, int32_t ticks_back)
{
    return history->recent[behind(vs->recent_head, ticks_back, EDGEVS_WINDOW_TICKS)];
}

/* The last value is held through a short gap. After a longer one, the history starts anew. */
void edgevs_remember(edgevs *vs, int32_t input, edgevs_real value)
{
    const edgevs_limits *limits = &edgevs_input_limits[input];
    if (limits->history == EDGEVS_NONE) {
        return;
    }
    edgevs_history *history = &vs->histories[limits->history];
    if (!isnan(value)) {
        const edgevs_real at_least_low = (value < limits->low) ? limits->low : value;
        const edgevs_real clipped = (at_least_low > limits->high) ? limits->high : at_least_low;
        const edgevs_real share = (clipped - limits->low) / (limits->high - limits->low);
        history->held = (clipped > limits->low) ? ((float)share * HIGHEST_CODE) : 0.0f;
        history->spare = EDGEVS_COAST_TICKS;
        append(vs, history, (float)clipped);
    } else if (history->spare > 0) {
        history->spare--;
        append(vs, history, recent_value(vs, history, 1));
    } else {
        history->length = 0;
    }
}

/* A short jump of the clock is a gap like any other. */
void edgevs_bridge_gap(edgevs *vs, int32_t ticks)
{
    if ((ticks <= 0) || (ticks > EDGEVS_COAST_TICKS)) {
        for (int32_t row = 0; row < EDGEVS_HISTORIES; row++) {
            vs->histories[row].length = 0;
            vs->histories[row].spare = 0;
        }
        return;
    }
    for (int32_t tick = 0; tick < ticks; tick++) {
        edgevs_turn_rings(vs);
        for (int32_t input = 0; input < EDGEVS_SIGNALS; input++) {
            edgevs_remember(vs, input, EDGEVS_NAN);
        }
    }
}

/* Of its age limit. The age of an input that is only sent on change means nothing. */
float edgevs_age_share(const edgevs *vs, int32_t input)
{
    const uint16_t max_age = edgevs_input_limits[input].max_age;
    return (max_age == EDGEVS_ON_CHANGE) ? 0.0f : ((float)vs->signals[input].age / ((float)max_age + 1.0f));
}

/* Until there is enough history, older places repeat the oldest value, and means cover what there is. */
void edgevs_fill_window(const edgevs *vs, int32_t input, float *features)
{
    const edgevs_limits *limits = &edgevs_input_limits[input];
    const edgevs_history *history = &vs->histories[limits->history];
    if (vs->signals[input].symptoms.is_missing) {
        for (int32_t feature = 0; feature < EDGEVS_FEATURES; feature++) {
            features[feature] = 0.0f;
        }
        return;
    }
    for (int32_t back = 0; back < EDGEVS_WINDOW_TICKS; back++) {
        const int32_t reachable = (back < history->length) ? back : (history->length - 1);
        features[(EDGEVS_WINDOW_TICKS - 1) - back] = recent_value(vs, history, reachable);
    }
    const edgevs_real step = (limits->high - limits->low) / (edgevs_real)HIGHEST_CODE;
    for (int32_t mean = 0; mean < EDGEVS_MEANS; mean++) {
        const int32_t ticks = (history->length < edgevs_spans[mean]) ? history->length : edgevs_spans[mean];
        const float code = ((float)history->totals[mean] + history->carry) / (float)ticks;
        const edgevs_real average = limits->low + (step * (edgevs_real)code);
        features[EDGEVS_WINDOW_TICKS + mean] = (float)average;
    }
    features[AGE] = edgevs_age_share(vs, input);
    features[PRESENT] = 1.0f;
}

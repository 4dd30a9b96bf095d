/* The arithmetic for which the compiler's own routines would take kilobytes of flash. */
#include <math.h>

#include "edgevs_internal.h"

#define DOUBLINGS 12
#define FULLY_FADED 32.0f /* time constants */

float edgevs_larger(float one, float other)
{
    return (one > other) ? one : other;
}

float edgevs_smaller(float one, float other)
{
    return (one < other) ? one : other;
}

float edgevs_hypot(float one, float other)
{
    const float longer = edgevs_larger(one, other);
    const float shorter = edgevs_smaller(one, other);
    const float ratio = (shorter > 0.0f) ? (shorter / longer) : 0.0f;
    return longer * sqrtf(1.0f + (ratio * ratio));
}

/* 1 - exp(-x), by its series for a small part of x, which is then doubled. */
float edgevs_faded(float time_constants)
{
    const float part = edgevs_smaller(time_constants, FULLY_FADED) / (float)(1uL << DOUBLINGS);
    float faded = part * (1.0f - ((part / 2.0f) * (1.0f - (part / 3.0f))));
    for (int32_t doubling = 0; doubling < DOUBLINGS; doubling++) {
        faded *= 2.0f - faded;
    }
    return faded;
}

float edgevs_curve_at(edgevs_curve curve, float place)
{
    const float *knots = &edgevs_numbers[curve.first];
    const float *heights = &knots[curve.count];
    int32_t passed = 0;
    while ((passed < curve.count) && (place >= knots[passed])) {
        passed++;
    }
    if (passed == 0) {
        return heights[0];
    }
    if (passed == curve.count) {
        return heights[passed - 1];
    }
    const float share = (place - knots[passed - 1]) / (knots[passed] - knots[passed - 1]);
    return heights[passed - 1] + (share * (heights[passed] - heights[passed - 1]));
}

/* NaN if either is. */
edgevs_real edgevs_distance(edgevs_real one, edgevs_real other)
{
    return (one > other) ? (one - other) : (other - one);
}

/* Rounded up, for a positive divisor. Long division is slow, but only a jump of the clock needs it. */
int64_t edgevs_divided_up(int64_t number, int64_t divisor)
{
    const int64_t positive = (number < 0) ? -number : (number + divisor - 1);
    uint64_t digits = (uint64_t)positive; /* the quotient's move in as the number's move out */
    uint64_t remainder = 0u;
    for (int32_t bit = 0; bit < 64; bit++) {
        remainder = (remainder << 1u) | (digits >> 63u);
        digits <<= 1u;
        if (remainder >= (uint64_t)divisor) {
            remainder -= (uint64_t)divisor;
            digits |= 1u;
        }
    }
    return (number < 0) ? -(int64_t)digits : (int64_t)digits;
}

/* Up to the open tick, as far as 32 bits can count; -1 if that tick is yet to come. */
int32_t edgevs_ticks_since(const edgevs *vs, int64_t tick)
{
    const int64_t ticks = vs->clock.open_tick - tick;
    if (ticks < 0) {
        return -1;
    }
    return (ticks > INT32_MAX) ? INT32_MAX : (int32_t)ticks;
}

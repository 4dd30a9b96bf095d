/* The functions of which derived signals are made. Each gives what ticks/formulas.py of the runtime gives. */
#include <math.h>

#include "edgevs_memory.h"

#define ZERO ((edgevs_real)0.0f)
#define ONE ((edgevs_real)1.0f)
#define MISSING ((edgevs_real)NAN)

static bool is_missing(edgevs_real x)
{
    return isnan(x) != 0;
}

edgevs_real edgevs_abs(edgevs_real x)
{
    return (x < ZERO) ? -x : x;
}

edgevs_real edgevs_checked(edgevs_real x)
{
    return (edgevs_abs(x) <= EDGEVS_LARGEST) ? x : MISSING;
}

edgevs_real edgevs_operand(edgevs_real x, bool is_there, edgevs_real low, edgevs_real high)
{
    if (!is_there) {
        return MISSING;
    }
    return (x < low) ? low : ((x > high) ? high : x);
}

edgevs_real edgevs_quotient(edgevs_real x, edgevs_real y)
{
    return (y == ZERO) ? MISSING : edgevs_checked(x / y);
}

edgevs_real edgevs_whole_power(edgevs_real x, uint32_t exponent)
{
    edgevs_real result = x;
    for (uint32_t factors = 1u; factors < exponent; factors++) {
        result *= x;
    }
    return edgevs_checked(result);
}

#if EDGEVS_USES_SQRT
edgevs_real edgevs_sqrt(edgevs_real x)
{
#if EDGEVS_NEEDS_DOUBLE
    return (x >= ZERO) ? sqrt(x) : MISSING;
#else
    return (x >= ZERO) ? sqrtf(x) : MISSING;
#endif
}
#endif

#if EDGEVS_USES_POWER
edgevs_real edgevs_power(edgevs_real x, edgevs_real y)
{
    if (is_missing(x) || is_missing(y)) {
        return MISSING;
    }
#if EDGEVS_NEEDS_DOUBLE
    return edgevs_checked(pow(x, y));
#else
    return edgevs_checked(powf(x, y));
#endif
}
#endif

static edgevs_real larger(edgevs_real x, edgevs_real y)
{
    return (x > y) ? x : y;
}

static bool holds(edgevs_relation relation, edgevs_real x, edgevs_real y)
{
    const edgevs_real slack = EDGEVS_EQUAL_WITHIN * larger(edgevs_abs(x), edgevs_abs(y));
    const bool is_below = (y - x) > slack;
    const bool is_above = (x - y) > slack;
    bool result;
    switch (relation) {
    case EDGEVS_BELOW:
        result = is_below;
        break;
    case EDGEVS_AT_MOST:
        result = !is_above;
        break;
    case EDGEVS_ABOVE:
        result = is_above;
        break;
    case EDGEVS_AT_LEAST:
        result = !is_below;
        break;
    case EDGEVS_EQUAL:
        result = !is_below && !is_above;
        break;
    case EDGEVS_UNEQUAL:
        result = is_below || is_above;
        break;
    case EDGEVS_AND:
        result = (x != ZERO) && (y != ZERO);
        break;
    default:
        result = (x != ZERO) || (y != ZERO);
        break;
    }
    return result;
}

edgevs_real edgevs_relate(edgevs_relation relation, edgevs_real x, edgevs_real y)
{
    if (is_missing(x) || is_missing(y)) {
        return MISSING;
    }
    if (relation == EDGEVS_MIN) {
        return (x < y) ? x : y;
    }
    if (relation == EDGEVS_MAX) {
        return larger(x, y);
    }
    return holds(relation, x, y) ? ONE : ZERO;
}

/* The ticks since the call's argument was last there; 0 where it starts anew. */
static uint32_t ticks_since_seen(edgevs_call *call, uint32_t tick)
{
    const uint32_t ticks = tick - call->seen;
    const bool goes_on = call->has_started && (ticks <= (EDGEVS_LONGEST_PAUSE + 1u));
    call->has_started = true;
    call->seen = tick;
    return goes_on ? ticks : 0u;
}

static void start(edgevs_call *call, edgevs_real result)
{
    call->result = result;
    call->other = ZERO;
}

/* Kahan's summation, since a float would soon lose steps that are a millionth of the sum. */
static void add(edgevs_call *call, edgevs_real step)
{
    const edgevs_real whole_step = step - call->other;
    const edgevs_real sum = call->result + whole_step;
    call->other = (sum - call->result) - whole_step;
    call->result = edgevs_checked(sum);
}

edgevs_real edgevs_first(edgevs_call *call, uint32_t tick, edgevs_real x)
{
    if (is_missing(x)) {
        return x;
    }
    if (ticks_since_seen(call, tick) == 0u) {
        start(call, x);
    }
    return call->result;
}

edgevs_real edgevs_integral(edgevs_call *call, uint32_t tick, edgevs_real x)
{
    if (is_missing(x)) {
        return x;
    }
    if (ticks_since_seen(call, tick) == 0u) {
        start(call, ZERO);
    } else {
        add(call, x * EDGEVS_TICK_SECONDS);
    }
    return call->result;
}

edgevs_real edgevs_lowpass(edgevs_call *call, uint32_t tick, edgevs_real x, edgevs_real gain)
{
    if (is_missing(x)) {
        return x;
    }
    if (ticks_since_seen(call, tick) == 0u) {
        start(call, x);
    } else {
        add(call, gain * ((x - call->result) + call->other));
    }
    return call->result;
}

/* Between the last two updates, since a slow signal is a staircase on fast ticks. */
edgevs_real edgevs_slope(edgevs_call *call, uint32_t tick, edgevs_real x, bool is_fresh)
{
    if (is_missing(x)) {
        return x;
    }
    const bool is_start = ticks_since_seen(call, tick) == 0u;
    if (is_start || is_fresh) {
        const uint32_t ticks = tick - call->mark;
        call->result = is_start ? ZERO : edgevs_quotient(x - call->other, (edgevs_real)ticks * EDGEVS_TICK_SECONDS);
        call->other = x;
        call->mark = tick;
    }
    return call->result;
}

/* The ring has one place more than the delay has ticks. */
edgevs_real edgevs_delay(edgevs_call *call, uint32_t tick, edgevs_real x, edgevs_real *ring, uint32_t size)
{
    if (is_missing(x)) {
        return x;
    }
    const uint32_t ticks = ticks_since_seen(call, tick);
    const uint32_t places = ((ticks == 0u) || (ticks > size)) ? size : ticks;
    for (uint32_t place = 0u; place < places; place++) {
        call->mark = (call->mark + 1u) % size;
        ring[call->mark] = (ticks == 0u) ? x : MISSING;
    }
    ring[call->mark] = x;
    return ring[(call->mark + 1u) % size];
}

/* The functions of which derived signals are made. edgevs_memory.h includes this, after edgevs_real.
 * NaN is a missing value, and whatever is computed from one is missing. So is a result too large for a float. */
#ifndef EDGEVS_FORMULAS_H
#define EDGEVS_FORMULAS_H

/* Of one call of first, integral, lowpass, rate or delay. All zeros is a cold start. */
typedef struct {
    edgevs_real result;
    edgevs_real other; /* what rounding took from a sum, or a rate's last level */
    uint32_t seen;     /* the last tick at which its argument was there */
    uint32_t mark;     /* the tick of a rate's last level, or the newest place in a delay's ring */
    bool has_started;
} edgevs_call;

typedef enum {
    EDGEVS_MIN,
    EDGEVS_MAX,
    EDGEVS_BELOW,
    EDGEVS_AT_MOST,
    EDGEVS_ABOVE,
    EDGEVS_AT_LEAST,
    EDGEVS_EQUAL,
    EDGEVS_UNEQUAL,
    EDGEVS_AND,
    EDGEVS_OR
} edgevs_relation;

edgevs_real edgevs_checked(edgevs_real x);
edgevs_real edgevs_operand(edgevs_real x, bool is_there, edgevs_real low, edgevs_real high);
edgevs_real edgevs_abs(edgevs_real x);
edgevs_real edgevs_quotient(edgevs_real x, edgevs_real y);
edgevs_real edgevs_whole_power(edgevs_real x, uint32_t exponent);
edgevs_real edgevs_relate(edgevs_relation relation, edgevs_real x, edgevs_real y);
#if EDGEVS_USES_SQRT
edgevs_real edgevs_sqrt(edgevs_real x);
#endif
#if EDGEVS_USES_POWER
edgevs_real edgevs_power(edgevs_real x, edgevs_real y);
#endif

edgevs_real edgevs_first(edgevs_call *call, uint32_t tick, edgevs_real x);
edgevs_real edgevs_integral(edgevs_call *call, uint32_t tick, edgevs_real x);
edgevs_real edgevs_lowpass(edgevs_call *call, uint32_t tick, edgevs_real x, edgevs_real gain);
edgevs_real edgevs_slope(edgevs_call *call, uint32_t tick, edgevs_real x, bool is_fresh);
edgevs_real edgevs_delay(edgevs_call *call, uint32_t tick, edgevs_real x, edgevs_real *ring, uint32_t size);

#endif

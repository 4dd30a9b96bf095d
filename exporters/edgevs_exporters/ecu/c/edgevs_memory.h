/* All the memory of the virtual sensors. It is here so that you can allocate it; only the library touches it. */
#ifndef EDGEVS_MEMORY_H
#define EDGEVS_MEMORY_H

#include <stdbool.h>
#include <stdint.h>

#include "edgevs_bundle.h"
#include "edgevs_bus_memory.h"

#if EDGEVS_NEEDS_DOUBLE
typedef double edgevs_real; /* the value of an input */
#else
typedef float edgevs_real;
#endif

#define EDGEVS_ROOM_FOR(count) ((count) > 0 ? (count) : 1) /* C has no empty arrays */

typedef struct {
    int64_t told_us;   /* the time last told */
    int64_t latest_us; /* which may be later, as times may jitter */
    int64_t open_tick; /* the one that values now go to */
    int64_t next_tick; /* the one after the last computed, which differs after a jump of the clock */
    bool is_running;
    bool has_jumped; /* since the last tick that was computed */
} edgevs_clock;

/* Of an input that is used as its change per tick. */
typedef struct {
    double level, rate;
    uint32_t wait; /* ticks since `level` */
} edgevs_rate;

/* What can be seen of one input by itself, at one tick. */
typedef struct {
    bool is_missing;
    bool is_overdue;
    bool is_out_of_range;
    bool is_new;       /* there for less than a window */
    bool is_too_still; /* at one value for far longer than in training, and not one that it rests at */
    bool has_changed_lately;
    bool is_too_quiet; /* sent on change, and silent for far longer than in training */
    bool was_sent_lately;
} edgevs_symptoms;

typedef struct {
    double value;      /* the last good one */
    double last_value; /* at the tick before; NaN if it was missing */
    uint32_t still_for;
    float age_share;   /* of its age limit */
    uint16_t age;      /* ticks since `value` came */
    uint16_t run;      /* ticks in a row that it has been there, up to a window's */
    edgevs_symptoms symptoms;
    bool is_faulty;
} edgevs_signal;

/* One input's past. edgevs_history.c describes the codes. */
typedef struct {
    int64_t totals[EDGEVS_ROOM_FOR(EDGEVS_STAGES)];
    int32_t carries[EDGEVS_ROOM_FOR(EDGEVS_STAGES)];
    float recent[EDGEVS_WINDOW_TICKS];
    uint32_t held;   /* the code of its last value */
    uint16_t length; /* in ticks, up to one more than a window reaches */
    uint16_t spare;  /* ticks for which it may still be missing without losing its past */
    uint8_t codes[EDGEVS_ROOM_FOR(EDGEVS_CODE_BYTES)];
} edgevs_history;

/* Of a graph's state. */
typedef struct {
    int64_t stepped_tick;
    uint32_t young_for; /* ticks with inputs that it has still to see */
    bool has_stepped;
} edgevs_state_age;

/* What one graph needs while it runs. */
typedef struct {
    float window[EDGEVS_MOST_INPUTS * EDGEVS_FEATURES];
    float estimate[EDGEVS_MOST_OUTPUTS], spread[EDGEVS_MOST_OUTPUTS], novelty[EDGEVS_MOST_OUTPUTS];
    float next_state[EDGEVS_ROOM_FOR(EDGEVS_LARGEST_STATE)];
    float scratch[EDGEVS_ROOM_FOR(EDGEVS_SCRATCH_FLOATS)];
    bool is_at_fault[EDGEVS_MOST_INPUTS];
} edgevs_work;

typedef struct {
    edgevs_clock clock;
    edgevs_bus_memory bus;
    edgevs_rate rates[EDGEVS_ROOM_FOR(EDGEVS_RATES)];
    edgevs_signal signals[EDGEVS_INPUTS];
    edgevs_history histories[EDGEVS_INPUTS];
    edgevs_state_age state_ages[EDGEVS_PASSES];
    float states[EDGEVS_ROOM_FOR(EDGEVS_STATE_FLOATS)];
    edgevs_work work;
    uint16_t recent_head, stage_heads[EDGEVS_ROOM_FOR(EDGEVS_STAGES)]; /* where all inputs' rings are written next */
} edgevs;

#endif

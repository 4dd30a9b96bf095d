/* All the memory of the virtual sensors. It is here so that you can allocate it; only the library touches it. */
#ifndef EDGEVS_MEMORY_H
#define EDGEVS_MEMORY_H

#include <stdbool.h>
#include <stdint.h>

#include "edgevs_bundle.h"
#include "edgevs_bus_memory.h"

#if EDGEVS_NEEDS_DOUBLE
typedef double edgevs_real; /* the value of an input */
#define EDGEVS_LARGEST_REAL DBL_MAX
#else
typedef float edgevs_real;
#define EDGEVS_LARGEST_REAL FLT_MAX
#endif

#if EDGEVS_DERIVED > 0
#include "edgevs_derived.h"
#endif

#define EDGEVS_SIGNALS (EDGEVS_INPUTS + EDGEVS_DERIVED)
#define EDGEVS_ROOM_FOR(count) (((count) > 0) ? (count) : 1) /* C has no empty arrays */

typedef struct {
    int64_t told_us;    /* the time last told */
    int64_t latest_us;  /* which may be later, as times may jitter */
    int64_t open_us;    /* the time of the tick that values now go to */
    int64_t open_tick;  /* its number, which goes on over a restore though the time starts anew */
    int64_t next_tick;  /* the one after the last computed, which differs after a jump of the clock */
    int64_t resumes_us; /* where the numbers go on after a restore */
    bool is_running;
    bool is_restored;
    bool has_jumped; /* since the last tick that was computed */
} edgevs_clock;

/* Of an input that is used as its change per tick. */
typedef struct {
    edgevs_real level, rate;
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
    edgevs_real value;      /* the last that came */
    edgevs_real last_value; /* at the tick before; NaN if it was missing */
    edgevs_real last_good;  /* the last that was no outlier; likewise */
    uint32_t still_for;
    uint16_t age; /* ticks since `value` came */
    uint16_t run; /* ticks in a row that it has been there, up to a window's */
    edgevs_symptoms symptoms;
    bool is_faulty;
    bool is_marked_late;
} edgevs_signal;

/* One input's past. edgevs_history.c describes the codes. */
typedef struct {
    float recent[EDGEVS_WINDOW_TICKS];
    int32_t totals[EDGEVS_ROOM_FOR(EDGEVS_MEANS)];
    float held;     /* its last value's place between the limits */
    float carry;    /* what was rounded off the last code */
    int16_t length; /* in ticks, up to one more than a window reaches */
    int16_t spare;  /* ticks for which it may still be missing without losing its past */
    uint16_t fine[EDGEVS_ROOM_FOR(EDGEVS_FINE_TICKS)];
#if EDGEVS_COARSE_TICKS > 0
    int16_t coarse_carry;
    uint8_t coarse[EDGEVS_COARSE_TICKS];
#endif
} edgevs_history;

/* What a graph has been through. */
typedef struct {
    int64_t stepped_tick; /* of its state */
    int64_t fed_tick;     /* the last at which it had inputs */
    uint32_t young_for;   /* ticks with inputs that it has still to see */
    uint16_t waits;       /* ticks for which slow inputs are still awaited after a cold start */
    bool has_stepped;
    bool was_fed;
} edgevs_progress;

/* The last sound reading of a sensor that can be corrected, from which it goes on after a long gap. */
typedef struct {
    int64_t tick;
    float value, half_width;
    bool is_set;
    bool was_resting;
    bool was_off; /* the control unit has been, since */
    bool resumes; /* the state has gone cold since */
} edgevs_anchor;

/* The last correction since a cold start. */
typedef struct {
    int64_t tick;
    bool is_set;
} edgevs_corrected;

/* A correction that waits for a tick. */
typedef struct {
    int64_t tick; /* the first after it was told */
    float value;
    bool is_waiting;
    bool is_new; /* so `tick` is not known yet */
} edgevs_told;

/* What lasts over a key-off. */
typedef struct {
    edgevs_progress passes[EDGEVS_PASSES];
    edgevs_anchor anchors[EDGEVS_ROOM_FOR(EDGEVS_CORRECTIONS)];
    edgevs_corrected corrected[EDGEVS_ROOM_FOR(EDGEVS_CORRECTIONS)];
    float margins[EDGEVS_ROOM_FOR(EDGEVS_RECOVERIES)];
    float states[EDGEVS_ROOM_FOR(EDGEVS_STATE_FLOATS)];
#if EDGEVS_DERIVED > 0
    edgevs_derived_memory derived;
#endif
} edgevs_kept;

/* edgevs_save writes this and then an edgevs_kept, in the processor's byte order. */
typedef struct {
    uint32_t checksum; /* the CRC-32 of all that follows */
    uint32_t length;
    uint32_t version;
    uint32_t fingerprint[3];
    int64_t time_us; /* of the save, on a clock by which the ticks are numbered */
    int64_t next_tick;
} edgevs_block_head;

/* What one graph needs while it runs. */
typedef struct {
    float window[EDGEVS_MOST_INPUTS * EDGEVS_FEATURES];
    float estimate[EDGEVS_MOST_OUTPUTS], spread[EDGEVS_MOST_OUTPUTS], novelty[EDGEVS_MOST_OUTPUTS];
    float next_state[EDGEVS_ROOM_FOR(EDGEVS_LARGEST_STATE)];
    float scratch[EDGEVS_ROOM_FOR(EDGEVS_SCRATCH_FLOATS)];
    uint8_t conditions[EDGEVS_MOST_JUDGED]; /* of its inputs, then of their operands */
    bool is_young;
    bool is_misled; /* a wrong input is still read, which can cost more than a missing one */
} edgevs_work;

struct edgevs_calibration_tag;
struct edgevs_measurements_tag;

typedef struct {
    edgevs_clock clock;
    edgevs_kept kept;
    edgevs_told told[EDGEVS_ROOM_FOR(EDGEVS_CORRECTIONS)];
    edgevs_bus_memory bus;
    edgevs_rate rates[EDGEVS_ROOM_FOR(EDGEVS_RATES)];
    edgevs_signal signals[EDGEVS_SIGNALS];
    edgevs_history histories[EDGEVS_HISTORIES];
    float check_levels[EDGEVS_ROOM_FOR(EDGEVS_CROSS_CHECKS)];
    edgevs_work work;
#if EDGEVS_CLASS_SENSORS > 0
    uint8_t held_classes[EDGEVS_SENSORS];
#endif
    const volatile struct edgevs_calibration_tag *calibration;
    volatile struct edgevs_measurements_tag *measurements;
    uint32_t refused_corrections;
    int16_t into_stride[EDGEVS_PASSES];          /* from 1 to the stride, at which the state steps */
    int16_t recent_head, fine_head, coarse_head; /* where all inputs' rings were written last */
} edgevs;

#endif

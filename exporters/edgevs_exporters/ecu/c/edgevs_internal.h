/* The tables that describe a bundle, which edgevs_tables.c fills, and what the library's files call of each other.
 * Tables refer to each other by row and not by pointer, so they stay in flash wherever the code is loaded. */
#ifndef EDGEVS_INTERNAL_H
#define EDGEVS_INTERNAL_H

#include <float.h>
#include <limits.h>

#include "edgevs.h"
#include "edgevs_rules.h"

#ifdef __FINITE_MATH_ONLY__
#if __FINITE_MATH_ONLY__
#error "edgevs needs NaN to tell a missing value from a wrong one. Compile it without -ffast-math or -Ofast"
#endif
#endif
#ifdef _M_FP_FAST
#error "edgevs needs NaN to tell a missing value from a wrong one. Compile it without /fp:fast"
#endif
#ifdef DBL_MANT_DIG
#if (EDGEVS_NEEDS_DOUBLE == 1) && (DBL_MANT_DIG < 53)
#error "an input of this bundle needs a double of 64 bits, and README.md names it. Compile with those, or exclude it"
#endif
#endif
#ifdef INT_MAX
#if INT_MAX < 2147483647
#error "edgevs needs a processor whose int has 32 bits or more"
#endif
#endif

#define EDGEVS_NONE (-1) /* in place of a row */
#define EDGEVS_NAN ((edgevs_real)NAN)
/* Whether this is a row of a table with so many. Where it has none, the compiler drops the code that reads it. */
#define EDGEVS_IS_ROW(row, count) (((count) > 0) && ((row) != EDGEVS_NONE))

/* Some consecutive rows of another table. */
typedef struct {
    int32_t first, end;
} edgevs_rows;

/* Inputs */

typedef struct {
    edgevs_real low, high; /* values are clipped to these */
    edgevs_real rest_tolerance;
    edgevs_real max_leap; /* negative where there are no outliers */
    edgevs_rows rests;    /* of edgevs_rests: values that it may keep for any time */
    float overdue_share;  /* of max_age */
    uint32_t max_still;   /* ticks */
    uint16_t max_age, max_quiet;
    int16_t rate;     /* its row among the rates */
    int16_t history;  /* and among the histories, if a graph reads it */
    uint16_t message; /* equal for inputs that are lost together */
    uint16_t bus;     /* EDGEVS_BUSES for a table's column */
} edgevs_limits;

/* How one input of a graph is doing, from best to worst. Only one that is otherwise sound is contradicted. */
typedef enum {
    EDGEVS_IS_GOOD,
    EDGEVS_IS_NEW,
    EDGEVS_IS_OUT_OF_RANGE,
    EDGEVS_IS_STUCK,
    EDGEVS_IS_OVERDUE,
    EDGEVS_IS_MISSING,
    EDGEVS_IS_OUTLIER,
    EDGEVS_IS_CONTRADICTED
} edgevs_condition;

typedef struct {
    edgevs_status status;
    bool is_at_fault;
    bool is_absent;
} edgevs_consequence;

extern const edgevs_consequence edgevs_consequences[EDGEVS_CONDITIONS];
extern const edgevs_limits edgevs_input_limits[EDGEVS_SIGNALS];
extern const edgevs_real edgevs_rests[EDGEVS_ROOM_FOR(EDGEVS_RESTS)];
extern const edgevs_rows edgevs_operands_of[EDGEVS_ROOM_FOR(EDGEVS_DERIVED)]; /* of edgevs_operands */
extern const uint16_t edgevs_operands[EDGEVS_ROOM_FOR(EDGEVS_OPERANDS)];
extern const int16_t edgevs_spans[EDGEVS_ROOM_FOR(EDGEVS_MEANS)];

/* Graphs */

/* Straight between its knots, and level beyond them. In edgevs_numbers, its heights follow its knots. */
typedef struct {
    int32_t first, count;
} edgevs_curve;

typedef struct {
    edgevs_curve half_widths;          /* by the estimate */
    edgevs_curve classes;              /* from their values to the model's scale; empty if it has none */
    edgevs_rows if_silent, by_missing; /* of edgevs_numbers */
    edgevs_status best_status;
    uint16_t sensor;
    uint16_t place;               /* among its graph's outputs */
    int16_t recovery, correction; /* rows of their tables */
} edgevs_output;

typedef struct {
    edgevs_rows inputs;  /* of edgevs_pass_inputs */
    int32_t judged_end;  /* after them follows what else the derived ones among them are computed from */
    edgevs_rows outputs; /* those that were asked for */
    edgevs_rows checks;  /* of edgevs_cross_checks */
    edgevs_rows state;   /* among the states; empty without a memory */
    uint32_t warm_up;
    int32_t keeps;
    int16_t stride;
    uint16_t output_count;
    uint16_t lingers;     /* ticks for which a value that no longer comes may still count */
    uint16_t start_ticks; /* for which slow inputs are awaited */
    bool is_one_message;  /* that all its inputs come in */
} edgevs_pass;

extern const edgevs_pass edgevs_passes[EDGEVS_PASSES];
extern const uint16_t edgevs_pass_inputs[EDGEVS_PASS_INPUTS];
extern const edgevs_output edgevs_outputs[EDGEVS_SENSORS];
extern const float edgevs_numbers[EDGEVS_NUMBERS];
extern const edgevs_calibration edgevs_uncalibrated;

/* Cross-checks */

/* A feature of an input's window, less the knot. With a side of -1 or 1, it is 0 on the other side of that. */
typedef struct {
    float knot;
    uint16_t feature;
    uint8_t input; /* among those of its check */
    int8_t side;
} edgevs_factor;

typedef struct {
    float weight;
    uint16_t first_factor, factor_count;
} edgevs_term;

/* A sum that is near 0 while its inputs agree. It fails while its smoothed size is above the tolerance. */
typedef struct {
    float offset, tolerance;
    edgevs_rows inputs; /* of edgevs_checked_places: where its graph has them. The first is the one checked */
    edgevs_rows terms;
    int32_t unless; /* a factor; the check rests while that is not 0 */
} edgevs_cross_check;

extern const edgevs_cross_check edgevs_cross_checks[EDGEVS_ROOM_FOR(EDGEVS_CROSS_CHECKS)];
extern const uint16_t edgevs_checked_places[EDGEVS_ROOM_FOR(EDGEVS_CHECKED_PLACES)];
extern const edgevs_term edgevs_terms[EDGEVS_ROOM_FOR(EDGEVS_TERMS)];
extern const edgevs_factor edgevs_factors[EDGEVS_ROOM_FOR(EDGEVS_FACTORS)];

/* Faults, corrections and parking */

/* Of the margin that a fault leaves on the interval. */
typedef struct {
    float blind;        /* what it grows to without inputs */
    float grows, fades; /* time constants, in ticks */
    float young_above;
} edgevs_recovery;

typedef struct {
    float low, high; /* of a value that is accepted */
    uint32_t warm_up;
    int32_t lasts; /* ticks for which it lifts the sensor's best status to ok; EDGEVS_NONE if it does not */
    int32_t slot;  /* among the states: what to add to the estimate, and then whether that is pending */
    int16_t parking;
} edgevs_correction;

typedef struct {
    float low, high;
    int32_t place; /* among its graph's inputs */
} edgevs_band;

/* While the vehicle is off, the value settles towards rest + gain * input. */
typedef struct {
    float settling; /* the inverse of its time constant; 0 if the value stays */
    float rest, gain;
    int32_t place;             /* of that input */
    int32_t shortest;          /* ticks; a shorter gap is no parking */
    int32_t ambiguous_for;     /* a shorter one may be a silence all the same */
    edgevs_curve half_widths;  /* by the ticks off */
    edgevs_rows before, after; /* of edgevs_bands: where inputs lie when it is parked, and when it is started */
} edgevs_parking;

typedef struct {
    float value, half_width;
    bool may_have_driven; /* it is that of a parking, but the gap may have been a silence */
} edgevs_prediction;

extern const edgevs_recovery edgevs_recoveries[EDGEVS_ROOM_FOR(EDGEVS_RECOVERIES)];
extern const edgevs_correction edgevs_corrections[EDGEVS_ROOM_FOR(EDGEVS_CORRECTIONS)];
extern const edgevs_parking edgevs_parkings[EDGEVS_ROOM_FOR(EDGEVS_PARKINGS)];
extern const edgevs_band edgevs_bands[EDGEVS_ROOM_FOR(EDGEVS_BANDS)];

/* From a value to a reading. A file calls only those that are listed before it. */

/* edgevs_numerics.c */
float edgevs_larger(float one, float other);
float edgevs_smaller(float one, float other);
float edgevs_hypot(float one, float other);
float edgevs_faded(float time_constants);
float edgevs_curve_at(edgevs_curve curve, float place);
edgevs_real edgevs_distance(edgevs_real one, edgevs_real other);
int64_t edgevs_divided_up(int64_t number, int64_t divisor);
int32_t edgevs_ticks_since(const edgevs *vs, int64_t tick);

/* edgevs_history.c. A value is NaN while it is missing. */
void edgevs_turn_rings(edgevs *vs);
void edgevs_remember(edgevs *vs, int32_t input, edgevs_real value);
void edgevs_bridge_gap(edgevs *vs, int32_t ticks);
float edgevs_age_share(const edgevs *vs, int32_t input);
void edgevs_fill_window(const edgevs *vs, int32_t input, float *features);

/* edgevs_status.c */
edgevs_real edgevs_examine(edgevs *vs, int32_t input, edgevs_real value);
edgevs_status edgevs_judge(edgevs *vs, const edgevs_pass *pass);
const edgevs_consequence *edgevs_consequence_at(const edgevs_work *work, int32_t place);

/* edgevs_inputs.c */
void edgevs_take_input(edgevs *vs, int32_t input);
void edgevs_restart_inputs(edgevs *vs);

/* edgevs_cross_checks.c */
edgevs_status edgevs_cross_examine(edgevs *vs, const edgevs_pass *pass);

/* edgevs_intervals.c */
float edgevs_usual_half_width(const edgevs_output *output, const edgevs_work *work);
float edgevs_least_half_width(const edgevs_pass *pass, const edgevs_output *output, const edgevs_work *work);

/* edgevs_state.c */
void edgevs_start_cold(edgevs *vs, int32_t index);
bool edgevs_is_stale(const edgevs *vs, int32_t index);
bool edgevs_is_step(const edgevs *vs, int32_t index);
void edgevs_estimate(edgevs *vs, int32_t index);
void edgevs_keep_next_state(edgevs *vs, int32_t index);
bool edgevs_estimate_and_step(edgevs *vs, int32_t index);

/* edgevs_calibration.c */
void edgevs_calibrate(const edgevs *vs, int32_t sensor, edgevs_reading *reading);
float edgevs_without_calibration(const edgevs *vs, int32_t sensor, float value);
void edgevs_measure(const edgevs *vs, const edgevs_readings *readings);

/* edgevs_parking.c */
bool edgevs_is_resting(const edgevs_correction *correction, const edgevs_work *work);
edgevs_prediction edgevs_predict(const edgevs *vs, int32_t row, float margin);

/* edgevs_corrections.c */
void edgevs_age_correction(edgevs *vs, int32_t index, int32_t row);
void edgevs_correct_state(edgevs *vs, int32_t index, const edgevs_output *output, float value);
edgevs_status edgevs_best_status(const edgevs *vs, const edgevs_output *output);

/* edgevs_continuity.c */
void edgevs_start_anew(edgevs *vs, int32_t index);
void edgevs_drop_what_is_stale(edgevs *vs, int32_t index);
void edgevs_prepare_state(edgevs *vs, int32_t index);
float edgevs_carry_on(edgevs *vs, int32_t index, const edgevs_output *output);
bool edgevs_is_recovering(const edgevs *vs, const edgevs_output *output);

/* edgevs_runs.c */
edgevs_status edgevs_run_graph(edgevs *vs, int32_t index, bool is_due);
edgevs_status edgevs_model_status(const edgevs *vs, const edgevs_output *output);
edgevs_status edgevs_reading_status(const edgevs *vs, const edgevs_output *output, edgevs_status of_inputs);

/* edgevs_readings.c */
void edgevs_run_pass(edgevs *vs, int32_t index, edgevs_readings *readings);

/* edgevs_ticks.c */
void edgevs_take_value(edgevs *vs, edgevs_input input, edgevs_real value); /* which is finite */
void edgevs_mark_late(edgevs *vs, edgevs_input input);                     /* it is overdue at the next tick */
void edgevs_compute_tick(edgevs *vs, edgevs_readings *readings);

#endif

/* The tables that describe a bundle, which edgevs_tables.c fills, and what the library's files call of each other.
 * Tables refer to each other by row and not by pointer, so they stay in flash wherever the code is loaded. */
#ifndef EDGEVS_INTERNAL_H
#define EDGEVS_INTERNAL_H

#include "edgevs.h"
#include "edgevs_rules.h"

#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "edgevs needs NaN to tell a missing value from a wrong one. Compile it without -ffast-math or -Ofast"
#endif

#define EDGEVS_NONE (-1) /* in place of a row */
#define EDGEVS_NAN ((double)NAN)

/* Some consecutive rows of another table. */
typedef struct {
    int32_t first, end;
} edgevs_rows;

/* Inputs */

typedef struct {
    double low, high;      /* values are clipped to these */
    double rest_tolerance;
    edgevs_rows rests;     /* of edgevs_numbers: values that it may keep for any time */
    uint32_t max_still;    /* ticks */
    uint16_t max_age, max_quiet;
    int16_t rate;          /* its row among the rates */
    uint16_t message;      /* equal for inputs that are lost together */
    uint16_t bus;          /* EDGEVS_BUSES for a table's column */
} edgevs_limits;

/* The ticks between one span of the means and the next shorter. */
typedef struct {
    uint32_t first_byte; /* among an input's codes */
    uint16_t shorter_span, span;
    uint8_t code_bytes;
} edgevs_stage;

/* How one input of a graph is doing. */
typedef enum {
    EDGEVS_IS_GOOD,
    EDGEVS_IS_NEW,
    EDGEVS_IS_OUT_OF_RANGE,
    EDGEVS_IS_STUCK,
    EDGEVS_IS_OVERDUE,
    EDGEVS_IS_MISSING
} edgevs_condition;

typedef struct {
    edgevs_status status;
    bool is_at_fault;
} edgevs_consequence;

extern const edgevs_consequence edgevs_consequences[]; /* by condition */
extern const edgevs_limits edgevs_input_limits[];
extern const edgevs_stage edgevs_stages[];
extern const uint16_t edgevs_stage_of_mean[];
extern const double edgevs_numbers[];

/* Graphs */

typedef struct {
    edgevs_rows knots, half_widths, if_silent, by_missing; /* of edgevs_numbers */
    uint16_t sensor;
    uint16_t place; /* among its graph's outputs */
} edgevs_output;

typedef struct {
    edgevs_rows inputs;  /* of edgevs_pass_inputs */
    edgevs_rows outputs; /* those that were asked for */
    edgevs_rows state;   /* among the states; empty without a memory */
    uint32_t stride, warm_up, keeps;
    uint16_t output_count;
} edgevs_pass;

extern const edgevs_pass edgevs_passes[];
extern const uint16_t edgevs_pass_inputs[];
extern const edgevs_output edgevs_outputs[];

void edgevs_run_graph(int pass, const float *state, float phase, edgevs_work *work);

/* From a value to a reading */

void edgevs_take_value(edgevs *vs, edgevs_input input, edgevs_real value); /* which is finite */

void edgevs_remember(edgevs *vs, int input, double value); /* NaN while it is missing */
void edgevs_turn_rings(edgevs *vs);
void edgevs_bridge_gap(edgevs *vs, int64_t ticks);
void edgevs_fill_window(const edgevs *vs, int input, float *features);

void edgevs_examine(edgevs *vs, int input, double value); /* likewise */
edgevs_status edgevs_judge(edgevs *vs, const edgevs_pass *pass);

void edgevs_start_cold(edgevs *vs, int pass);
void edgevs_run_pass(edgevs *vs, int pass, int64_t tick, edgevs_readings *readings);

#endif

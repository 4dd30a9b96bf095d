/* What the inputs mean for a reading's status: first each one's symptoms, then their verdict for one graph. */
#include <math.h>

#include "edgevs_internal.h"

static bool is_sent_on_change(const edgevs_limits *limits)
{
    return limits->max_age == EDGEVS_ON_CHANGE;
}

static bool is_at_rest(const edgevs_limits *limits, edgevs_real value)
{
    for (int32_t row = limits->rests.first; (EDGEVS_RESTS > 0) && (row < limits->rests.end); row++) {
        if (edgevs_distance(value, edgevs_rests[row]) <= limits->rest_tolerance) {
            return true;
        }
    }
    return false;
}

static void count_stillness(edgevs_signal *signal, const edgevs_limits *limits)
{
    const edgevs_real value = (signal->age <= limits->max_age) ? signal->value : EDGEVS_NAN;
    if (value != signal->last_value) {
        signal->still_for = 0u;
    } else {
        signal->still_for += (signal->still_for < UINT32_MAX) ? 1u : 0u;
    }
    signal->last_value = value;
}

/* One that leaps out of the range of training further than the signal ever moved. */
static bool is_outlier(const edgevs_limits *limits, edgevs_real value, edgevs_real last_good)
{
    const edgevs_real margin = (limits->high - limits->low) * EDGEVS_OUTLIER_MARGIN;
    const bool is_unusual = (value < (limits->low + margin)) || (value > (limits->high - margin));
    return (limits->max_leap >= (edgevs_real)0) && is_unusual && (edgevs_distance(value, last_good) > limits->max_leap);
}

/* Gives the value, or NaN for an outlier, which is kept out of the history. */
edgevs_real edgevs_examine(edgevs *vs, int32_t input, edgevs_real value)
{
    const edgevs_limits *limits = &edgevs_input_limits[input];
    edgevs_signal *signal = &vs->signals[input];
    edgevs_symptoms *symptoms = &signal->symptoms;

    const bool is_rejected = is_outlier(limits, value, signal->last_good);
    if (!is_rejected) {
        signal->last_good = value;
    }
    symptoms->is_missing = isnan(value) || is_rejected;
    if (symptoms->is_missing) {
        signal->run = 0u;
    } else {
        signal->run += (signal->run < (uint16_t)EDGEVS_WINDOW_TICKS) ? 1u : 0u;
    }
    count_stillness(signal, limits);

    symptoms->is_overdue = (edgevs_age_share(vs, input) > limits->overdue_share) || signal->is_marked_late;
    symptoms->is_out_of_range = is_rejected || (value < limits->low) || (value > limits->high);
    symptoms->is_new = signal->run < (uint16_t)EDGEVS_WINDOW_TICKS;
    symptoms->is_too_still = (signal->still_for > limits->max_still) && !is_at_rest(limits, signal->value);
    symptoms->has_changed_lately = (signal->still_for < EDGEVS_LATELY) && !symptoms->is_missing;
    if (EDGEVS_SENT_ON_CHANGE > 0) {
        symptoms->is_too_quiet = signal->age > limits->max_quiet;
        symptoms->was_sent_lately = signal->age < EDGEVS_LATELY;
    }
    signal->is_faulty = false;
    signal->is_marked_late = false;
    return is_rejected ? EDGEVS_NAN : value;
}

static bool is_derived(int32_t input)
{
    return (EDGEVS_DERIVED > 0) && (input >= EDGEVS_INPUTS);
}

/* What the recorded inputs of one graph show together. */
typedef struct {
    bool is_live[EDGEVS_BUSES + 1];
    bool is_to_move;
} edgevs_context;

/* An input that is sent on change never goes stale, so its last value only counts while its bus shows life. */
static void find_live_buses(const edgevs *vs, const edgevs_pass *pass, bool *is_live)
{
    bool has_cyclic_inputs[EDGEVS_BUSES + 1] = {0};
    for (int32_t row = pass->inputs.first; row < pass->judged_end; row++) {
        const int32_t input = (int32_t)edgevs_pass_inputs[row];
        if (!is_derived(input) && !is_sent_on_change(&edgevs_input_limits[input])) {
            has_cyclic_inputs[edgevs_input_limits[input].bus] = true;
        }
    }
    for (int32_t row = pass->inputs.first; row < pass->judged_end; row++) {
        const int32_t input = (int32_t)edgevs_pass_inputs[row];
        const edgevs_limits *limits = &edgevs_input_limits[input];
        const edgevs_symptoms *symptoms = &vs->signals[input].symptoms;
        bool shows_life = true;
        if (is_sent_on_change(limits)) {
            shows_life = has_cyclic_inputs[limits->bus] ? symptoms->was_sent_lately : !symptoms->is_too_quiet;
        }
        if (!is_derived(input) && shows_life && !symptoms->is_missing) {
            is_live[limits->bus] = true;
        }
    }
}

/* A vehicle at rest is still everywhere. Inputs that all come in one message have nothing else to show that. */
static bool should_move(const edgevs *vs, const edgevs_pass *pass)
{
    bool should = pass->is_one_message;
    for (int32_t row = pass->inputs.first; row < pass->judged_end; row++) {
        const int32_t input = (int32_t)edgevs_pass_inputs[row];
        should = should || (!is_derived(input) && vs->signals[input].symptoms.has_changed_lately);
    }
    return should;
}

static edgevs_condition own_condition(const edgevs *vs, int32_t input, const edgevs_context *context)
{
    const edgevs_symptoms *symptoms = &vs->signals[input].symptoms;
    const bool is_on_live_bus =
        (EDGEVS_SENT_ON_CHANGE == 0) || is_derived(input) || context->is_live[edgevs_input_limits[input].bus];
    if (symptoms->is_missing && symptoms->is_out_of_range) {
        return EDGEVS_IS_OUTLIER;
    }
    if (symptoms->is_missing || !is_on_live_bus) {
        return EDGEVS_IS_MISSING;
    }
    if (symptoms->is_overdue) {
        return EDGEVS_IS_OVERDUE;
    }
    if (symptoms->is_too_still && context->is_to_move) {
        return EDGEVS_IS_STUCK;
    }
    if (symptoms->is_out_of_range) {
        return EDGEVS_IS_OUT_OF_RANGE;
    }
    return symptoms->is_new ? EDGEVS_IS_NEW : EDGEVS_IS_GOOD;
}

/* A derived input is as bad as the worst of those that it is computed from. */
static edgevs_condition condition_of(const edgevs *vs, int32_t input, const edgevs_context *context)
{
    edgevs_condition worst = own_condition(vs, input, context);
#if EDGEVS_DERIVED > 0
    if (is_derived(input)) {
        const edgevs_rows operands = edgevs_operands_of[input - EDGEVS_INPUTS];
        for (int32_t row = operands.first; row < operands.end; row++) {
            const edgevs_condition of_operand = own_condition(vs, (int32_t)edgevs_operands[row], context);
            worst = (of_operand > worst) ? of_operand : worst;
        }
    }
#endif
    return worst;
}

/* Of an input of the graph that was judged last. */
const edgevs_consequence *edgevs_consequence_at(const edgevs_work *work, int32_t place)
{
    return &edgevs_consequences[work->conditions[place]];
}

/* The worst status among a graph's inputs; unavailable once all that it reads are absent. It notes their conditions. */
edgevs_status edgevs_judge(edgevs *vs, const edgevs_pass *pass)
{
    edgevs_context context = {{0}, should_move(vs, pass)};
    bool has_inputs = false;
    edgevs_status worst = EDGEVS_OK;
    if (EDGEVS_SENT_ON_CHANGE > 0) {
        find_live_buses(vs, pass, context.is_live);
    }
    vs->work.is_misled = false;
    for (int32_t row = pass->inputs.first; row < pass->judged_end; row++) {
        const int32_t input = (int32_t)edgevs_pass_inputs[row];
        const edgevs_condition condition = condition_of(vs, input, &context);
        const edgevs_consequence *consequence = &edgevs_consequences[condition];
        edgevs_signal *signal = &vs->signals[input];
        signal->is_faulty = signal->is_faulty || consequence->is_at_fault;
        vs->work.is_misled = vs->work.is_misled || (signal->symptoms.is_out_of_range && !signal->symptoms.is_missing);
        worst = (consequence->status > worst) ? consequence->status : worst;
        vs->work.conditions[row - pass->inputs.first] = (uint8_t)condition;
        has_inputs = has_inputs || ((row < pass->inputs.end) && !consequence->is_absent);
    }
    return has_inputs ? worst : EDGEVS_UNAVAILABLE;
}

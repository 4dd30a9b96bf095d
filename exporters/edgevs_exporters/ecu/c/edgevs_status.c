/* What the inputs mean for a reading's status: first each one's symptoms, then their verdict for one graph. */
#include <math.h>

#include "edgevs_internal.h"

static bool is_sent_on_change(const edgevs_limits *limits)
{
    return limits->max_age == EDGEVS_ON_CHANGE;
}

static bool is_at_rest(const edgevs_limits *limits, double value)
{
    for (int32_t row = limits->rests.first; row < limits->rests.end; row++) {
        if (fabs(value - edgevs_numbers[row]) <= limits->rest_tolerance)
            return true;
    }
    return false;
}

static void count_stillness(edgevs_signal *signal, const edgevs_limits *limits)
{
    double value = signal->age <= limits->max_age ? signal->value : EDGEVS_NAN;
    if (value != signal->last_value)
        signal->still_for = 0;
    else if (signal->still_for < UINT32_MAX)
        signal->still_for++;
    signal->last_value = value;
}

void edgevs_examine(edgevs *vs, int input, double value)
{
    const edgevs_limits *limits = &edgevs_input_limits[input];
    edgevs_signal *signal = &vs->signals[input];
    edgevs_symptoms *symptoms = &signal->symptoms;

    symptoms->is_missing = isnan(value);
    if (symptoms->is_missing)
        signal->run = 0;
    else if (signal->run < EDGEVS_WINDOW_TICKS)
        signal->run++;
    signal->age_share = is_sent_on_change(limits) ? 0 : (float)(signal->age * (1 / (limits->max_age + 1.0)));
    signal->is_faulty = false;
    count_stillness(signal, limits);

    symptoms->is_overdue = signal->age_share > EDGEVS_OVERDUE_SHARE;
    symptoms->is_out_of_range = value < limits->low || value > limits->high;
    symptoms->is_new = signal->run < EDGEVS_WINDOW_TICKS;
    symptoms->is_too_still = signal->still_for > limits->max_still && !is_at_rest(limits, signal->value);
    symptoms->has_changed_lately = signal->still_for < EDGEVS_LATELY && !symptoms->is_missing;
    symptoms->is_too_quiet = signal->age > limits->max_quiet;
    symptoms->was_sent_lately = signal->age < EDGEVS_LATELY;
}

/* An input that is sent on change never goes stale, so its last value only counts while its bus shows life. */
static void find_live_buses(const edgevs *vs, edgevs_rows inputs, bool *is_live)
{
    bool has_cyclic_inputs[EDGEVS_BUSES + 1] = {false};
    for (int32_t row = inputs.first; row < inputs.end; row++) {
        const edgevs_limits *limits = &edgevs_input_limits[edgevs_pass_inputs[row]];
        if (!is_sent_on_change(limits))
            has_cyclic_inputs[limits->bus] = true;
    }
    for (int32_t row = inputs.first; row < inputs.end; row++) {
        const edgevs_limits *limits = &edgevs_input_limits[edgevs_pass_inputs[row]];
        const edgevs_symptoms *symptoms = &vs->signals[edgevs_pass_inputs[row]].symptoms;
        bool shows_life = true;
        if (is_sent_on_change(limits))
            shows_life = has_cyclic_inputs[limits->bus] ? symptoms->was_sent_lately : !symptoms->is_too_quiet;
        if (shows_life && !symptoms->is_missing)
            is_live[limits->bus] = true;
    }
}

/* A vehicle at rest is still everywhere. Inputs that all come in one message have nothing else to show that. */
static bool should_move(const edgevs *vs, edgevs_rows inputs)
{
    const uint16_t first_message = edgevs_input_limits[edgevs_pass_inputs[inputs.first]].message;
    bool is_one_message = true;
    for (int32_t row = inputs.first; row < inputs.end; row++) {
        int input = edgevs_pass_inputs[row];
        if (vs->signals[input].symptoms.has_changed_lately)
            return true;
        if (edgevs_input_limits[input].message != first_message)
            is_one_message = false;
    }
    return is_one_message;
}

static edgevs_condition condition_of(const edgevs_symptoms *symptoms, bool is_on_live_bus, bool is_to_move)
{
    if (symptoms->is_missing || !is_on_live_bus)
        return EDGEVS_IS_MISSING;
    if (symptoms->is_overdue)
        return EDGEVS_IS_OVERDUE;
    if (symptoms->is_too_still && is_to_move)
        return EDGEVS_IS_STUCK;
    if (symptoms->is_out_of_range)
        return EDGEVS_IS_OUT_OF_RANGE;
    return symptoms->is_new ? EDGEVS_IS_NEW : EDGEVS_IS_GOOD;
}

/* The worst status among a graph's inputs; unavailable once all are missing. It notes which are at fault. */
edgevs_status edgevs_judge(edgevs *vs, const edgevs_pass *pass)
{
    const bool is_to_move = should_move(vs, pass->inputs);
    bool is_live[EDGEVS_BUSES + 1] = {false};
    bool has_inputs = false;
    edgevs_status worst = EDGEVS_OK;
    find_live_buses(vs, pass->inputs, is_live);
    for (int32_t row = pass->inputs.first; row < pass->inputs.end; row++) {
        int input = edgevs_pass_inputs[row];
        edgevs_signal *signal = &vs->signals[input];
        bool is_on_live_bus = is_live[edgevs_input_limits[input].bus];
        edgevs_condition condition = condition_of(&signal->symptoms, is_on_live_bus, is_to_move);
        const edgevs_consequence *consequence = &edgevs_consequences[condition];
        vs->work.is_at_fault[row - pass->inputs.first] = consequence->is_at_fault;
        signal->is_faulty = signal->is_faulty || consequence->is_at_fault;
        has_inputs = has_inputs || condition != EDGEVS_IS_MISSING;
        if (consequence->status > worst)
            worst = consequence->status;
    }
    return has_inputs ? worst : EDGEVS_UNAVAILABLE;
}

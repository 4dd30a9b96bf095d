/* Whether a graph's inputs contradict each other, and which of them is to blame. */
#include <math.h>

#include "edgevs_internal.h"

static int32_t place_of(const edgevs_cross_check *check, int32_t input)
{
    return (int32_t)edgevs_checked_places[check->inputs.first + input];
}

static float value_of(const edgevs_cross_check *check, const edgevs_factor *factor, const edgevs_work *work)
{
    const int32_t first_feature = place_of(check, (int32_t)factor->input) * EDGEVS_FEATURES;
    const float value = work->window[first_feature + (int32_t)factor->feature] - factor->knot;
    return ((value * (float)factor->side) < 0.0f) ? 0.0f : value;
}

/* While one of its inputs is missing or new, a check's sum counts as 0. */
static float size_of(const edgevs *vs, const edgevs_pass *pass, const edgevs_cross_check *check)
{
    for (int32_t row = check->inputs.first; row < check->inputs.end; row++) {
        const uint16_t input = edgevs_pass_inputs[pass->inputs.first + (int32_t)edgevs_checked_places[row]];
        if (vs->signals[input].symptoms.is_new) {
            return 0.0f;
        }
    }
    if ((check->unless != EDGEVS_NONE) && (value_of(check, &edgevs_factors[check->unless], &vs->work) != 0.0f)) {
        return 0.0f;
    }
    float sum = check->offset;
    for (int32_t row = check->terms.first; row < check->terms.end; row++) {
        const edgevs_term *term = &edgevs_terms[row];
        float product = term->weight;
        for (int32_t factor = 0; factor < (int32_t)term->factor_count; factor++) {
            product *= value_of(check, &edgevs_factors[(int32_t)term->first_factor + factor], &vs->work);
        }
        sum += product;
    }
    return edgevs_smaller(fabsf(sum), FLT_MAX);
}

static bool has_failed(const edgevs *vs, int32_t row)
{
    return vs->check_levels[row] > edgevs_cross_checks[row].tolerance;
}

/* A faulty input takes part in every check that fails. Its own is likely to be among them, which counts for less. */
static int32_t suspicion_of(const edgevs *vs, const edgevs_pass *pass, int32_t place)
{
    bool is_in_all = true;
    bool is_checked = false;
    for (int32_t row = pass->checks.first; row < pass->checks.end; row++) {
        if (has_failed(vs, row)) {
            const edgevs_cross_check *check = &edgevs_cross_checks[row];
            bool is_in_this = false;
            for (int32_t input = check->inputs.first; input < check->inputs.end; input++) {
                is_in_this = is_in_this || ((int32_t)edgevs_checked_places[input] == place);
            }
            is_in_all = is_in_all && is_in_this;
            is_checked = is_checked || (place_of(check, 0) == place);
        }
    }
    return (is_in_all ? 2 : 0) + (is_checked ? 1 : 0);
}

static edgevs_status blame(edgevs *vs, const edgevs_pass *pass)
{
    const int32_t inputs = pass->inputs.end - pass->inputs.first;
    edgevs_status status = EDGEVS_OK;
    int32_t most = 0;
    for (int32_t place = 0; place < inputs; place++) {
        const int32_t suspicion = suspicion_of(vs, pass, place);
        most = (suspicion > most) ? suspicion : most;
    }
    for (int32_t place = 0; place < inputs; place++) {
        if ((suspicion_of(vs, pass, place) == most) && !edgevs_consequence_at(&vs->work, place)->is_at_fault) {
            vs->work.conditions[place] = (uint8_t)EDGEVS_IS_CONTRADICTED;
            vs->signals[edgevs_pass_inputs[pass->inputs.first + place]].is_faulty = true;
            status = edgevs_consequence_at(&vs->work, place)->status;
        }
    }
    vs->work.is_misled = true;
    return status;
}

/* At every tick, once the graph is judged and its windows are filled. Gives the status that the checks call for. */
edgevs_status edgevs_cross_examine(edgevs *vs, const edgevs_pass *pass)
{
    bool has_any_failed = false;
    for (int32_t row = pass->checks.first; row < pass->checks.end; row++) {
        const float before = vs->clock.has_jumped ? 0.0f : vs->check_levels[row];
        const float size = size_of(vs, pass, &edgevs_cross_checks[row]);
        vs->check_levels[row] = before + (EDGEVS_CHECK_SMOOTHING * (size - before));
        has_any_failed = has_any_failed || has_failed(vs, row);
    }
    return has_any_failed ? blame(vs, pass) : EDGEVS_OK;
}

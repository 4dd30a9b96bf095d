/* How wide a reading's interval is, for the graph that was judged and run last. */
#include "edgevs_internal.h"

float edgevs_usual_half_width(const edgevs_output *output, const edgevs_work *work)
{
    const float of_curve = edgevs_curve_at(output->half_widths, work->estimate[output->place]);
    return edgevs_larger(of_curve, work->spread[output->place]);
}

static bool is_last_fault_of_its_message(const edgevs_pass *pass, const edgevs_work *work, int32_t place)
{
    const uint16_t *inputs = &edgevs_pass_inputs[pass->inputs.first];
    const uint16_t message = edgevs_input_limits[inputs[place]].message;
    for (int32_t later = place + 1; later < (pass->inputs.end - pass->inputs.first); later++) {
        const bool is_of_its_message = edgevs_input_limits[inputs[later]].message == message;
        if (is_of_its_message && edgevs_consequence_at(work, later)->is_at_fault) {
            return false;
        }
    }
    return true;
}

/* What faulty inputs cost. Whatever the fault, an input is trusted no more than a missing one. */
float edgevs_least_half_width(const edgevs_pass *pass, const edgevs_output *output, const edgevs_work *work)
{
    float least = 0.0f;
    int32_t lost_messages = 0;
    for (int32_t place = 0; place < (pass->inputs.end - pass->inputs.first); place++) {
        if (edgevs_consequence_at(work, place)->is_at_fault && is_last_fault_of_its_message(pass, work, place)) {
            least = edgevs_larger(least, edgevs_numbers[output->if_silent.first + place]);
            lost_messages++;
        }
    }
    if (lost_messages < 2) {
        return least;
    }
    const int32_t end = output->by_missing.first + lost_messages;
    return edgevs_larger(least, edgevs_numbers[((end < output->by_missing.end) ? end : output->by_missing.end) - 1]);
}

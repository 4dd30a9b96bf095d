/* What a sensor's value has become over a gap that was too long for its state. */
#include <math.h>

#include "edgevs_internal.h"

/* The newest in its window; NaN if the input is missing. */
static float value_at(const edgevs_work *work, int32_t place)
{
    const float *features = &work->window[place * EDGEVS_FEATURES];
    return (features[EDGEVS_FEATURES - 1] > 0.0f) ? features[EDGEVS_WINDOW_TICKS - 1] : NAN;
}

static bool are_within(edgevs_rows bands, const edgevs_work *work)
{
    bool are_all = true;
    for (int32_t row = bands.first; row < bands.end; row++) {
        const float value = value_at(work, edgevs_bands[row].place);
        are_all = are_all && (value >= edgevs_bands[row].low) && (value <= edgevs_bands[row].high);
    }
    return are_all;
}

/* Whether the inputs lie where they do when the vehicle is parked. */
bool edgevs_is_resting(const edgevs_correction *correction, const edgevs_work *work)
{
    return EDGEVS_IS_ROW(correction->parking, EDGEVS_PARKINGS) &&
           are_within(edgevs_parkings[correction->parking].before, work);
}

/* `margin` is that of the gap as a silence. */
edgevs_prediction edgevs_predict(const edgevs *vs, int32_t row, float margin)
{
    const edgevs_anchor *anchor = &vs->kept.anchors[row];
    const int32_t off = edgevs_ticks_since(vs, anchor->tick);
    edgevs_prediction prediction = {anchor->value, edgevs_hypot(anchor->half_width, margin), false};
    if (EDGEVS_IS_ROW(edgevs_corrections[row].parking, EDGEVS_PARKINGS) && anchor->was_resting) {
        const edgevs_parking *parking = &edgevs_parkings[edgevs_corrections[row].parking];
        const float input = (parking->place == EDGEVS_NONE) ? 0.0f : value_at(&vs->work, parking->place);
        if ((off >= parking->shortest) && are_within(parking->after, &vs->work) && !isnan(input)) {
            const float rest = parking->rest + (parking->gain * input);
            const float kept = 1.0f - edgevs_faded((float)off * parking->settling);
            const float of_parking = edgevs_curve_at(parking->half_widths, (float)off);
            prediction.value = rest + ((anchor->value - rest) * kept);
            prediction.half_width = edgevs_hypot(anchor->half_width * kept, of_parking);
            prediction.may_have_driven = (off < parking->ambiguous_for) && !anchor->was_off;
        }
    }
    return prediction;
}

/* In place of edgevs_history.c, which rounds its means to save memory. These are the running sums of ticks/history.py,
 * so the windows are Python's, and a saved state serves both. */
#include <math.h>
#include <string.h>

#include "serving.h"

/* Once the array is full, the sums that a window can still reach move to its start, and become small again. */
void edgevs_turn_rings(edgevs *vs)
{
    serving *const s = OWNER_OF(vs, vs);
    served_history *const history = &s->block.history;
    const int64_t columns = s->input_count;
    if (history->end + 1 >= history->rows) {
        const double *const kept = history->sums + (history->end - EDGEVS_REACH) * columns;
        const double *const newest = history->sums + history->end * columns;
        for (int64_t row = 0; row <= EDGEVS_REACH; row++)
            for (int64_t column = 0; column < columns; column++)
                history->sums[row * columns + column] = kept[row * columns + column] - newest[column];
        history->end = EDGEVS_REACH;
    }
    history->end++;
}

float edgevs_age_share(const edgevs *vs, int32_t input)
{
    const uint16_t max_age = edgevs_input_limits[input].max_age;
    return max_age == EDGEVS_ON_CHANGE ? 0.0f : (float)(vs->signals[input].age * (1.0 / (max_age + 1.0)));
}

static int64_t fewer(int64_t one, int64_t other)
{
    return one < other ? one : other;
}

/* `newest` is the input's latest sum, and those before it lie `columns` apart. */
static void take_means(const double *newest, int64_t columns, int64_t length, float *features)
{
    for (int64_t back = 0; back < EDGEVS_WINDOW_TICKS; back++) {
        const double *const sum = newest - fewer(back, length - 1) * columns;
        features[EDGEVS_WINDOW_TICKS - 1 - back] = (float)(sum[0] - sum[-columns]);
    }
    for (int32_t mean = 0; mean < EDGEVS_MEANS; mean++) {
        const int64_t ticks = fewer(edgevs_spans[mean], length);
        features[EDGEVS_WINDOW_TICKS + mean] = (float)((newest[0] - newest[-ticks * columns]) / (double)ticks);
    }
}

/* It also makes the input's window, once for all graphs. */
void edgevs_remember(edgevs *vs, int32_t input, edgevs_real value)
{
    serving *const s = OWNER_OF(vs, vs);
    const served_history *const history = &s->block.history;
    const edgevs_limits *const limits = &edgevs_input_limits[input];
    const int64_t column = s->column_of[input], columns = s->input_count;
    double *const newest = history->sums + history->end * columns + column;
    float *const features = s->windows[input];
    if (!isnan(value)) {
        history->held[column] = value < limits->low ? limits->low : value > limits->high ? limits->high : value;
        history->spares[column] = EDGEVS_COAST_TICKS;
        history->lengths[column]++;
    } else if (history->spares[column] > 0) {
        history->spares[column]--;
        history->lengths[column]++;
    } else {
        history->held[column] = 0.0;
        history->lengths[column] = 0;
    }
    newest[0] = newest[-columns] + history->held[column];
    if (isnan(value)) {
        memset(features, 0, sizeof(s->windows[input]));
        return;
    }
    take_means(newest, columns, history->lengths[column], features);
    features[EDGEVS_FEATURES - 2] = edgevs_age_share(vs, input);
    features[EDGEVS_FEATURES - 1] = 1.0f;
}

void edgevs_fill_window(const edgevs *vs, int32_t input, float *features)
{
    memcpy(features, OWNER_OF(vs, vs)->windows[input], sizeof(float) * EDGEVS_FEATURES);
}

void edgevs_bridge_gap(edgevs *vs, int32_t ticks)
{
    const serving *const s = OWNER_OF(vs, vs);
    if (ticks <= 0 || ticks > EDGEVS_COAST_TICKS) {
        for (int32_t column = 0; column < s->input_count; column++)
            s->block.history.lengths[column] = s->block.history.spares[column] = 0;
        return;
    }
    for (int32_t tick = 0; tick < ticks; tick++) {
        edgevs_turn_rings(vs);
        for (int32_t column = 0; column < s->input_count; column++)
            edgevs_remember(vs, s->inputs[column].row, EDGEVS_NAN);
    }
}

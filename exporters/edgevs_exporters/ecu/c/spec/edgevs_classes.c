/* From an estimate to a class, as serving/snapping.py of the runtime does it. */
#include "edgevs_classes.h"
#include "edgevs_rules.h"

/* The model has the classes evenly spaced. Here the first is at 0, the second at 1, and so on. */
static float place_of(float value, const float *classes, int32_t last)
{
    const float place = ((value - classes[0]) / (classes[last] - classes[0])) * (float)last;
    return (place > 0.0f) ? ((place < (float)last) ? place : (float)last) : 0.0f;
}

static int32_t least_of(int32_t one, int32_t other)
{
    return (one < other) ? one : other;
}

static int32_t most_of(int32_t one, int32_t other)
{
    return (one > other) ? one : other;
}

void edgevs_snap(const float *classes, int32_t count, uint8_t *held, edgevs_reading *reading)
{
    if (reading->status == EDGEVS_UNAVAILABLE) {
        *held = 0u;
        return;
    }
    const int32_t last = count - 1;
    const float estimate = place_of(reading->value, classes, last);
    const float low = place_of(reading->low, classes, last);
    const float high = place_of(reading->high, classes, last);
    const float rounded = estimate + 0.5f;
    const int32_t nearest = (int32_t)rounded;

    int32_t chosen = (int32_t)*held - 1;
    const float away = estimate - (float)chosen;
    if ((chosen < 0) || (chosen > last) || (away > EDGEVS_HOLDS_WITHIN) || (away < -EDGEVS_HOLDS_WITHIN)) {
        chosen = nearest;
    }
    *held = (uint8_t)chosen;
    *held += 1u;

    int32_t lowest = (int32_t)low;
    if ((float)lowest < low) {
        lowest++;
    }
    reading->value = classes[chosen];
    reading->low = classes[least_of(lowest, least_of(nearest, chosen))];
    reading->high = classes[most_of((int32_t)high, most_of(nearest, chosen))];
}

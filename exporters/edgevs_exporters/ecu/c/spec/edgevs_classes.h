/* Sensors that are classes: a gear, a mode, a flag. */
#ifndef EDGEVS_CLASSES_H
#define EDGEVS_CLASSES_H

#include "edgevs.h"

/* Makes the value and both ends of the interval one of the `count` classes, whose values are rising.
 * `held` is this sensor's memory, which starts at 0. Call it for an unavailable reading too. */
void edgevs_snap(const float *classes, int32_t count, uint8_t *held, edgevs_reading *reading);

#endif

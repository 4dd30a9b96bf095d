/* The data of the self-check, which edgevs_check_data.c fills. */
#ifndef EDGEVS_CHECK_H
#define EDGEVS_CHECK_H

#include "edgevs_internal.h"

typedef struct {
    uint32_t id;
    uint8_t tick, bus, length; /* the frames' bytes follow each other in edgevs_check_bytes */
} edgevs_check_frame;

typedef struct {
    double value;
    uint16_t input;
    uint8_t tick;
} edgevs_check_sample;

extern const edgevs_check_frame edgevs_check_frames[];
extern const uint8_t edgevs_check_bytes[];
extern const edgevs_check_sample edgevs_check_samples[];
extern const edgevs_reading edgevs_check_readings[]; /* by tick, then by sensor */
extern const float edgevs_check_tolerances[];

#endif

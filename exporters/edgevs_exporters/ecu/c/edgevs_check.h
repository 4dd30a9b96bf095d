/* The data of the self-check, which edgevs_check_data.c fills. */
#ifndef EDGEVS_CHECK_H
#define EDGEVS_CHECK_H

#include "edgevs_internal.h"

typedef struct {
    uint32_t id;
    uint8_t tick, bus, length; /* the frames' bytes follow each other in edgevs_check_bytes */
} edgevs_check_frame;

/* An input's value at a tick is start + slope * tick + swing * noise, and no part of that sum is rounded. */
typedef struct {
    edgevs_real start, slope, swing;
    uint16_t input;
    uint8_t end;      /* the tick from which it is silent */
    uint8_t parities; /* bit 0 is set if it comes at even ticks, and bit 1 if at odd ones */
} edgevs_check_course;

typedef struct {
    float value, low, high; /* 0 where there are none */
    edgevs_status status;
} edgevs_check_reading;

extern const edgevs_check_frame edgevs_check_frames[];
extern const uint8_t edgevs_check_bytes[];
extern const edgevs_check_course edgevs_check_courses[];
extern const uint8_t edgevs_check_stops[];                 /* the ticks at which readings are compared, up to the last */
extern const edgevs_check_reading edgevs_check_readings[]; /* by stop, then by sensor */
extern const float edgevs_check_tolerances[];

#endif

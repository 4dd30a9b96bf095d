/* What is remembered from frame to frame. It starts as zeros, and only the library touches it. */
#ifndef EDGEVS_BUS_MEMORY_H
#define EDGEVS_BUS_MEMORY_H

#include <stdbool.h>
#include <stdint.h>

#include "edgevs_bundle.h"

/* Of a message with a counter or a checksum. */
typedef struct {
    int64_t last_good_us;
    uint32_t count, count_before; /* one more than the counter; 0 before the first frame */
    uint32_t stalls;              /* frames in a row whose counter stood still */
    bool has_failed;              /* the last frame */
    bool has_been_good;
} edgevs_guard;

/* Of a message that is watched for a second sender. */
typedef struct {
    uint32_t window;
    uint16_t frames, reversals, detours; /* in that window */
    uint16_t count, step;                /* of the alive counter */
    uint8_t contested_windows;           /* still to come, the present one included */
} edgevs_traffic;

typedef struct {
    uint32_t raw;
    uint32_t origin; /* where its last jump began */
} edgevs_trail;

/* A multi-frame message under way. */
typedef struct {
    int64_t time_us; /* of the latest fragment or flow control */
    uint32_t stream; /* the id bits that its fragments share */
    uint32_t id;
    int32_t wait_us;
    uint16_t message, size, received;
    uint8_t bus;
    uint8_t number;      /* the first byte of the latest fragment */
    uint8_t asked;       /* of J1939: the packet that the receiver has just asked for */
    uint8_t frame_bytes; /* of every fragment but the last */
    bool is_open;
    uint8_t payload[EDGEVS_PAYLOAD_BYTES]; /* as far as inputs reach into it */
} edgevs_transfer;

typedef struct {
    edgevs_guard guards[EDGEVS_GUARDS];
    edgevs_transfer transfers[EDGEVS_TRANSFERS];
    edgevs_traffic traffic[EDGEVS_WATCHED_MESSAGES];
    edgevs_trail trails[EDGEVS_WATCHED_FIELDS];
    uint32_t rejected;
} edgevs_bus_memory;

#endif

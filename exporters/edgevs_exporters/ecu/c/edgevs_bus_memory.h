/* What is remembered from frame to frame. It starts as zeros, and only the library touches it. */
#ifndef EDGEVS_BUS_MEMORY_H
#define EDGEVS_BUS_MEMORY_H

#include <stdbool.h>
#include <stdint.h>

#include "edgevs_bundle.h"

/* What is remembered of a message with a counter or a checksum. */
typedef struct {
    int64_t last_good_us;
    int32_t count, count_before; /* one more than the counter; 0 before the first frame */
    uint32_t stalls;             /* frames in a row whose counter stood still */
    bool has_failed;             /* the last frame */
    bool has_been_good;
} edgevs_guard;

/* A multi-frame message under way. */
typedef struct {
    int64_t time_us; /* of the latest fragment */
    uint32_t stream; /* the id bits that its fragments share */
    uint32_t id;
    int32_t wait_us;
    uint16_t message, size, received;
    uint8_t bus;
    uint8_t number; /* the first byte of the latest fragment */
    bool is_open;
    uint8_t payload[EDGEVS_PAYLOAD_BYTES > 0 ? EDGEVS_PAYLOAD_BYTES : 1]; /* as far as inputs reach into it */
} edgevs_transfer;

typedef struct {
    edgevs_guard guards[EDGEVS_GUARDS > 0 ? EDGEVS_GUARDS : 1];
    edgevs_transfer transfers[EDGEVS_TRANSFERS > 0 ? EDGEVS_TRANSFERS : 1];
    uint32_t rejected;
} edgevs_bus_memory;

#endif

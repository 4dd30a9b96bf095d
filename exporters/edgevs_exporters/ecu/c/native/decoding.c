/* Live frames to samples, by the control unit's rules, for the signals that are wanted just now. Python names a signal
 * by its place among the manifest's, and a bus by its place among their buses. */
#include <math.h>
#include <string.h>

#include "edgevs_bus.h"
#include "serving.h"

typedef struct {
    decoded_samples samples;
    edgevs vs;
    int32_t column_after[DECODED_SIGNALS]; /* 0 for a signal that is not wanted */
    uint16_t wanted_messages[EDGEVS_MESSAGES];
    int32_t message_count;
    intptr_t frame; /* that is being decoded */
} decoding;

/* Choosing what is wanted, in memory that starts as zeros */

EXPORTED size_t edgevs_decoding_bytes(void)
{
    return sizeof(decoding);
}

/* `places` has the signal of each column, or -1. Gives the most samples that one frame can have. */
EXPORTED int edgevs_want_signals(decoding *d, const int32_t *places, int columns)
{
    int most_samples[DECODED_BUSES + 1] = {0}, total = 0;
    for (int32_t column = 0; column < columns; column++)
        if (places[column] >= 0)
            d->column_after[places[column]] = column + 1;
    for (uint16_t row = 0; EDGEVS_HAS_MESSAGES && row < EDGEVS_MESSAGES; row++) {
        const edgevs_message *const message = &edgevs_messages[row];
        int samples = 0;
        for (uint32_t field = message->fields.first; field < message->fields.end; field++)
            samples += d->column_after[edgevs_fields[field].input] > 0;
        if (samples > 0)
            d->wanted_messages[d->message_count++] = row;
        if (samples > most_samples[message->bus])
            most_samples[message->bus] = samples;
    }
    for (int bus = 0; bus < DECODED_BUSES; bus++) /* they may share a channel */
        total += most_samples[bus];
    return total;
}

static size_t exchange(uint8_t *block, size_t start, void *memory, size_t size, bool is_taken_up)
{
    if (block)
        memcpy(is_taken_up ? memory : block + start, is_taken_up ? block + start : memory, size);
    return start + size;
}

/* Copies what is remembered of one message into `block` or from it, unless that is NULL. Gives its length. */
EXPORTED int edgevs_exchange_message(decoding *d, int bus, uint32_t mask, uint32_t id, uint8_t *block, int is_taken_up)
{
    edgevs_bus_memory *const memory = &d->vs.bus;
    size_t size = 0;
    for (int32_t number = 0; number < d->message_count; number++) {
        const edgevs_message *const message = &edgevs_messages[d->wanted_messages[number]];
        if (message->bus != bus || message->mask != mask || message->id != id)
            continue;
        if (message->integrity != EDGEVS_NO_ROW)
            size = exchange(block, size, &memory->guards[message->integrity], sizeof(edgevs_guard), is_taken_up);
        if (message->one_sender != EDGEVS_NO_ROW) {
            const edgevs_bus_rows watched = edgevs_one_senders[message->one_sender].watched;
            const size_t of_trails = sizeof(edgevs_trail) * (size_t)(watched.end - watched.first);
            size = exchange(block, size, &memory->traffic[message->one_sender], sizeof(edgevs_traffic), is_taken_up);
            size = exchange(block, size, &memory->trails[watched.first], of_trails, is_taken_up);
        }
    }
    return (int)size;
}

/* What the control unit's files call */

void edgevs_take_value(edgevs *vs, edgevs_input input, edgevs_real value)
{
    decoding *const d = (decoding *)((uintptr_t)vs - offsetof(decoding, vs));
    decoded_samples *const samples = &d->samples;
    if (d->column_after[input] > 0) {
        samples->frames[samples->count] = d->frame;
        samples->columns[samples->count] = d->column_after[input] - 1;
        samples->values[samples->count++] = value;
    }
}

void edgevs_drop_signal(edgevs *vs, edgevs_input input)
{
    edgevs_take_value(vs, input, NAN);
}

/* A batch */

static uint8_t why_rejected(const edgevs *vs, const edgevs_message *message, const uint8_t *data, size_t length)
{
    if (message->integrity != EDGEVS_NO_ROW) {
        const edgevs_integrity *const rule = &edgevs_integrities[message->integrity];
        if (rule->checksum != EDGEVS_NO_ROW &&
            !has_right_checksum(&edgevs_checksums[rule->checksum], rule->counter, data, length))
            return FAILED_CHECKSUM;
    }
    const uint16_t row = message->one_sender;
    const bool is_watched = row != EDGEVS_NO_ROW && length >= edgevs_one_senders[row].bytes_needed;
    return is_watched && vs->bus.traffic[row].contested_windows > 0 ? FAILED_SENDERS : FAILED_COUNTER;
}

/* The first wanted message of this bus that fits is the frame's. */
static void take_frame(decoding *d, int bus, uint32_t id, const uint8_t *data, size_t length)
{
    for (int32_t number = 0; number < d->message_count; number++) {
        const edgevs_message *const message = &edgevs_messages[d->wanted_messages[number]];
        if ((id & message->mask) == message->id && message->bus == bus) {
            const uint32_t rejected = d->vs.bus.rejected;
            edgevs_decode(&d->vs, d->wanted_messages[number], data, length);
            if (d->vs.bus.rejected != rejected)
                d->samples.failures[d->frame] = why_rejected(&d->vs, message, data, length);
            return;
        }
    }
}

/* The arrays are those of Python's Frames, with `width` bytes of data a frame. `channel_of` has each bus's place among
 * the frames' channels, or -1. Gives whether a frame was rejected. */
EXPORTED int edgevs_decode_frames(decoding *d, const int64_t *times, const uint8_t *channels, const uint32_t *ids,
                                  const uint8_t *lengths, const uint8_t *data, int count, int width,
                                  const int32_t *channel_of)
{
    d->samples.count = d->vs.bus.rejected = 0;
    for (d->frame = 0; d->frame < count; d->frame++) {
        const size_t length = lengths[d->frame] < width ? lengths[d->frame] : (size_t)width;
        d->vs.clock.told_us = times[d->frame];
        d->samples.failures[d->frame] = 0;
        for (int bus = 0; bus < DECODED_BUSES && length > 0; bus++)
            if (channel_of[bus] == channels[d->frame])
                take_frame(d, bus, ids[d->frame], data + d->frame * width, length);
    }
    return d->vs.bus.rejected > 0;
}

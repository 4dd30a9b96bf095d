/* Puts multi-frame messages together by listening: ISO-TP, NMEA 2000 fast packets and J1939's transport protocol.
 * A lost, late or repeated fragment drops its message. */
#include "edgevs_bus.h"

enum { ISOTP_SINGLE, ISOTP_FIRST, ISOTP_CONSECUTIVE, ISOTP_FLOW_CONTROL }; /* the high half of the first byte */

#define ISOTP_COUNTER 0x0Fu /* the bits of a fragment's first byte that count */
#define FAST_PACKET_COUNTER 0x1Fu
#define J1939_COUNTER 0xFFu
#define WITHOUT_PRIORITY 0x03FFFFFFu
#define FIRST_BROADCAST_FORMAT 240

static edgevs_transfer *find_transfer(edgevs *vs, int bus, uint32_t stream)
{
    for (int slot = 0; slot < EDGEVS_TRANSFERS; slot++) {
        edgevs_transfer *transfer = &vs->bus.transfers[slot];
        if (transfer->is_open && transfer->bus == bus && transfer->stream == stream)
            return transfer;
    }
    return NULL;
}

static void lose(edgevs *vs, edgevs_transfer *transfer)
{
    if (transfer && transfer->is_open) {
        transfer->is_open = false;
        vs->bus.rejected++;
    }
}

/* A free slot, or else the one that has waited longest. */
static edgevs_transfer *make_room(edgevs *vs)
{
    edgevs_transfer *oldest = &vs->bus.transfers[0];
    for (int slot = 0; slot < EDGEVS_TRANSFERS; slot++) {
        if (!vs->bus.transfers[slot].is_open)
            return &vs->bus.transfers[slot];
        if (vs->bus.transfers[slot].time_us < oldest->time_us)
            oldest = &vs->bus.transfers[slot];
    }
    lose(vs, oldest);
    return oldest;
}

/* Ends what was under way on this stream. NULL if the new message is not wanted or its first fragment is unsound. */
static edgevs_transfer *begin(edgevs *vs, int bus, uint32_t stream, int message, bool is_sound)
{
    lose(vs, find_transfer(vs, bus, stream));
    if (message == EDGEVS_NONE)
        return NULL;
    if (!is_sound) {
        vs->bus.rejected++;
        return NULL;
    }
    edgevs_transfer *transfer = make_room(vs);
    transfer->is_open = true;
    transfer->bus = (uint8_t)bus;
    transfer->stream = stream;
    transfer->message = (uint16_t)message;
    transfer->received = 0;
    return transfer;
}

/* Takes a fragment's bytes, and decodes the message once it is whole. */
static void append(edgevs *vs, edgevs_transfer *transfer, uint8_t number, const uint8_t *bytes, size_t count)
{
    const size_t room = sizeof transfer->payload;
    transfer->time_us = vs->clock.told_us;
    transfer->number = number;
    for (size_t index = 0; index < count && transfer->received < transfer->size; index++) {
        if (transfer->received < room)
            transfer->payload[transfer->received] = bytes[index];
        transfer->received++;
    }
    if (transfer->received == transfer->size) {
        transfer->is_open = false;
        edgevs_decode(vs, transfer->message, transfer->payload, transfer->size < room ? transfer->size : room);
    }
}

static void extend(edgevs *vs, edgevs_transfer *transfer, unsigned counter, const uint8_t *data, size_t length)
{
    if (!transfer)
        return;
    unsigned expected = (transfer->number & ~counter) | ((transfer->number + 1u) & counter);
    int64_t waited_us = vs->clock.told_us - transfer->time_us;
    bool is_late = waited_us > transfer->wait_us || waited_us < -transfer->wait_us;
    bool is_cut = length < 8 && transfer->received + length - 1 < transfer->size;
    if (data[0] != expected || is_late || is_cut)
        lose(vs, transfer);
    else
        append(vs, transfer, data[0], data + 1, length - 1);
}

/* The first `count` bytes, or all if there are fewer; the rest is padding. */
static void decode_at_most(edgevs *vs, int message, const uint8_t *data, size_t length, size_t count)
{
    edgevs_decode(vs, message, data, length < count ? length : count);
}

/* A joined reply begins with the low byte of its length, so that it is laid out like a single frame. */
void edgevs_take_isotp(edgevs *vs, int message, uint32_t id, const uint8_t *data, size_t length)
{
    const int bus = edgevs_messages[message].bus, kind = data[0] >> 4;
    if (data[0] >= 1 && data[0] <= 7) {
        decode_at_most(vs, message, data, length, 1u + data[0]);
    } else if (data[0] == 0 && length > 8) { /* CAN FD gives the length a byte of its own */
        decode_at_most(vs, message, data + 1, length - 1, 1u + data[1]);
    } else if (kind == ISOTP_FIRST) {
        unsigned size = length >= 8 ? (data[0] & 0x0Fu) << 8 | data[1] : 0;
        edgevs_transfer *transfer = begin(vs, bus, id, message, size >= 8);
        if (transfer) {
            transfer->size = (uint16_t)(1 + size);
            transfer->wait_us = EDGEVS_ISOTP_WAIT_US;
            append(vs, transfer, ISOTP_CONSECUTIVE << 4, data + 1, length - 1);
        }
    } else if (kind != ISOTP_FLOW_CONTROL) {
        extend(vs, find_transfer(vs, bus, id), ISOTP_COUNTER, data, length);
    }
}

void edgevs_take_fast_packet(edgevs *vs, int message, uint32_t id, const uint8_t *data, size_t length)
{
    const int bus = edgevs_messages[message].bus;
    const uint32_t stream = id & WITHOUT_PRIORITY;
    if (length > 8) { /* a logger has joined it */
        edgevs_decode(vs, message, data, length);
    } else if (data[0] & FAST_PACKET_COUNTER) {
        extend(vs, find_transfer(vs, bus, stream), FAST_PACKET_COUNTER, data, length);
    } else {
        unsigned size = length > 1 ? data[1] : 0;
        bool is_sound = size > 0 && size <= EDGEVS_FAST_PACKET_BYTES && (length == 8 || length >= 2 + size);
        edgevs_transfer *transfer = begin(vs, bus, stream, message, is_sound);
        if (transfer) {
            transfer->size = (uint16_t)size;
            transfer->wait_us = EDGEVS_FAST_PACKET_WAIT_US;
            append(vs, transfer, data[0], data + 2, length - 2);
        }
    }
}

/* The id, at priority 0, that the message named in an announcement would have in a frame of its own. */
uint32_t edgevs_announced_id(uint32_t id, const uint8_t *data)
{
    uint32_t pgn = data[5] | (uint32_t)data[6] << 8 | (uint32_t)(data[7] & 3) << 16;
    uint32_t announced = EDGEVS_EXTENDED | pgn << 8 | (id & EDGEVS_J1939_SENDER);
    if (data[6] >= FIRST_BROADCAST_FORMAT)
        return announced;
    return (announced & ~EDGEVS_J1939_DESTINATION) | (id & EDGEVS_J1939_DESTINATION);
}

static void take_announcement(edgevs *vs, int bus, uint32_t stream, uint32_t announced, const uint8_t *data)
{
    edgevs_transfer *transfer = find_transfer(vs, bus, stream);
    if (data[0] == EDGEVS_J1939_ABORT && transfer && transfer->id == announced)
        lose(vs, transfer);
    if (data[0] != EDGEVS_J1939_BROADCAST && data[0] != EDGEVS_J1939_REQUEST_TO_SEND)
        return;
    int message = edgevs_find_message(bus, announced);
    if (message != EDGEVS_NONE && edgevs_messages[message].transport != EDGEVS_J1939)
        message = EDGEVS_NONE;
    unsigned size = data[1] | (unsigned)data[2] << 8;
    transfer = begin(vs, bus, stream, message, size > 0 && size <= EDGEVS_J1939_BYTES && data[3] == (size + 6) / 7);
    if (transfer) {
        transfer->id = announced;
        transfer->size = (uint16_t)size;
        transfer->wait_us = data[0] == EDGEVS_J1939_BROADCAST ? EDGEVS_BROADCAST_WAIT_US : EDGEVS_CONNECTION_WAIT_US;
        append(vs, transfer, 0, data, 0);
    }
}

void edgevs_take_j1939(edgevs *vs, int bus, uint32_t id, const uint8_t *data, size_t length)
{
    const uint32_t format = id & EDGEVS_J1939_FORMAT;
    const uint32_t stream = EDGEVS_J1939_PACKET | (id & (EDGEVS_J1939_DESTINATION | EDGEVS_J1939_SENDER));
    if (format == EDGEVS_J1939_PACKET)
        extend(vs, find_transfer(vs, bus, stream), J1939_COUNTER, data, length);
    else if (format == EDGEVS_J1939_ANNOUNCEMENT && length >= 8)
        take_announcement(vs, bus, stream, edgevs_announced_id(id, data), data);
}

/* Puts multi-frame messages together by listening: ISO-TP, NMEA 2000 fast packets and J1939's transport protocol.
 * A lost, late, cut or repeated fragment drops its message. */
#include "edgevs_bus.h"

#define ISOTP_FIRST 1u /* the high half of the first byte */
#define ISOTP_CONSECUTIVE 2u
#define ISOTP_FLOW_CONTROL 3u
#define ISOTP_COUNTER 0x0Fu /* the bits of a fragment's first byte that count */
#define FAST_PACKET_COUNTER 0x1Fu
#define J1939_COUNTER 0xFFu
#define WITHOUT_PRIORITY 0x03FFFFFFu
#define FIRST_BROADCAST_FORMAT 240u
#define J1939_NODES (EDGEVS_J1939_DESTINATION | EDGEVS_J1939_SENDER)

static edgevs_transfer *find_transfer(edgevs *vs, uint8_t bus, uint32_t stream)
{
    for (uint32_t slot = 0u; slot < (uint32_t)EDGEVS_TRANSFERS; slot++) {
        edgevs_transfer *transfer = &vs->bus.transfers[slot];
        if (transfer->is_open && (transfer->bus == bus) && (transfer->stream == stream)) {
            return transfer;
        }
    }
    return NULL;
}

static void lose(edgevs *vs, edgevs_transfer *transfer)
{
    if (transfer != NULL) {
        transfer->is_open = false;
        vs->bus.rejected++;
    }
}

/* A free slot, or else the one that has waited longest. */
static edgevs_transfer *make_room(edgevs *vs)
{
    edgevs_transfer *oldest = &vs->bus.transfers[0];
    for (uint32_t slot = 0u; slot < (uint32_t)EDGEVS_TRANSFERS; slot++) {
        edgevs_transfer *transfer = &vs->bus.transfers[slot];
        if (!transfer->is_open) {
            return transfer;
        }
        if (transfer->time_us < oldest->time_us) {
            oldest = transfer;
        }
    }
    lose(vs, oldest);
    return oldest;
}

/* Ends what was under way on this stream. NULL if the new message is not wanted, or if its size is 0 since its first
 * fragment is unsound. */
static edgevs_transfer *begin(edgevs *vs, uint8_t bus, uint32_t stream, uint16_t message, uint32_t size)
{
    lose(vs, find_transfer(vs, bus, stream));
    if (message == EDGEVS_NO_ROW) {
        return NULL;
    }
    if (size == 0u) {
        vs->bus.rejected++;
        return NULL;
    }
    edgevs_transfer *transfer = make_room(vs);
    transfer->is_open = true;
    transfer->bus = bus;
    transfer->stream = stream;
    transfer->id = stream;
    transfer->message = message;
    transfer->size = (uint16_t)size;
    transfer->received = 0u;
    transfer->frame_bytes = 8u;
    return transfer;
}

/* Puts a fragment's bytes at `place`, and decodes the message once it is whole. */
static void store(edgevs *vs, edgevs_transfer *transfer, size_t place, const uint8_t *bytes, size_t count)
{
    const size_t room = sizeof transfer->payload;
    const size_t size = transfer->size;
    const size_t end = ((place + count) < size) ? (place + count) : size;
    for (size_t index = place; (index < end) && (index < room); index++) {
        transfer->payload[index] = bytes[index - place];
    }
    transfer->time_us = vs->clock.told_us;
    transfer->asked = 0u;
    if (end > transfer->received) {
        transfer->received = (uint16_t)end;
    }
    if (end == size) {
        transfer->is_open = false;
        edgevs_decode(vs, transfer->message, transfer->payload, (size < room) ? size : room);
    }
}

static bool is_late(const edgevs *vs, const edgevs_transfer *transfer)
{
    const int64_t waited_us = vs->clock.told_us - transfer->time_us;
    return (waited_us > transfer->wait_us) || (waited_us < -transfer->wait_us);
}

static void extend(edgevs *vs, uint32_t stream, uint32_t counter, const edgevs_received *frame)
{
    edgevs_transfer *transfer = find_transfer(vs, frame->bus, stream);
    if (transfer == NULL) {
        return;
    }
    const uint32_t number = frame->data[0];
    const uint32_t latest = transfer->number;
    bool is_in_turn = number == ((latest & ~counter) | ((latest + 1u) & counter));
    size_t place = transfer->received;
    if (counter == J1939_COUNTER) { /* it numbers all its packets, and the receiver may ask for some again */
        place = 7u * ((size_t)number - 1u);
        is_in_turn = (is_in_turn || (number == transfer->asked)) && (number > 0u) && (place <= transfer->received);
    }
    const bool is_last = (place + frame->length - 1u) >= transfer->size;
    const bool is_whole = is_last || (frame->length == transfer->frame_bytes);
    if (!is_late(vs, transfer) && is_in_turn && is_whole) {
        transfer->number = frame->data[0];
        store(vs, transfer, place, &frame->data[1], frame->length - 1u);
    } else {
        lose(vs, transfer);
    }
}

static void restart_timer(edgevs *vs, edgevs_transfer *transfer)
{
    if (transfer != NULL) {
        if (is_late(vs, transfer)) {
            lose(vs, transfer);
        }
        transfer->time_us = vs->clock.told_us;
    }
}

/* With the sender and the destination exchanged. */
static uint32_t reversed_id(uint32_t id)
{
    const uint32_t nodes = J1939_NODES;
    return (id & ~nodes) | ((id & EDGEVS_J1939_SENDER) << 8u) | ((id & EDGEVS_J1939_DESTINATION) >> 8u);
}

/* A single frame begins with its length, and the rest is padding. */
static void decode_single(edgevs *vs, uint16_t message, const uint8_t *data, size_t length)
{
    const size_t stated = (size_t)data[0] + 1u;
    edgevs_decode(vs, message, data, (length < stated) ? length : stated);
}

/* A joined reply begins with the low byte of its length, so that it is laid out like a single frame. */
void edgevs_take_isotp(edgevs *vs, const edgevs_received *frame)
{
    const uint8_t *data = frame->data;
    const uint32_t kind = (uint32_t)data[0] >> 4u;
    if ((data[0] >= 1u) && (data[0] <= 7u)) {
        decode_single(vs, frame->message, data, frame->length);
    } else if ((data[0] == 0u) && (frame->length > 8u)) { /* CAN FD gives the length a byte of its own */
        decode_single(vs, frame->message, &data[1], frame->length - 1u);
    } else if (kind == ISOTP_FIRST) {
        const uint32_t size = (frame->length >= 8u) ? ((((uint32_t)data[0] & 0x0Fu) << 8u) | data[1]) : 0u;
        edgevs_transfer *transfer = begin(vs, frame->bus, frame->id, frame->message, (size >= 8u) ? (size + 1u) : 0u);
        if (transfer != NULL) {
            transfer->wait_us = EDGEVS_ISOTP_WAIT_US;
            transfer->frame_bytes = (uint8_t)frame->length;
            transfer->number = ISOTP_CONSECUTIVE << 4u;
            store(vs, transfer, 0u, &data[1], frame->length - 1u);
        }
    } else {
        if (kind != ISOTP_FLOW_CONTROL) {
            extend(vs, frame->id, ISOTP_COUNTER, frame);
        }
    }
}

/* The receiver of an ISO-TP message answers on an id of its own. */
void edgevs_take_flow_control(edgevs *vs, const edgevs_received *frame)
{
    const uint32_t id = frame->id;
    const bool is_short = (id >= EDGEVS_ISOTP_FIRST_SHORT_ID) && (id < EDGEVS_ISOTP_END_OF_SHORT_IDS);
    const bool has_known_peer = is_short || ((id & EDGEVS_J1939_FORMAT) == EDGEVS_ISOTP_LONG_IDS);
    if (has_known_peer && ((frame->data[0] == EDGEVS_ISOTP_GO_ON) || (frame->data[0] == EDGEVS_ISOTP_WAIT))) {
        restart_timer(vs, find_transfer(vs, frame->bus, is_short ? (id ^ EDGEVS_ISOTP_SHORT_PEER) : reversed_id(id)));
    }
}

void edgevs_take_fast_packet(edgevs *vs, const edgevs_received *frame)
{
    const uint8_t *data = frame->data;
    const size_t length = frame->length;
    const uint32_t stream = frame->id & WITHOUT_PRIORITY;
    if (length > 8u) { /* a logger has joined it */
        edgevs_decode(vs, frame->message, data, length);
    } else if ((data[0] & FAST_PACKET_COUNTER) != 0u) {
        extend(vs, stream, FAST_PACKET_COUNTER, frame);
    } else {
        const uint32_t size = (length > 1u) ? data[1] : 0u;
        const bool is_sound = (size <= EDGEVS_FAST_PACKET_BYTES) && ((length == 8u) || (length >= ((size_t)size + 2u)));
        edgevs_transfer *transfer = begin(vs, frame->bus, stream, frame->message, is_sound ? size : 0u);
        if (transfer != NULL) {
            transfer->wait_us = EDGEVS_FAST_PACKET_WAIT_US;
            transfer->number = data[0];
            store(vs, transfer, 0u, &data[2], length - 2u);
        }
    }
}

/* The id, at priority 0, that the message named in an announcement would have in a frame of its own. */
uint32_t edgevs_announced_id(uint32_t id, const uint8_t *data)
{
    const uint32_t pgn = data[5] | ((uint32_t)data[6] << 8u) | (((uint32_t)data[7] & 3u) << 16u);
    const uint32_t announced = EDGEVS_EXTENDED | (pgn << 8u) | (id & EDGEVS_J1939_SENDER);
    if (data[6] >= FIRST_BROADCAST_FORMAT) {
        return announced;
    }
    return (announced & ~(uint32_t)EDGEVS_J1939_DESTINATION) | (id & EDGEVS_J1939_DESTINATION);
}

static uint32_t j1939_stream(uint32_t id)
{
    return EDGEVS_J1939_PACKET | (id & J1939_NODES);
}

static void take_announcement(edgevs *vs, const edgevs_received *frame)
{
    const uint8_t *data = frame->data;
    const uint32_t announced = edgevs_announced_id(frame->id, data);
    const uint32_t size = data[1] | ((uint32_t)data[2] << 8u);
    const bool is_sound = (size <= EDGEVS_J1939_BYTES) && (data[3] == ((size + 6u) / 7u));
    uint16_t message = edgevs_find_message(frame->bus, announced);
    if ((message != EDGEVS_NO_ROW) && (edgevs_messages[message].transport != EDGEVS_J1939)) {
        message = EDGEVS_NO_ROW;
    }
    edgevs_transfer *transfer = begin(vs, frame->bus, j1939_stream(frame->id), message, is_sound ? size : 0u);
    if (transfer != NULL) {
        transfer->id = announced;
        transfer->wait_us = (data[0] == EDGEVS_J1939_BROADCAST) ? EDGEVS_BROADCAST_WAIT_US : EDGEVS_CONNECTION_WAIT_US;
        transfer->number = 0u;
        store(vs, transfer, 0u, data, 0u);
    }
}

/* An abort, or the receiver's word on which packets may come. It holds the sender up by asking for none. */
static void take_control(edgevs *vs, uint32_t senders_id, const edgevs_received *frame)
{
    const uint8_t *data = frame->data;
    const uint32_t announced = edgevs_announced_id(senders_id, data);
    edgevs_transfer *transfer = find_transfer(vs, frame->bus, j1939_stream(senders_id));
    if ((transfer == NULL) || (transfer->id != announced)) {
        return;
    }
    if (data[0] == EDGEVS_J1939_ABORT) {
        lose(vs, transfer);
    } else {
        restart_timer(vs, transfer);
        transfer->asked = (data[1] != 0u) ? data[2] : 0u;
    }
}

void edgevs_take_j1939(edgevs *vs, const edgevs_received *frame)
{
    const uint32_t format = frame->id & EDGEVS_J1939_FORMAT;
    const uint32_t control = frame->data[0];
    if (format == EDGEVS_J1939_PACKET) {
        extend(vs, j1939_stream(frame->id), J1939_COUNTER, frame);
    }
    if ((format != EDGEVS_J1939_ANNOUNCEMENT) || (frame->length < 8u)) {
        return;
    }
    if ((control == EDGEVS_J1939_CLEAR_TO_SEND) || (control == EDGEVS_J1939_ABORT)) {
        take_control(vs, reversed_id(frame->id), frame);
    }
    if (control == EDGEVS_J1939_ABORT) { /* either side may */
        take_control(vs, frame->id, frame);
    }
    if ((control == EDGEVS_J1939_BROADCAST) || (control == EDGEVS_J1939_REQUEST_TO_SEND)) {
        take_announcement(vs, frame);
    }
}

/* Hands each frame to what makes messages of it. */
#include "edgevs_bus.h"

#define SHORT_HEADER 4u /* bytes: three of the id, and one of the length */
#define LONG_HEADER 8u  /* four of each */

/* An AUTOSAR container holds PDUs one behind the other, until a header of zeros. Each is decoded with its header, whose
 * id is a multiplexer. A length that fits a frame has one byte that is not zero, so their sum is right in either order. */
static void take_container(edgevs *vs, const edgevs_received *frame, size_t header)
{
    const size_t id_bytes = (header == SHORT_HEADER) ? (size_t)3u : (size_t)4u;
    size_t start = 0u;
    while ((start + header) <= frame->length) {
        const uint8_t *pdu = &frame->data[start];
        const size_t left = frame->length - start;
        size_t size = header;
        bool has_id = false;
        for (size_t byte = 0u; byte < header; byte++) {
            if (byte < id_bytes) {
                has_id = has_id || (pdu[byte] != 0u);
            } else {
                size += pdu[byte];
            }
        }
        if (!has_id) {
            break;
        }
        edgevs_decode(vs, frame->message, pdu, (size < left) ? size : left);
        start += size;
    }
}

void edgevs_put_frame(edgevs *vs, edgevs_bus bus, uint32_t id, const uint8_t *data, size_t length)
{
    if ((length == 0u) || ((uint32_t)bus >= (uint32_t)EDGEVS_BUSES)) {
        return;
    }
    const edgevs_received frame = {data, length, id, edgevs_find_message((uint8_t)bus, id), (uint8_t)bus};
    const bool is_wanted = frame.message != EDGEVS_NO_ROW;
    const edgevs_transport transport = is_wanted ? edgevs_messages[frame.message].transport : EDGEVS_ONE_FRAME;
    if (EDGEVS_HAS_ISOTP) {
        edgevs_take_flow_control(vs, &frame);
    }
    if (EDGEVS_HAS_ISOTP && (transport == EDGEVS_ISOTP)) {
        edgevs_take_isotp(vs, &frame);
    } else if (EDGEVS_HAS_FAST_PACKETS && (transport == EDGEVS_FAST_PACKET)) {
        edgevs_take_fast_packet(vs, &frame);
    } else if (EDGEVS_HAS_CONTAINERS && (transport >= EDGEVS_CONTAINER)) {
        take_container(vs, &frame, (transport == EDGEVS_CONTAINER) ? SHORT_HEADER : LONG_HEADER);
    } else {
        if (is_wanted) {
            edgevs_decode(vs, frame.message, data, length);
        }
        if (EDGEVS_HAS_J1939) {
            edgevs_take_j1939(vs, &frame);
        }
    }
}

uint32_t edgevs_rejected_frames(const edgevs *vs)
{
    return vs->bus.rejected;
}

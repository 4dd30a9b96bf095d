/* Bit fields of a message. */
#include "edgevs_bus.h"

bool edgevs_bits_fit(edgevs_bits bits, size_t length)
{
    return (((size_t)bits.first + bits.length + 7u) / 8u) <= length;
}

edgevs_raw edgevs_read_bits(edgevs_bits bits, const uint8_t *data)
{
    edgevs_raw raw = 0u;
    uint32_t done = 0u;
    while (done < bits.length) {
        const uint32_t byte = data[(bits.first + done) / 8u];
        const uint32_t skipped = (bits.first + done) % 8u;
        const uint32_t left = bits.length - done;
        const uint32_t taken = (left < (8u - skipped)) ? left : (8u - skipped);
        const uint32_t mask = ((uint32_t)1u << taken) - 1u;
        const uint32_t piece = (byte >> (bits.is_big_endian ? (8u - skipped - taken) : skipped)) & mask;
        if (bits.is_big_endian) {
            raw = (raw << taken) | piece;
        } else {
            raw |= (edgevs_raw)piece << done;
        }
        done += taken;
    }
    return raw;
}

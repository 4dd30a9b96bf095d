/* Frames to the values of inputs. */
#include <math.h>

#include "edgevs_bus.h"

int edgevs_find_message(int bus, uint32_t id)
{
    for (int row = 0; row < EDGEVS_MESSAGES; row++) {
        const edgevs_message *message = &edgevs_messages[row];
        if ((id & message->mask) == message->id && bus == message->bus)
            return row;
    }
    return EDGEVS_NONE;
}

bool edgevs_bits_fit(edgevs_bits bits, size_t length)
{
    return ((size_t)bits.first + bits.length + 7) / 8 <= length;
}

uint64_t edgevs_read_bits(edgevs_bits bits, const uint8_t *data)
{
    uint64_t raw = 0;
    unsigned done = 0;
    while (done < bits.length) {
        unsigned byte = data[(bits.first + done) / 8];
        unsigned skipped = (bits.first + done) % 8;
        unsigned taken = bits.length - done < 8 - skipped ? bits.length - done : 8 - skipped;
        unsigned mask = (1u << taken) - 1;
        if (bits.is_big_endian)
            raw = raw << taken | (byte >> (8 - skipped - taken) & mask);
        else
            raw |= (uint64_t)(byte >> skipped & mask) << done;
        done += taken;
    }
    return raw;
}

static bool is_among(uint64_t raw, edgevs_rows ranges)
{
    for (int32_t row = ranges.first; row < ranges.end; row++) {
        if (edgevs_raw_ranges[row].first <= raw && raw <= edgevs_raw_ranges[row].last)
            return true;
    }
    return false;
}

static bool is_in_frame(const edgevs_field *field, const uint8_t *data, size_t length)
{
    for (int32_t row = field->pages.first; row < field->pages.end; row++) {
        const edgevs_page *page = &edgevs_pages[row];
        if (!edgevs_bits_fit(page->selector, length) || !is_among(edgevs_read_bits(page->selector, data), page->values))
            return false;
    }
    return edgevs_bits_fit(field->bits, length);
}

/* An IEEE 754 number of any width. An infinity is as useless as a NaN, and comes out as one. */
static double float_of(uint64_t raw, int exponent_bits, int fraction_bits)
{
    const uint64_t one = (uint64_t)1 << fraction_bits;
    const int largest = (1 << exponent_bits) - 1, bias = largest / 2;
    int exponent = (int)(raw >> fraction_bits & (uint64_t)largest);
    uint64_t digits = raw & (one - 1);
    if (exponent == largest)
        return EDGEVS_NAN;
    if (exponent == 0)
        exponent = 1;
    else
        digits |= one;
    double size = ldexp((double)digits, exponent - bias - fraction_bits);
    return raw >> (exponent_bits + fraction_bits) ? -size : size;
}

static double number_of(const edgevs_field *field, uint64_t raw)
{
    const uint64_t sign = (uint64_t)1 << (field->bits.length - 1);
    switch (field->kind) {
    case EDGEVS_SIGNED:
        return raw & sign ? -(double)(sign - (raw ^ sign)) : (double)raw;
    case EDGEVS_FLOAT16:
        return float_of(raw, 5, 10);
    case EDGEVS_FLOAT32:
        return float_of(raw, 8, 23);
    case EDGEVS_FLOAT64:
        return float_of(raw, 11, 52);
    default:
        return (double)raw;
    }
}

static void decode_field(edgevs *vs, const edgevs_field *field, const uint8_t *data)
{
    uint64_t raw = edgevs_read_bits(field->bits, data);
    volatile double scaled = number_of(field, raw) * field->scale; /* rounded here, and not fused with the sum */
    double value = scaled + field->offset;
    if (isfinite(value) && !is_among(raw, field->invalid))
        edgevs_put_signal(vs, (edgevs_input)field->input, value);
    else
        edgevs_drop_signal(vs, (edgevs_input)field->input);
}

/* A whole message, of one frame or of several. */
void edgevs_decode(edgevs *vs, int row, const uint8_t *data, size_t length)
{
    const edgevs_message *message = &edgevs_messages[row];
    edgevs_verdict verdict = EDGEVS_SOUND;
    if (message->integrity != EDGEVS_NONE)
        verdict = edgevs_check_integrity(vs, message->integrity, data, length);
    for (int32_t index = message->fields.first; index < message->fields.end; index++) {
        const edgevs_field *field = &edgevs_fields[index];
        if (verdict == EDGEVS_GIVEN_UP)
            edgevs_drop_signal(vs, (edgevs_input)field->input);
        else if (verdict == EDGEVS_SOUND && is_in_frame(field, data, length))
            decode_field(vs, field, data);
    }
}

void edgevs_put_frame(edgevs *vs, edgevs_bus bus, uint32_t id, const uint8_t *data, size_t length)
{
    if (length == 0)
        return;
    int row = edgevs_find_message((int)bus, id);
    int transport = row == EDGEVS_NONE ? EDGEVS_ONE_FRAME : edgevs_messages[row].transport;
    if (EDGEVS_TRANSFERS > 0 && transport == EDGEVS_ISOTP) {
        edgevs_take_isotp(vs, row, id, data, length);
    } else if (EDGEVS_TRANSFERS > 0 && transport == EDGEVS_FAST_PACKET) {
        edgevs_take_fast_packet(vs, row, id, data, length);
    } else {
        if (row != EDGEVS_NONE)
            edgevs_decode(vs, row, data, length);
        if (EDGEVS_TRANSFERS > 0)
            edgevs_take_j1939(vs, (int)bus, id, data, length);
    }
}

uint32_t edgevs_rejected_frames(const edgevs *vs)
{
    return vs->bus.rejected;
}

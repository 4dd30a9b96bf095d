/* A whole message to the values of inputs. */
#include <float.h>

#include "edgevs_bus.h"

#if EDGEVS_NEEDS_DOUBLE
#define LARGEST_REAL DBL_MAX
#else
#define LARGEST_REAL FLT_MAX
#endif

uint16_t edgevs_find_message(uint8_t bus, uint32_t id)
{
    for (uint16_t row = 0u; EDGEVS_HAS_MESSAGES && (row < (uint16_t)EDGEVS_MESSAGES); row++) {
        const edgevs_message *message = &edgevs_messages[row];
        if (((id & message->mask) == message->id) && (bus == message->bus)) {
            return row;
        }
    }
    return EDGEVS_NO_ROW;
}

static bool is_among(edgevs_raw raw, edgevs_bus_rows ranges)
{
    for (uint32_t row = ranges.first; EDGEVS_HAS_RAW_RANGES && (row < ranges.end); row++) {
        if ((edgevs_raw_ranges[row].first <= raw) && (raw <= edgevs_raw_ranges[row].last)) {
            return true;
        }
    }
    return false;
}

static bool is_in_frame(const edgevs_field *field, const uint8_t *data, size_t length)
{
    for (uint32_t row = field->pages.first; EDGEVS_HAS_PAGES && (row < field->pages.end); row++) {
        const edgevs_page *page = &edgevs_pages[row];
        if (!edgevs_bits_fit(page->selector, length)) {
            return false;
        }
        if (!is_among(edgevs_read_bits(page->selector, data), page->values)) {
            return false;
        }
    }
    return edgevs_bits_fit(field->bits, length);
}

/* Exact in its steps, as long as the result is within the range of the type. */
static edgevs_real times_power_of_two(edgevs_real number, int32_t exponent)
{
    edgevs_real result = number;
    int32_t left = exponent;
    while (left != 0) {
        const uint32_t size = (left < 0) ? (uint32_t)-left : (uint32_t)left;
        const uint32_t step = (size < 31u) ? size : 31u;
        const uint32_t factor = (uint32_t)1u << step;
        if (left < 0) {
            result /= (edgevs_real)factor;
            left += (int32_t)step;
        } else {
            result *= (edgevs_real)factor;
            left -= (int32_t)step;
        }
    }
    return result;
}

/* An IEEE 754 number of any width. False for NaN and the infinities. */
static bool read_float(const edgevs_field *field, edgevs_raw raw, edgevs_real *number)
{
    const uint32_t length = field->bits.length;
    const uint32_t exponent_bits = 5u + (3u * (length / 32u)); /* 5, 8 and 11 for 16, 32 and 64 bits */
    const uint32_t sign_place = length - 1u;
    const uint32_t fraction_bits = sign_place - exponent_bits;
    const uint32_t largest = ((uint32_t)1u << exponent_bits) - 1u;
    const uint32_t exponent = (uint32_t)(raw >> fraction_bits) & largest;
    const uint32_t bias = (largest / 2u) + fraction_bits;
    const edgevs_raw one = (edgevs_raw)1u << fraction_bits;
    const edgevs_raw digits = (raw & (one - 1u)) | ((exponent == 0u) ? 0u : one);
    const int32_t power = ((exponent == 0u) ? 1 : (int32_t)exponent) - (int32_t)bias;
    const edgevs_real size = times_power_of_two((edgevs_real)digits, power);
    *number = ((raw >> sign_place) != 0u) ? -size : size;
    return exponent != largest;
}

static edgevs_real read_integer(const edgevs_field *field, edgevs_raw raw)
{
    const edgevs_raw sign_bit = (edgevs_raw)1u << (field->bits.length - 1u);
    const edgevs_raw in_order = (field->kind == EDGEVS_SIGNED) ? (raw ^ sign_bit) : raw;
    const bool is_negative = in_order < field->zero;
    const edgevs_raw size = is_negative ? (field->zero - in_order) : (in_order - field->zero);
    return is_negative ? -(edgevs_real)size : (edgevs_real)size;
}

static void decode_field(edgevs *vs, const edgevs_field *field, const uint8_t *data)
{
    const edgevs_raw raw = edgevs_read_bits(field->bits, data);
    bool is_value = !is_among(raw, field->invalid);
    edgevs_real number;
    if (EDGEVS_HAS_FLOATS && (field->kind == EDGEVS_FLOAT)) {
        is_value = read_float(field, raw, &number) && is_value;
    } else {
        number = read_integer(field, raw);
    }
    const volatile edgevs_real scaled = number * field->scale; /* rounded here, and not fused with the sum */
    edgevs_real value = scaled + field->offset;
    if (!((value >= -LARGEST_REAL) && (value <= LARGEST_REAL))) {
        /* Too large for a float is merely out of range. Too large for a double is no value. */
        value = (value < field->offset) ? -LARGEST_REAL : LARGEST_REAL;
        is_value = is_value && (sizeof value == sizeof(float));
    }
    if (is_value) {
        edgevs_take_value(vs, (edgevs_input)field->input, value);
    } else {
        edgevs_drop_signal(vs, (edgevs_input)field->input);
    }
}

void edgevs_decode(edgevs *vs, uint16_t row, const uint8_t *data, size_t length)
{
    const edgevs_message *message = &edgevs_messages[row];
    edgevs_verdict verdict = EDGEVS_SOUND;
    if (EDGEVS_HAS_GUARDS || EDGEVS_HAS_WATCHED_MESSAGES) {
        verdict = edgevs_check_integrity(vs, message, data, length);
    }
    for (uint32_t index = message->fields.first; index < message->fields.end; index++) {
        const edgevs_field *field = &edgevs_fields[index];
        if (verdict == EDGEVS_GIVEN_UP) {
            edgevs_drop_signal(vs, (edgevs_input)field->input);
        }
        if ((verdict == EDGEVS_SOUND) && is_in_frame(field, data, length)) {
            decode_field(vs, field, data);
        }
    }
}

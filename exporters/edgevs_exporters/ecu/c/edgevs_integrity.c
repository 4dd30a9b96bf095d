/* Alive counters and checksums. */
#include "edgevs_bus.h"

/* A byte of the frame, with the checksum's own bits as zeros. */
static unsigned without_field(edgevs_bits field, const uint8_t *data, unsigned byte)
{
    unsigned value = data[byte];
    for (unsigned bit = 0; bit < 8; bit++) {
        unsigned place = 8 * byte + bit;
        if (place >= field.first && place < (unsigned)field.first + field.length)
            value &= ~(field.is_big_endian ? 0x80u >> bit : 1u << bit);
    }
    return value;
}

/* Bits above the CRC's width may be anything; they never reach those within it. */
static uint32_t crc_with(const edgevs_integrity *rule, uint32_t crc, uint32_t byte)
{
    const int width = rule->checksum.length;
    crc ^= rule->is_reflected ? byte : byte << (width - 8);
    for (int bit = 0; bit < 8; bit++) {
        if (rule->is_reflected)
            crc = crc >> 1 ^ (crc & 1 ? rule->polynomial : 0);
        else
            crc = crc << 1 ^ (crc >> (width - 1) & 1 ? rule->polynomial : 0);
    }
    return crc;
}

static uint32_t digest_with(const edgevs_integrity *rule, uint32_t digest, unsigned byte)
{
    switch (rule->method) {
    case EDGEVS_SUM:
        return digest + byte;
    case EDGEVS_NIBBLE_SUM:
        return digest + (byte >> 4) + (byte & 15);
    case EDGEVS_XOR:
        return digest ^ byte;
    case EDGEVS_NIBBLE_XOR:
        return digest ^ (byte >> 4) ^ (byte & 15);
    default:
        return crc_with(rule, digest, byte);
    }
}

/* The field, less or XOR the digest of the covered bytes, must be a constant. */
static bool has_right_checksum(const edgevs_integrity *rule, const uint8_t *data, size_t length)
{
    if (length < rule->bytes_needed)
        return false;
    uint32_t digest = 0;
    for (unsigned byte = 0; byte < rule->bytes_needed; byte++) {
        if (rule->covered >> byte & 1)
            digest = digest_with(rule, digest, without_field(rule->checksum, data, byte));
    }
    for (int zero = 0; zero < rule->padding; zero++)
        digest = digest_with(rule, digest, 0);

    uint32_t field = (uint32_t)edgevs_read_bits(rule->checksum, data);
    uint32_t residue = field ^ digest;
    if (rule->method == EDGEVS_SUM || rule->method == EDGEVS_NIBBLE_SUM)
        residue = rule->is_negated ? field + digest : field - digest;
    residue &= UINT32_MAX >> (32 - rule->checksum.length);

    int32_t count = (int32_t)edgevs_read_bits(rule->counter, data);
    int32_t constants = rule->constants.end - rule->constants.first;
    return residue == edgevs_checksum_constants[rule->constants.first + count % constants];
}

static bool is_frozen(const edgevs_integrity *rule, edgevs_guard *guard, const uint8_t *data)
{
    int32_t count = (int32_t)edgevs_read_bits(rule->counter, data) + 1;
    bool is_stalled = count == guard->count || (rule->looks_back_two && count == guard->count_before);
    guard->count_before = guard->count;
    guard->count = count;
    if (!is_stalled)
        guard->stalls = 0;
    else if (guard->stalls <= rule->repeats)
        guard->stalls++;
    return guard->stalls > rule->repeats;
}

edgevs_verdict edgevs_check_integrity(edgevs *vs, int row, const uint8_t *data, size_t length)
{
    const edgevs_integrity *rule = &edgevs_integrities[row];
    const int64_t now_us = vs->clock.told_us;
    edgevs_guard *guard = &vs->bus.guards[row];

    bool is_corrupt = rule->checksum.length && !has_right_checksum(rule, data, length);
    bool is_counted = !is_corrupt && rule->counter.length && edgevs_bits_fit(rule->counter, length);
    bool is_hung = is_counted && is_frozen(rule, guard, data);
    bool has_failed_before = guard->has_failed;
    guard->has_failed = is_corrupt || is_hung;
    if (!guard->has_failed) {
        guard->last_good_us = now_us;
        guard->has_been_good = true;
        return EDGEVS_SOUND;
    }
    vs->bus.rejected++;
    int64_t since_good_us = now_us - guard->last_good_us;
    bool is_long_ago = since_good_us >= EDGEVS_PATIENCE_US || since_good_us <= -EDGEVS_PATIENCE_US;
    /* One wrong checksum is like one lost frame, but a frozen counter is a hung sender. */
    if ((is_hung || has_failed_before) && (is_long_ago || !guard->has_been_good))
        return EDGEVS_GIVEN_UP;
    return EDGEVS_REJECTED;
}

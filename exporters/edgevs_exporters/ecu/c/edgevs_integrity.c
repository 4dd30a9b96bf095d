/* Alive counters and checksums, and the verdict on a frame. */
#include "edgevs_bus.h"

/* A byte of the frame, with the checksum's own bits as zeros. */
static uint32_t without_field(edgevs_bits field, const uint8_t *data, uint32_t byte)
{
    uint32_t value = data[byte];
    for (uint32_t bit = 0u; bit < 8u; bit++) {
        const uint32_t place = (8u * byte) + bit;
        if ((place >= field.first) && ((place - field.first) < field.length)) {
            value &= ~((uint32_t)1u << (field.is_big_endian ? (7u - bit) : bit));
        }
    }
    return value;
}

/* Bits above the CRC's width may be anything; they never reach those within it. */
static uint32_t crc_with(const edgevs_checksum *rule, uint32_t before, uint32_t byte)
{
    const uint32_t width = rule->bits.length;
    uint32_t crc = before ^ (rule->is_reflected ? byte : (byte << (width - 8u)));
    for (uint32_t bit = 0u; bit < 8u; bit++) {
        const uint32_t outgoing = (rule->is_reflected ? crc : (crc >> (width - 1u))) & 1u;
        crc = rule->is_reflected ? (crc >> 1u) : (crc << 1u);
        if (outgoing != 0u) {
            crc ^= rule->polynomial;
        }
    }
    return crc;
}

static uint32_t digest_with(const edgevs_checksum *rule, uint32_t digest, uint32_t byte)
{
    uint32_t next;
    switch (rule->method) {
    case EDGEVS_SUM:
        next = digest + byte;
        break;
    case EDGEVS_NIBBLE_SUM:
        next = digest + (byte >> 4u) + (byte & 15u);
        break;
    case EDGEVS_XOR:
        next = digest ^ byte;
        break;
    case EDGEVS_NIBBLE_XOR:
        next = digest ^ (byte >> 4u) ^ (byte & 15u);
        break;
    default:
        next = crc_with(rule, digest, byte);
        break;
    }
    return next;
}

/* The field, less or XOR the digest of the covered bytes, must be a constant. */
static bool has_right_checksum(const edgevs_checksum *rule, edgevs_bits counter, const uint8_t *data, size_t length)
{
    if (length < rule->bytes_needed) {
        return false;
    }
    uint32_t digest = 0u;
    for (uint32_t byte = 0u; byte < rule->bytes_needed; byte++) {
        if ((((uint32_t)rule->covered[byte / 8u] >> (byte % 8u)) & 1u) != 0u) {
            digest = digest_with(rule, digest, without_field(rule->bits, data, byte));
        }
    }
    for (uint32_t zero = 0u; zero < rule->padding; zero++) {
        digest = digest_with(rule, digest, 0u);
    }

    const uint32_t field = (uint32_t)edgevs_read_bits(rule->bits, data);
    uint32_t residue = field ^ digest;
    if ((rule->method == EDGEVS_SUM) || (rule->method == EDGEVS_NIBBLE_SUM)) {
        residue = rule->is_negated ? (field + digest) : (field - digest);
    }
    residue &= (uint32_t)0xFFFFFFFFu >> (32u - rule->bits.length);

    const uint32_t count = (uint32_t)edgevs_read_bits(counter, data);
    const uint32_t constants = (uint32_t)rule->constants.end - rule->constants.first;
    return residue == edgevs_checksum_constants[rule->constants.first + (count % constants)];
}

static bool is_frozen(const edgevs_integrity *rule, edgevs_guard *guard, const uint8_t *data, size_t length)
{
    if ((rule->counter.length == 0u) || !edgevs_bits_fit(rule->counter, length)) {
        return false;
    }
    const uint32_t count = (uint32_t)edgevs_read_bits(rule->counter, data) + 1u;
    const bool is_stalled = (count == guard->count) || (rule->looks_back_two && (count == guard->count_before));
    guard->count_before = guard->count;
    guard->count = count;
    if (!is_stalled) {
        guard->stalls = 0u;
    }
    if (is_stalled && (guard->stalls <= rule->repeats)) {
        guard->stalls++;
    }
    return guard->stalls > rule->repeats;
}

/* One wrong checksum is like one lost frame, but a frozen counter is a hung sender. */
static edgevs_verdict judge(edgevs_guard *guard, int64_t now_us, bool is_corrupt, bool is_hung)
{
    const bool has_failed_before = guard->has_failed;
    guard->has_failed = is_corrupt || is_hung;
    if (!guard->has_failed) {
        guard->last_good_us = now_us;
        guard->has_been_good = true;
        return EDGEVS_SOUND;
    }
    const int64_t since_good_us = now_us - guard->last_good_us;
    const bool is_long_ago = (since_good_us >= EDGEVS_PATIENCE_US) || (since_good_us <= -EDGEVS_PATIENCE_US);
    const bool is_lasting = (is_hung || has_failed_before) && (is_long_ago || !guard->has_been_good);
    return is_lasting ? EDGEVS_GIVEN_UP : EDGEVS_REJECTED;
}

edgevs_verdict edgevs_check_integrity(edgevs *vs, const edgevs_message *message, const uint8_t *data, size_t length)
{
    edgevs_verdict verdict = EDGEVS_SOUND;
    bool is_corrupt = false;
    if (EDGEVS_HAS_GUARDS && (message->integrity != EDGEVS_NO_ROW)) {
        const edgevs_integrity *rule = &edgevs_integrities[message->integrity];
        edgevs_guard *guard = &vs->bus.guards[message->integrity];
        if (EDGEVS_HAS_CHECKSUMS && (rule->checksum != EDGEVS_NO_ROW)) {
            is_corrupt = !has_right_checksum(&edgevs_checksums[rule->checksum], rule->counter, data, length);
        }
        const bool is_hung = is_corrupt ? false : is_frozen(rule, guard, data, length);
        verdict = judge(guard, vs->clock.told_us, is_corrupt, is_hung);
    }
    /* A second sender whose checksums are wrong is never believed, so it need not silence the first. */
    if (EDGEVS_HAS_WATCHED_MESSAGES && (message->one_sender != EDGEVS_NO_ROW) && !is_corrupt) {
        if (edgevs_is_contested(vs, message->one_sender, data, length)) {
            verdict = EDGEVS_GIVEN_UP;
        }
    }
    if (verdict != EDGEVS_SOUND) {
        vs->bus.rejected++;
    }
    return verdict;
}

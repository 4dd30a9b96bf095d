/* The states, to a block for non-volatile memory and back. */
#include "edgevs_internal.h"

#define BLOCK_VERSION 1u
#define CRC_POLYNOMIAL 0xEDB88320u /* of Ethernet and zlib, mirrored */
#define LONGEST_OFF_US (INT64_MAX / 4)

static void copy(void *to, const void *from, size_t count)
{
    uint8_t *to_bytes = to;
    const uint8_t *from_bytes = from;
    for (size_t byte = 0u; byte < count; byte++) {
        to_bytes[byte] = from_bytes[byte];
    }
}

static uint32_t checksum_of(const uint8_t *block, size_t length)
{
    uint32_t crc = UINT32_MAX;
    for (size_t byte = sizeof(crc); byte < length; byte++) {
        crc ^= block[byte];
        for (int32_t bit = 0; bit < 8; bit++) {
            crc = (crc >> 1u) ^ (((crc & 1u) != 0u) ? CRC_POLYNOMIAL : 0u);
        }
    }
    return ~crc;
}

size_t edgevs_save(const edgevs *vs, uint8_t *block, size_t room)
{
    const edgevs_clock *clock = &vs->clock;
    if ((block == NULL) || (room < EDGEVS_SAVE_BYTES)) {
        return 0u;
    }
    const int64_t now_us = (clock->open_tick * EDGEVS_PERIOD_US) + (clock->told_us - clock->open_us);
    edgevs_block_head head = {
        0u,
        (uint32_t)EDGEVS_SAVE_BYTES,
        BLOCK_VERSION,
        {EDGEVS_FINGERPRINT_0, EDGEVS_FINGERPRINT_1, EDGEVS_FINGERPRINT_2},
        clock->is_running ? now_us : clock->resumes_us,
        clock->next_tick,
    };
    copy(block, &head, sizeof(head));
    copy(&block[sizeof(head)], &vs->kept, sizeof(vs->kept));
    head.checksum = checksum_of(block, EDGEVS_SAVE_BYTES);
    copy(block, &head, sizeof(head));
    return EDGEVS_SAVE_BYTES;
}

/* The block may have more room than was written. */
static edgevs_restored verdict_on(const edgevs_block_head *head, const uint8_t *block, size_t room)
{
    const bool is_whole = (head->length >= sizeof(*head)) && (head->length <= room);
    if (!is_whole || (head->checksum != checksum_of(block, head->length))) {
        return EDGEVS_COLD_DAMAGED;
    }
    if (head->version != BLOCK_VERSION) {
        return EDGEVS_COLD_OTHER_VERSION;
    }
    if ((head->fingerprint[0] != EDGEVS_FINGERPRINT_0) || (head->fingerprint[1] != EDGEVS_FINGERPRINT_1) ||
        (head->fingerprint[2] != EDGEVS_FINGERPRINT_2)) {
        return EDGEVS_COLD_OTHER_BUNDLE;
    }
    return (head->length == EDGEVS_SAVE_BYTES) ? EDGEVS_RESTORED : EDGEVS_COLD_OTHER_VERSION;
}

edgevs_restored edgevs_restore(edgevs *vs, const uint8_t *block, size_t length, int64_t off_us)
{
    edgevs_block_head head;
    edgevs_init(vs);
    if ((block == NULL) || (length < sizeof(head))) {
        return EDGEVS_COLD_DAMAGED;
    }
    copy(&head, block, sizeof(head));
    const edgevs_restored verdict = verdict_on(&head, block, length);
    if (verdict != EDGEVS_RESTORED) {
        return verdict;
    }
    if ((off_us < 0) || (off_us > (LONGEST_OFF_US - head.time_us))) {
        return EDGEVS_COLD_UNKNOWN_TIME;
    }
    copy(&vs->kept, &block[sizeof(head)], sizeof(vs->kept));
    for (int32_t row = 0; row < EDGEVS_CORRECTIONS; row++) {
        vs->kept.anchors[row].was_off = true;
    }
    vs->clock.resumes_us = head.time_us + off_us;
    vs->clock.next_tick = head.next_tick;
    vs->clock.is_restored = true;
    return EDGEVS_RESTORED;
}

/* From frames to the values of inputs: the tables that edgevs_bus_tables.c fills, and the steps. */
#ifndef EDGEVS_BUS_H
#define EDGEVS_BUS_H

#include "edgevs_bus_rules.h"
#include "edgevs_internal.h"

typedef struct {
    uint16_t first; /* counted from the message's start, in the field's own bit order */
    uint8_t length; /* 0 where there is no such field */
    bool is_big_endian;
} edgevs_bits;

typedef struct {
    uint64_t first, last;
} edgevs_raw_range;

typedef struct {
    edgevs_bits selector;
    edgevs_rows values; /* of edgevs_raw_ranges */
} edgevs_page;

typedef enum { EDGEVS_UNSIGNED, EDGEVS_SIGNED, EDGEVS_FLOAT16, EDGEVS_FLOAT32, EDGEVS_FLOAT64 } edgevs_kind;

typedef struct {
    double scale, offset;
    edgevs_rows pages;   /* it is in the frame if all of them are */
    edgevs_rows invalid; /* of edgevs_raw_ranges */
    edgevs_bits bits;
    uint16_t input;
    uint8_t kind;
} edgevs_field;

typedef enum { EDGEVS_SUM, EDGEVS_NIBBLE_SUM, EDGEVS_XOR, EDGEVS_NIBBLE_XOR, EDGEVS_CRC } edgevs_method;

typedef struct {
    edgevs_bits counter;
    bool looks_back_two;
    uint32_t repeats; /* so many stalled frames in a row still pass */
    edgevs_bits checksum;
    uint64_t covered;      /* a bit for each byte */
    edgevs_rows constants; /* of edgevs_checksum_constants, by the counter */
    uint32_t polynomial;   /* mirrored, if it is reflected */
    uint8_t method, padding;
    uint8_t bytes_needed; /* for the checksum */
    bool is_negated, is_reflected;
} edgevs_integrity;

typedef enum { EDGEVS_ONE_FRAME, EDGEVS_J1939, EDGEVS_ISOTP, EDGEVS_FAST_PACKET } edgevs_transport;

typedef struct {
    uint32_t mask, id;
    edgevs_rows fields;
    int16_t integrity; /* also its row among the guards */
    uint8_t bus, transport;
} edgevs_message;

extern const edgevs_message edgevs_messages[]; /* the first that fits a frame is its message */
extern const edgevs_field edgevs_fields[];
extern const edgevs_page edgevs_pages[];
extern const edgevs_raw_range edgevs_raw_ranges[];
extern const edgevs_integrity edgevs_integrities[];
extern const uint32_t edgevs_checksum_constants[];

int edgevs_find_message(int bus, uint32_t id);
uint64_t edgevs_read_bits(edgevs_bits bits, const uint8_t *data);
bool edgevs_bits_fit(edgevs_bits bits, size_t length);
void edgevs_decode(edgevs *vs, int message, const uint8_t *data, size_t length);

typedef enum { EDGEVS_SOUND, EDGEVS_REJECTED, EDGEVS_GIVEN_UP } edgevs_verdict;
edgevs_verdict edgevs_check_integrity(edgevs *vs, int row, const uint8_t *data, size_t length);

uint32_t edgevs_announced_id(uint32_t id, const uint8_t *data);
void edgevs_take_isotp(edgevs *vs, int message, uint32_t id, const uint8_t *data, size_t length);
void edgevs_take_fast_packet(edgevs *vs, int message, uint32_t id, const uint8_t *data, size_t length);
void edgevs_take_j1939(edgevs *vs, int bus, uint32_t id, const uint8_t *data, size_t length);

#endif

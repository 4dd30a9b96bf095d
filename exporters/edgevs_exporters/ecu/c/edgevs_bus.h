/* From frames to the values of inputs: the tables that edgevs_bus_tables.c fills, and the steps.
 *
 * Each of these files calls only those after it: edgevs_frames.c, edgevs_transport.c, edgevs_messages.c,
 * edgevs_integrity.c, edgevs_senders.c, edgevs_bits.c. The constants EDGEVS_HAS_... say what this bundle needs, and the
 * compiler and the linker drop the rest. */
#ifndef EDGEVS_BUS_H
#define EDGEVS_BUS_H

#include "edgevs_bus_rules.h"
#include "edgevs_internal.h"

#define EDGEVS_NO_ROW 0xFFFFu

#if EDGEVS_WIDEST_FIELD > 32
typedef uint64_t edgevs_raw; /* a field's bits, as an unsigned number */
#else
typedef uint32_t edgevs_raw;
#endif

/* Some consecutive rows of another table. */
typedef struct {
    uint16_t first, end;
} edgevs_bus_rows;

typedef struct {
    uint16_t first; /* counted from the message's start, in the field's own bit order */
    uint8_t length; /* 0 where there is no such field */
    bool is_big_endian;
} edgevs_bits;

typedef struct {
    edgevs_raw first, last;
} edgevs_raw_range;

typedef struct {
    edgevs_bits selector;
    edgevs_bus_rows values; /* of edgevs_raw_ranges */
} edgevs_page;

typedef enum { EDGEVS_UNSIGNED, EDGEVS_SIGNED, EDGEVS_FLOAT } edgevs_kind;

typedef struct {
    edgevs_real scale, offset;
    edgevs_raw zero;         /* is taken from an integer, its sign bit flipped, before it is scaled */
    edgevs_bus_rows pages;   /* it is in the frame if all of them are */
    edgevs_bus_rows invalid; /* of edgevs_raw_ranges */
    edgevs_bits bits;
    uint16_t input;
    edgevs_kind kind;
} edgevs_field;

typedef enum { EDGEVS_SUM, EDGEVS_NIBBLE_SUM, EDGEVS_XOR, EDGEVS_NIBBLE_XOR, EDGEVS_CRC } edgevs_method;

typedef struct {
    uint8_t covered[8]; /* a bit for each byte */
    uint32_t polynomial; /* mirrored, if it is reflected */
    edgevs_bits bits;
    edgevs_bus_rows constants; /* of edgevs_checksum_constants, by the counter */
    edgevs_method method;
    uint8_t padding, bytes_needed;
    bool is_negated, is_reflected;
} edgevs_checksum;

typedef struct {
    uint32_t repeats; /* so many stalled frames in a row still pass */
    edgevs_bits counter;
    uint16_t checksum;
    bool looks_back_two;
} edgevs_integrity;

typedef struct {
    uint32_t jump; /* its raw value seldom moves by more */
    uint32_t sign_bit;
    edgevs_bits bits;
} edgevs_watched;

/* The most that one sender gives in a window of time. */
typedef struct {
    edgevs_bits counter;
    edgevs_bus_rows watched; /* also their rows among the trails */
    uint16_t step;           /* the counter's usual one; 0 where detours do not count */
    uint16_t most_detours, most_frames, most_reversals;
    uint8_t window_bits, bytes_needed;
} edgevs_one_sender;

typedef enum {
    EDGEVS_ONE_FRAME,
    EDGEVS_J1939,
    EDGEVS_ISOTP,
    EDGEVS_FAST_PACKET,
    EDGEVS_CONTAINER,
    EDGEVS_LONG_CONTAINER
} edgevs_transport;

typedef struct {
    uint32_t mask, id;
    edgevs_bus_rows fields;
    uint16_t integrity;  /* also its row among the guards */
    uint16_t one_sender; /* and in the traffic */
    uint8_t bus;
    edgevs_transport transport;
} edgevs_message;

/* A frame or a whole message, as it was received. */
typedef struct {
    const uint8_t *data;
    size_t length;
    uint32_t id;
    uint16_t message;
    uint8_t bus;
} edgevs_received;

extern const edgevs_message edgevs_messages[EDGEVS_MESSAGES]; /* the first that fits a frame is its message */
extern const edgevs_field edgevs_fields[EDGEVS_FIELDS];
extern const edgevs_page edgevs_pages[EDGEVS_PAGES];
extern const edgevs_raw_range edgevs_raw_ranges[EDGEVS_RAW_RANGES];
extern const edgevs_integrity edgevs_integrities[EDGEVS_GUARDS];
extern const edgevs_checksum edgevs_checksums[EDGEVS_CHECKSUMS];
extern const uint32_t edgevs_checksum_constants[EDGEVS_CHECKSUM_CONSTANTS];
extern const edgevs_one_sender edgevs_one_senders[EDGEVS_WATCHED_MESSAGES];
extern const edgevs_watched edgevs_watched_fields[EDGEVS_WATCHED_FIELDS];

void edgevs_take_isotp(edgevs *vs, const edgevs_received *frame);
void edgevs_take_flow_control(edgevs *vs, const edgevs_received *frame);
void edgevs_take_fast_packet(edgevs *vs, const edgevs_received *frame);
void edgevs_take_j1939(edgevs *vs, const edgevs_received *frame);
uint32_t edgevs_announced_id(uint32_t id, const uint8_t *data);

uint16_t edgevs_find_message(uint8_t bus, uint32_t id);
void edgevs_decode(edgevs *vs, uint16_t row, const uint8_t *data, size_t length);

typedef enum { EDGEVS_SOUND, EDGEVS_REJECTED, EDGEVS_GIVEN_UP } edgevs_verdict;
edgevs_verdict edgevs_check_integrity(edgevs *vs, const edgevs_message *message, const uint8_t *data, size_t length);

bool edgevs_is_contested(edgevs *vs, uint16_t row, const uint8_t *data, size_t length);

edgevs_raw edgevs_read_bits(edgevs_bits bits, const uint8_t *data);
bool edgevs_bits_fit(edgevs_bits bits, size_t length);

#endif

/* Virtual sensors for a control unit: CAN frames or signals in, readings out.
 *
 *     static edgevs vs;
 *     edgevs_readings readings;
 *
 *     edgevs_init(&vs);
 *     for each frame received {
 *         while (edgevs_advance(&vs, frame.time_us, &readings))
 *             use(readings.sensor[EDGEVS_SENSOR_...]);
 *         edgevs_put_frame(&vs, EDGEVS_BUS_..., frame.id, frame.data, frame.length);
 *     }
 *
 * Call edgevs_advance from a timer too, so that a silent bus is noticed. All memory is in `edgevs`, and nothing
 * locks it: use one instance from one task, and queue frames to that task from the interrupt.
 */
#ifndef EDGEVS_H
#define EDGEVS_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "edgevs_bundle.h" /* the period, and the names of this bundle's sensors, inputs and buses */
#include "edgevs_memory.h" /* the type `edgevs`; its fields are private */

#ifdef __cplusplus
extern "C" {
#endif

#define EDGEVS_EXTENDED 0x80000000u /* set in an id of 29 bits, as in SocketCAN */

typedef enum {
    EDGEVS_OK,
    EDGEVS_WARMING_UP,   /* the history or the state is still short */
    EDGEVS_OUT_OF_RANGE, /* the inputs are unlike anything in training */
    EDGEVS_DEGRADED,     /* an input is missing, late or frozen, and the interval is wider for it */
    EDGEVS_UNAVAILABLE   /* there is no value: all three numbers are NaN */
} edgevs_status;

typedef struct {
    float value;     /* in the sensor's unit */
    float low, high; /* the interval, which is to hold the truth EDGEVS_COVERAGE of the time */
    edgevs_status status;
} edgevs_reading;

typedef struct {
    int64_t time_us; /* of the tick; for a forecast, the time that it is for */
    edgevs_reading sensor[EDGEVS_SENSORS];
} edgevs_readings;

/* Start cold, as at the beginning of a drive. */
void edgevs_init(edgevs *vs);

/* Tell the time, in microseconds on any clock that does not wrap. Ticks fall on the multiples of EDGEVS_PERIOD_US.
 * If the time has passed one, this computes its readings and returns true; call it again until it returns false.
 * All the heavy work is done here. */
bool edgevs_advance(edgevs *vs, int64_t now_us, edgevs_readings *readings);

/* Take a data frame, received at the time last told. Frames that carry no input are passed over quickly. */
void edgevs_put_frame(edgevs *vs, edgevs_bus bus, uint32_t id, const uint8_t *data, size_t length);

/* For those who have signals instead of frames: take a value in the input's unit, received at the time last told.
 * Call it once for each new value and not otherwise, since silence is how a lost input is noticed. NaN is ignored. */
void edgevs_put_signal(edgevs *vs, edgevs_input input, double value);

/* Say that the input's sender reports "not available" or "error". It is missing until its next value. */
void edgevs_drop_signal(edgevs *vs, edgevs_input input);

/* At the end of a recording: compute the tick that the time has reached but not passed, if there is one. */
bool edgevs_finish(edgevs *vs, edgevs_readings *readings);

/* Whether this input was missing, late, frozen or out of range at the last tick. */
bool edgevs_input_is_faulty(const edgevs *vs, edgevs_input input);

/* How many frames have failed their counter or checksum, or belonged to a broken multi-frame message. */
uint32_t edgevs_rejected_frames(const edgevs *vs);

/* Run stored frames through everything, and compare with the readings that `edgevs replay` gives for them. True if
 * all agree. It takes EDGEVS_CHECK_TICKS ticks' work, and leaves `vs` as edgevs_init does. */
bool edgevs_self_check(edgevs *vs);

#ifdef __cplusplus
}
#endif
#endif

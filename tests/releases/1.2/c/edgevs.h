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
 * Call edgevs_advance from a timer too, so that a silent bus is noticed. A periodic task with signals calls
 * edgevs_put_float and edgevs_step instead. All memory is in `edgevs`, and nothing locks it: use one instance from one
 * task, and queue frames to that task from the interrupt.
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

/* Running */

/* Start cold, as at the beginning of a drive. */
void edgevs_init(edgevs *vs);

/* Tell the time, in microseconds on any clock that does not wrap. Ticks fall on the multiples of EDGEVS_PERIOD_US.
 * If the time has passed one, this computes its readings and returns true; call it again until it returns false.
 * All the heavy work is done here. */
bool edgevs_advance(edgevs *vs, int64_t now_us, edgevs_readings *readings);

/* In place of edgevs_advance, for a task that runs every EDGEVS_PERIOD_US: compute one tick, from what has been put
 * since the last. The first is at time 0. */
void edgevs_step(edgevs *vs, edgevs_readings *readings);

/* Take a data frame, received at the time last told. Frames that carry no input are passed over quickly. */
void edgevs_put_frame(edgevs *vs, edgevs_bus bus, uint32_t id, const uint8_t *data, size_t length);

/* For those who have signals instead of frames: take a value in the input's unit, received at the time last told.
 * Call it once for each new value and not otherwise, since silence is how a lost input is noticed. NaN is ignored. */
void edgevs_put_float(edgevs *vs, edgevs_input input, float value);

/* The same, for a double. Prefer it if EDGEVS_NEEDS_DOUBLE is 1, since some input is then too fine for a float.
 * Otherwise it is rounded to a float, and ignored if it is too large for one. */
void edgevs_put_signal(edgevs *vs, edgevs_input input, double value);

/* Say that the input's sender reports "not available" or "error". It is missing until its next value. */
void edgevs_drop_signal(edgevs *vs, edgevs_input input);

/* At the end of a recording: compute the tick that the time has reached but not passed, if there is one. */
bool edgevs_finish(edgevs *vs, edgevs_readings *readings);

/* Corrections */

/* Whether this sensor has a state that a measurement can put right. */
bool edgevs_can_correct(edgevs_sensor sensor);

/* Tell a sensor its true value, in its unit. It takes effect at the next tick that has inputs. False, and nothing
 * changes, if the sensor cannot be corrected, or the value is not finite or far outside the range of training. */
bool edgevs_correct(edgevs *vs, edgevs_sensor sensor, float value);

/* How many corrections have been refused. */
uint32_t edgevs_refused_corrections(const edgevs *vs);

/* Key-off and key-on */

#define EDGEVS_SAVE_BYTES (sizeof(edgevs_block_head) + sizeof(edgevs_kept))
#define EDGEVS_OFF_UNKNOWN (-1) /* in place of a time off */

typedef enum {
    EDGEVS_RESTORED,
    EDGEVS_COLD_DAMAGED,       /* the block is cut short, has a wrong checksum, or was never written */
    EDGEVS_COLD_OTHER_VERSION, /* its format is not this library's */
    EDGEVS_COLD_OTHER_BUNDLE,  /* it was saved with another bundle, or another list of its sensors */
    EDGEVS_COLD_UNKNOWN_TIME   /* the time off is negative, or absurdly long */
} edgevs_restored;

/* Write the states into a block for non-volatile memory, at any time. It needs no alignment. Gives its length, which
 * is EDGEVS_SAVE_BYTES, or 0 if `room` is less than that. */
size_t edgevs_save(const edgevs *vs, uint8_t *block, size_t room);

/* In place of edgevs_init: start from a saved block. `off_us` is the time from the save until you next call
 * edgevs_advance or edgevs_step; their clock may start anew. Any other result than EDGEVS_RESTORED is a cold start. */
edgevs_restored edgevs_restore(edgevs *vs, const uint8_t *block, size_t length, int64_t off_us);

/* Calibration and measurement */

typedef struct {
    float offset, gain;    /* a reading is gain * estimate + offset */
    float lowest, highest; /* it and its interval are then held within these */
} edgevs_sensor_calibration;

typedef struct edgevs_calibration_tag {
    edgevs_sensor_calibration sensor[EDGEVS_SENSORS];
} edgevs_calibration;

typedef struct {
    float value, low, high;
    uint32_t status;
} edgevs_sensor_measurement;

typedef struct {
    float value; /* the last that came; NaN while it is missing */
    uint32_t is_faulty;
} edgevs_input_measurement;

typedef struct edgevs_measurements_tag {
    edgevs_sensor_measurement sensor[EDGEVS_SENSORS];
    edgevs_input_measurement input[EDGEVS_INPUTS];
} edgevs_measurements;

/* The variables of the A2L file. They are in edgevs_a2l.c, which you may leave out if you do not use them. */
extern volatile edgevs_calibration edgevs_calibrated;
extern volatile edgevs_measurements edgevs_measured;

/* From now on, read `calibration` and write `measurements` at every tick. Either may be NULL. Call it after
 * edgevs_init, edgevs_restore or edgevs_self_check, since these detach both. A sensor is unavailable while its
 * calibration has a NaN, a gain of 0, or bounds in the wrong order. A sensor that is a class is not calibrated. */
void edgevs_attach(edgevs *vs, const volatile edgevs_calibration *calibration,
                   volatile edgevs_measurements *measurements);

/* Diagnosis */

/* EDGEVS_IDENTITY, which names the bundle. It is in every binary, where `strings` finds it. */
extern const char edgevs_identity[];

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

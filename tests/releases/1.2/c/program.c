/* A user's program, as it was written against the edgevs.h beside it. It calls all that this declares.
 *
 *     program BLOCK MICROSECONDS_OFF NEXT_BLOCK < candump.log
 *
 * It restores the block, prints the readings of the log without a heading, and saves the next block. */
#undef NDEBUG
#include <assert.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "edgevs.h"

static const char *const statuses[] = {
    [EDGEVS_OK] = "ok",
    [EDGEVS_WARMING_UP] = "warming_up",
    [EDGEVS_OUT_OF_RANGE] = "out_of_range",
    [EDGEVS_DEGRADED] = "degraded",
    [EDGEVS_UNAVAILABLE] = "unavailable",
};
static const char *const starts[] = {
    [EDGEVS_RESTORED] = "restored",
    [EDGEVS_COLD_DAMAGED] = "damaged",
    [EDGEVS_COLD_OTHER_VERSION] = "other version",
    [EDGEVS_COLD_OTHER_BUNDLE] = "other bundle",
    [EDGEVS_COLD_UNKNOWN_TIME] = "unknown time",
};
static const edgevs_sensor sensors[EDGEVS_SENSORS] = {
    EDGEVS_SENSOR_SHAFT_TORQUE,
    EDGEVS_SENSOR_WINDING_MOTORTEMP,
    EDGEVS_SENSOR_GEARBOX_GEAR,
    EDGEVS_SENSOR_SUSPENSION_PITCH,
};
static edgevs vs;
static uint8_t block[4 * EDGEVS_SAVE_BYTES];

static edgevs_reading temperature_after(int ticks)
{
    edgevs_readings readings;
    for (int tick = 0; tick < ticks; tick++) {
        edgevs_put_float(&vs, EDGEVS_INPUT_SHUNT_BATTERYCURRENT, 50.0f + (float)(tick % 5));
        edgevs_put_float(&vs, EDGEVS_INPUT_INVERTER_MOTORSPEED, 4000.0f + (float)(tick % 7));
        edgevs_put_signal(&vs, EDGEVS_INPUT_COOLING_COOLANTTEMP, 30.0 + 0.1 * (tick % 3));
        edgevs_step(&vs, &readings);
    }
    return readings.sensor[EDGEVS_SENSOR_WINDING_MOTORTEMP];
}

static void try_signals_corrections_and_calibration(void)
{
    const edgevs_sensor temperature = EDGEVS_SENSOR_WINDING_MOTORTEMP;
    const edgevs_input coolant = EDGEVS_INPUT_COOLING_COOLANTTEMP;
    edgevs_readings readings;
    edgevs_init(&vs);
    temperature_after(30);
    assert(edgevs_can_correct(temperature) && !edgevs_can_correct(EDGEVS_SENSOR_SUSPENSION_PITCH));
    assert(!edgevs_correct(&vs, temperature, NAN) && edgevs_refused_corrections(&vs) == 1);
    assert(edgevs_correct(&vs, temperature, 45.0f) && fabsf(temperature_after(1).value - 45.0f) < 0.5f);

    const edgevs_calibration *none = NULL;
    const volatile edgevs_measurements *measured = &edgevs_measured;
    const edgevs_sensor_calibration doubled = {.offset = 10.0f, .gain = 2.0f, .lowest = 0.0f, .highest = 300.0f};
    edgevs_calibrated.sensor[temperature] = doubled;
    edgevs_attach(&vs, &edgevs_calibrated, &edgevs_measured);
    const edgevs_reading reading = temperature_after(1);
    const edgevs_sensor_measurement shown = measured->sensor[temperature];
    const edgevs_input_measurement taken = measured->input[coolant];
    assert(fabsf(reading.value - 100.0f) < 3.0f && shown.status == (uint32_t)reading.status);
    assert(shown.value == reading.value && shown.low == reading.low && shown.high == reading.high);
    assert(taken.value == 30.0f && !taken.is_faulty);
    edgevs_attach(&vs, none, NULL);

    edgevs_drop_signal(&vs, coolant);
    edgevs_step(&vs, &readings);
    assert(edgevs_input_is_faulty(&vs, coolant));
    assert(edgevs_save(&vs, block, sizeof block) == EDGEVS_SAVE_BYTES);
    assert(edgevs_restore(&vs, block, sizeof block, EDGEVS_OFF_UNKNOWN) == EDGEVS_COLD_UNKNOWN_TIME);
}

static void print(const edgevs_readings *readings)
{
    printf("%.1f", (double)readings->time_us / 1e6);
    for (int place = 0; place < EDGEVS_SENSORS; place++) {
        edgevs_reading reading = readings->sensor[sensors[place]];
        printf(",%f,%f,%f", (double)reading.value, (double)reading.low, (double)reading.high);
        const edgevs_status status = reading.status;
        printf(",%s", statuses[status]);
    }
    putchar('\n');
}

static void run_the_log(void)
{
    edgevs_readings readings;
    long long seconds, microseconds;
    char id_text[9], payload[129];
    while (scanf(" (%lld.%lld) %*s %8[0-9A-F]#%128s", &seconds, &microseconds, id_text, payload) == 4) {
        uint8_t data[64];
        unsigned id;
        size_t length = 0;
        sscanf(id_text, "%x", &id);
        while (sscanf(payload + 2 * length, "%2hhx", &data[length]) == 1)
            length++;
        while (edgevs_advance(&vs, seconds * 1000000 + microseconds, &readings))
            print(&readings);
        const edgevs_bus bus = EDGEVS_BUS_CAN0;
        edgevs_put_frame(&vs, bus, strlen(id_text) == 8 ? id | EDGEVS_EXTENDED : id, data, length);
    }
    if (edgevs_finish(&vs, &readings))
        print(&readings);
    assert(edgevs_rejected_frames(&vs) == 0);
}

int main(int count, char **arguments)
{
    assert(count == 4 && edgevs_self_check(&vs) && EDGEVS_CHECK_TICKS > 0);
    assert(EDGEVS_PERIOD_US == 100000 && EDGEVS_LEAD_TICKS == 0 && EDGEVS_COVERAGE > 0.5 && EDGEVS_BUSES == 1);
    assert(EDGEVS_INPUTS > 3 && EDGEVS_NEEDS_DOUBLE <= 1);
    assert(strcmp(edgevs_identity, EDGEVS_IDENTITY) == 0 && strstr(edgevs_identity, EDGEVS_FINGERPRINT));
    try_signals_corrections_and_calibration();

    FILE *memory = fopen(arguments[1], "rb");
    const size_t length = memory ? fread(block, 1, sizeof block, memory) : 0;
    const edgevs_restored start = edgevs_restore(&vs, block, length, atoll(arguments[2]));
    fputs(starts[start], stderr);
    run_the_log();
    memory = fopen(arguments[3], "wb");
    fwrite(block, 1, edgevs_save(&vs, block, sizeof block), memory);
    return fclose(memory);
}

/* A user's program, as it was written against the header of release 1.1. Never change it.
 * It takes `candump -L` text of one bus, and prints the readings without a heading. */
#include <stdio.h>
#include <string.h>

#include "edgevs.h"

/* That header's declarations. They do not compile beside others of the same names. */
void edgevs_init(edgevs *vs);
bool edgevs_advance(edgevs *vs, int64_t now_us, edgevs_readings *readings);
void edgevs_put_frame(edgevs *vs, edgevs_bus bus, uint32_t id, const uint8_t *data, size_t length);
void edgevs_put_signal(edgevs *vs, edgevs_input input, double value);
void edgevs_drop_signal(edgevs *vs, edgevs_input input);
bool edgevs_finish(edgevs *vs, edgevs_readings *readings);
bool edgevs_input_is_faulty(const edgevs *vs, edgevs_input input);
uint32_t edgevs_rejected_frames(const edgevs *vs);
bool edgevs_self_check(edgevs *vs);

static const char *const statuses[] = {
    [EDGEVS_OK] = "ok",
    [EDGEVS_WARMING_UP] = "warming_up",
    [EDGEVS_OUT_OF_RANGE] = "out_of_range",
    [EDGEVS_DEGRADED] = "degraded",
    [EDGEVS_UNAVAILABLE] = "unavailable",
};
static const edgevs_sensor sensors[EDGEVS_SENSORS] = {EDGEVS_SENSOR_SHAFT_TORQUE, EDGEVS_SENSOR_WINDING_MOTORTEMP};

static void print(const edgevs_readings *readings)
{
    printf("%.1f", (double)readings->time_us / 1e6);
    for (int place = 0; place < EDGEVS_SENSORS; place++) {
        edgevs_reading reading = readings->sensor[sensors[place]];
        printf(",%f,%f,%f", (double)reading.value, (double)reading.low, (double)reading.high);
        printf(",%s", statuses[reading.status]);
    }
    putchar('\n');
}

int main(void)
{
    static edgevs vs;
    edgevs_readings readings;
    long long seconds, microseconds;
    char id_text[9], payload[129];
    if (!edgevs_self_check(&vs) || strlen(EDGEVS_FINGERPRINT) != 36 || EDGEVS_CHECK_TICKS < 1)
        return 1;
    if (EDGEVS_PERIOD_US != 100000 || EDGEVS_LEAD_TICKS != 0 || EDGEVS_COVERAGE < 0.5 || EDGEVS_BUSES != 1)
        return 1;
    edgevs_init(&vs);
    edgevs_put_signal(&vs, (edgevs_input)(EDGEVS_INPUTS - 1), 1.0);
    edgevs_drop_signal(&vs, (edgevs_input)(EDGEVS_INPUTS - 1));
    while (scanf(" (%lld.%lld) %*s %8[0-9A-F]#%128s", &seconds, &microseconds, id_text, payload) == 4) {
        uint8_t data[64];
        unsigned id;
        size_t length = 0;
        sscanf(id_text, "%x", &id);
        while (sscanf(payload + 2 * length, "%2hhx", &data[length]) == 1)
            length++;
        while (edgevs_advance(&vs, seconds * 1000000 + microseconds, &readings))
            print(&readings);
        edgevs_put_frame(&vs, EDGEVS_BUS_CAN0, strlen(id_text) == 8 ? id | EDGEVS_EXTENDED : id, data, length);
    }
    if (edgevs_finish(&vs, &readings))
        print(&readings);
    return edgevs_rejected_frames(&vs) > 0 || edgevs_input_is_faulty(&vs, (edgevs_input)0);
}

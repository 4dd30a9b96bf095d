/* A control unit from key-on to key-off, for the desk or the emulated board. Its clock starts at 0, and only the file
 * memory.bin outlasts it.
 *
 * orders.txt has the log's time at the unit's 0 and the time off, and then corrections: time, sensor and value. */
#include <stdio.h>
#include <stdlib.h>

#include "replay.h"

static edgevs vs;
static log_survey survey;
static uint8_t block[EDGEVS_SAVE_BYTES];

void fail(const char *format, ...)
{
    fputs(format, stderr);
    exit(2);
}

static FILE *opened(const char *name, const char *mode, FILE *stream)
{
    FILE *file = stream ? freopen(name, mode, stream) : fopen(name, mode);
    if (!file)
        fail(name);
    return file;
}

static void print(edgevs_readings *readings, int64_t zero_us)
{
    readings->time_us += zero_us;
    print_readings(readings);
}

int main(void)
{
    FILE *orders = opened("orders.txt", "r", NULL), *memory = opened("memory.bin", "r+b", NULL);
    double zero_us, off_us, told_us;
    float value;
    int sensor;
    frame next;
    edgevs_readings readings;
    opened("drive.log", "r", stdin);
    opened("readings.csv", "w", stdout);

    if (fscanf(orders, "%lf %lf", &zero_us, &off_us) != 2)
        fail("no orders");
    edgevs_restored restored = edgevs_restore(&vs, block, fread(block, 1, sizeof block, memory), (int64_t)off_us);
    bool has_correction = fscanf(orders, "%lf %d %f", &told_us, &sensor, &value) == 3;
    print_heading();
    while (read_frame(&survey, &next)) {
        while (edgevs_advance(&vs, next.time_us - (int64_t)zero_us, &readings))
            print(&readings, (int64_t)zero_us);
        edgevs_put_frame(&vs, (edgevs_bus)0, next.id, next.data, next.length);
        while (has_correction && next.time_us >= (int64_t)told_us) {
            edgevs_correct(&vs, (edgevs_sensor)sensor, value);
            has_correction = fscanf(orders, "%lf %d %f", &told_us, &sensor, &value) == 3;
        }
    }
    if (edgevs_finish(&vs, &readings))
        print(&readings, (int64_t)zero_us);

    rewind(memory);
    fwrite(block, 1, edgevs_save(&vs, block, sizeof block), memory);
    fprintf(stderr, "restored %d, refused %d\n", (int)restored, (int)edgevs_refused_corrections(&vs));
    return fclose(memory) || fclose(stdout);
}

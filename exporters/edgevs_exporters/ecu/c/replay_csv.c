/* Readings to stdout, as `edgevs replay --out` writes them. */
#include <stdio.h>

#include "replay.h"

static void print_time(int64_t time_us)
{
    int64_t fraction = time_us % SECOND;
    int decimals = 6;
    for (; decimals > 1 && fraction % 10 == 0; decimals--)
        fraction /= 10;
    printf("%lld.%0*ld", (long long)(time_us / SECOND), decimals, (long)fraction);
}

void print_heading(void)
{
    for (int piece = 0; piece < HEADING_PIECES; piece++)
        fputs(heading[piece], stdout);
    putchar('\n');
}

void print_readings(const edgevs_readings *readings)
{
    print_time(readings->time_us);
    for (int sensor = 0; sensor < EDGEVS_SENSORS; sensor++) {
        const edgevs_reading *reading = &readings->sensor[sensor];
        if (reading->status == EDGEVS_UNAVAILABLE)
            fputs(",,,", stdout);
        else
            printf(",%.9g,%.9g,%.9g", (double)reading->value, (double)reading->low, (double)reading->high);
        printf(",%s", status_names[reading->status]);
    }
    putchar('\n');
}

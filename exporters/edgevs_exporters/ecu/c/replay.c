/* A program for the desk: `candump -L` text on stdin, and the CSV of `edgevs replay --out` on stdout. */
#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "replay.h"

typedef struct {
    edgevs vs;
    log_survey log;
    const char *named[EDGEVS_BUSES + 1]; /* what the log calls each bus of the bundle */
    bool is_live;
    unsigned long ticks, values;
} session;

static const char usage[] =
    "usage: replay [--bus BUNDLE=LOG]... < drive.log > readings.csv\n"
    "       replay --self-check\n"
    "The log is the text of candump -L or -l. Its buses are recognised by their ids, for which it is read to its\n"
    "end first. When --bus names every bus of the bundle, readings follow the frames at once, as from a live bus.\n";

void fail(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    fputs("error: ", stderr);
    vfprintf(stderr, format, arguments);
    fputc('\n', stderr);
    va_end(arguments);
    exit(2);
}

static void take_readings(session *run, const edgevs_readings *readings)
{
    if (run->ticks++ == 0)
        print_heading();
    print_readings(readings);
    for (int sensor = 0; sensor < EDGEVS_SENSORS; sensor++)
        run->values += readings->sensor[sensor].status != EDGEVS_UNAVAILABLE;
    if (run->is_live)
        fflush(stdout);
}

static void take_frame(session *run, const frame *taken)
{
    edgevs_readings readings;
    while (edgevs_advance(&run->vs, taken->time_us, &readings))
        take_readings(run, &readings);
    for (int bus = 0; bus < EDGEVS_BUSES; bus++) {
        if (strcmp(run->named[bus], run->log.buses[taken->bus]) == 0)
            edgevs_put_frame(&run->vs, (edgevs_bus)bus, taken->id, taken->data, taken->length);
    }
}

static void replay_as_it_comes(session *run)
{
    frame next;
    while (read_frame(&run->log, &next))
        take_frame(run, &next);
}

static void replay_after_survey(session *run)
{
    frame next;
    FILE *kept = tmpfile();
    while (kept && read_frame(&run->log, &next) && fwrite(&next, sizeof next, 1, kept) == 1)
        note_landmarks(&run->log, &next);
    if (!kept || ferror(kept) || fseek(kept, 0, SEEK_SET) != 0)
        fail("cannot keep the log in a temporary file: %s. Name every bus with --bus", strerror(errno));
    for (int bus = 0; bus < EDGEVS_BUSES; bus++) {
        if (!run->named[bus])
            run->named[bus] = recognise_bus(&run->log, bus);
    }
    while (fread(&next, sizeof next, 1, kept) == 1)
        take_frame(run, &next);
    fclose(kept);
}

static void report(const session *run)
{
    const log_survey *log = &run->log;
    unsigned long rejected = edgevs_rejected_frames(&run->vs);
    if (!log->lines)
        fail("stdin is empty. Give a log, as in: replay < drive.log");
    if (!log->frames) {
        fail("stdin holds no frame as candump -L writes them, in ASCII with a line feed after each. "
             "Unpack the log, or convert it with can_logconvert");
    }
    if (log->damaged)
        fprintf(stderr, "warning: damaged lines skipped: %lu, first line %lu\n", log->damaged, log->first_damaged);
    if (rejected)
        fprintf(stderr, "warning: frames rejected for their counter, checksum or sequence: %lu\n", rejected);
    if (!run->values)
        fail("the log holds none of the inputs for as long as a tick. Replay a longer drive of this vehicle");
    if (fflush(stdout) != 0 || ferror(stdout))
        fail("cannot write the readings: %s. Choose another place or make room", strerror(errno));
}

static int self_check(edgevs *vs)
{
    if (!edgevs_self_check(vs)) {
        fputs("error: the self-check failed. Compile without -ffast-math, and leave the sources unchanged\n", stderr);
        return 1;
    }
    puts("self-check passed");
    return 0;
}

int main(int count, char **arguments)
{
    static session run;
    edgevs_readings readings;
    for (int index = 1; index < count; index++) {
        const char *option = arguments[index];
        if (strcmp(option, "--self-check") == 0)
            return self_check(&run.vs);
        if (strcmp(option, "--help") == 0 || strcmp(option, "-h") == 0)
            return fputs(usage, stdout) < 0;
        if (strcmp(option, "--bus") != 0 || index + 1 == count)
            fail("'%s' is not understood. The log goes to stdin, as in: replay < drive.log. See --help", option);
        name_bus(run.named, arguments[++index]);
    }
    if (!LANDMARKS)
        fail("this bundle was trained on tables, and knows no frames. Use edgevs_put_signal, or edgevs export --dbc");
    run.is_live = true;
    for (int bus = 0; bus < EDGEVS_BUSES; bus++)
        run.is_live = run.is_live && run.named[bus];
    edgevs_init(&run.vs);
    if (run.is_live)
        replay_as_it_comes(&run);
    else
        replay_after_survey(&run);
    if (edgevs_finish(&run.vs, &readings))
        take_readings(&run, &readings);
    report(&run);
    return 0;
}

/* A program for the desk: `candump -L` text on stdin, and the CSV of `edgevs replay --out` on stdout.
 * It is no part of what goes onto the control unit. */
#include <ctype.h>
#include <errno.h>
#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "edgevs_bus.h"

/* A message of the bundle, by which its bus is recognised in a log. */
typedef struct {
    int bus;
    uint32_t mask, id;
} landmark;

#include "replay_names.h"

#define SECOND 1000000
#define LATEST_TIME ((int64_t)1 << 53)
#define MOST_LOG_BUSES 255
#define LONGEST_BUS_NAME 63
#define LONGEST_LINE 4096
#define REMOTE_FLAG 0x40000000u
#define HIGHEST_ID 0x3FFFFFFFu /* with the flag of an error frame */

typedef struct {
    int64_t time_us;
    uint32_t id;
    uint8_t bus; /* among the log's */
    uint8_t length;
    uint8_t data[64];
} frame;

typedef struct {
    char buses[MOST_LOG_BUSES][LONGEST_BUS_NAME + 1];
    int bus_count;
    bool carries[MOST_LOG_BUSES][LANDMARKS + 1];
    unsigned long lines, frames, damaged, first_damaged;
} log_survey;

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

static void fail(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    fputs("error: ", stderr);
    vfprintf(stderr, format, arguments);
    fputc('\n', stderr);
    va_end(arguments);
    exit(2);
}

/* Reading the log. Each step takes the text at its place, and gives the text after it, or NULL if it does not fit. */

static const char *after_spaces(const char *text)
{
    while (isspace((unsigned char)*text))
        text++;
    return text;
}

static int hex_digit(char letter)
{
    if (!isxdigit((unsigned char)letter))
        return -1;
    return isdigit((unsigned char)letter) ? letter - '0' : tolower((unsigned char)letter) - 'a' + 10;
}

static const char *after_time(const char *text, int64_t *time_us)
{
    int64_t seconds = 0, fraction = 0, worth = SECOND;
    if (*text != '(')
        return NULL;
    text = after_spaces(text + 1);
    if (!isdigit((unsigned char)*text))
        return NULL;
    for (; isdigit((unsigned char)*text); text++) {
        seconds = 10 * seconds + (*text - '0');
        if (seconds >= LATEST_TIME / SECOND)
            return NULL;
    }
    if ((*text != '.' && *text != ',') || !isdigit((unsigned char)text[1]))
        return NULL;
    for (text++; isdigit((unsigned char)*text); text++) {
        worth /= 10;
        fraction += worth * (*text - '0');
    }
    *time_us = seconds * SECOND + fraction;
    return *text == ')' && isspace((unsigned char)text[1]) ? after_spaces(text + 1) : NULL;
}

static const char *after_bus(const char *text, char *name)
{
    size_t length = 0;
    for (; isalnum((unsigned char)*text) || (*text && strchr("_.:@/-", *text)); text++) {
        if (length == LONGEST_BUS_NAME)
            return NULL;
        name[length++] = *text;
    }
    name[length] = '\0';
    return length && isspace((unsigned char)*text) ? after_spaces(text) : NULL;
}

static const char *after_id(const char *text, uint32_t *id)
{
    int digits = 0;
    for (*id = 0; digits < 8 && hex_digit(text[digits]) >= 0; digits++)
        *id = *id << 4 | (uint32_t)hex_digit(text[digits]);
    if ((digits != 3 && digits != 8) || text[digits] != '#' || *id > HIGHEST_ID)
        return NULL;
    if (digits == 8 || *id > 0x7FF)
        *id |= EDGEVS_EXTENDED;
    return text + digits + 1;
}

static const char *after_data(const char *text, frame *found)
{
    bool is_fd = text[0] == '#' && hex_digit(text[1]) >= 0;
    if (toupper((unsigned char)*text) == 'R') {
        found->id |= REMOTE_FLAG;
        return isdigit((unsigned char)text[1]) ? text + 2 : text + 1;
    }
    for (text += is_fd ? 2 : 0; hex_digit(text[0]) >= 0 && hex_digit(text[1]) >= 0; text += 2) {
        if (found->length == (is_fd ? 64 : 8))
            return NULL;
        found->data[found->length++] = (uint8_t)(16 * hex_digit(text[0]) + hex_digit(text[1]));
    }
    return text;
}

/* A line may end with a raw length code and a direction. */
static bool is_line_end(const char *text)
{
    if (text[0] == '_' && hex_digit(text[1]) >= 0)
        text += 2;
    if (isspace((unsigned char)*text)) {
        text = after_spaces(text);
        if (*text && strchr("RTrt", *text))
            text = after_spaces(text + 1);
    }
    return *text == '\0';
}

static int find_bus(const log_survey *log, const char *name)
{
    for (int bus = 0; bus < log->bus_count; bus++) {
        if (strcmp(log->buses[bus], name) == 0)
            return bus;
    }
    return -1;
}

static bool parse_frame(const char *text, log_survey *log, frame *found)
{
    char name[LONGEST_BUS_NAME + 1];
    memset(found, 0, sizeof *found);
    text = after_time(text, &found->time_us);
    text = text ? after_bus(text, name) : NULL;
    text = text ? after_id(text, &found->id) : NULL;
    text = text ? after_data(text, found) : NULL;
    if (!text || !is_line_end(text))
        return false;
    int bus = find_bus(log, name);
    if (bus < 0) {
        if (log->bus_count == MOST_LOG_BUSES)
            fail("the log names more than %d buses. Is it a CAN log?", MOST_LOG_BUSES);
        bus = log->bus_count++;
        strcpy(log->buses[bus], name);
    }
    found->bus = (uint8_t)bus;
    return true;
}

/* False at the end of the input. A line that is too long, or holds a zero byte, comes out as a question mark. */
static bool read_line(char *line)
{
    size_t length = 0;
    bool is_text = true;
    int letter;
    while ((letter = getchar()) != EOF && letter != '\n') {
        is_text = is_text && letter != '\0' && length < LONGEST_LINE;
        if (is_text)
            line[length++] = (char)letter;
    }
    line[length] = '\0';
    if (!is_text)
        strcpy(line, "?");
    return letter != EOF || *line;
}

static bool read_frame(log_survey *log, frame *found)
{
    char line[LONGEST_LINE + 1];
    while (read_line(line)) {
        bool has_byte_order_mark = log->lines++ == 0 && strncmp(line, "\xEF\xBB\xBF", 3) == 0;
        const char *text = after_spaces(has_byte_order_mark ? line + 3 : line);
        if (parse_frame(text, log, found)) {
            log->frames++;
            return true;
        }
        bool is_remark = *text == '\0' || *text == '#' || strncmp(text, "DROPCOUNT", 9) == 0;
        if (!is_remark && log->damaged++ == 0)
            log->first_damaged = log->lines;
    }
    if (ferror(stdin))
        fail("cannot read the log: %s. Give a file, as in: replay < drive.log", strerror(errno));
    return false;
}

/* Which bus of the log is which bus of the bundle. */

static void note_landmarks(log_survey *log, const frame *seen)
{
    uint32_t id = seen->id;
    bool is_announcement = (id & EDGEVS_J1939_FORMAT) == EDGEVS_J1939_ANNOUNCEMENT &&
                           (seen->data[0] == EDGEVS_J1939_BROADCAST || seen->data[0] == EDGEVS_J1939_REQUEST_TO_SEND);
    if (is_announcement)
        id = edgevs_announced_id(id, seen->data);
    for (int index = 0; index < LANDMARKS; index++)
        log->carries[seen->bus][index] |= (id & landmarks[index].mask) == landmarks[index].id;
}

static int landmarks_on(const log_survey *log, int log_bus, int bus)
{
    int count = 0;
    for (int index = 0; log_bus >= 0 && index < LANDMARKS; index++)
        count += landmarks[index].bus == bus && log->carries[log_bus][index];
    return count;
}

static bool has_every_bus_by_name(const log_survey *log)
{
    for (int bus = 0; bus < EDGEVS_BUSES; bus++) {
        if (find_bus(log, bus_names[bus]) < 0)
            return false;
    }
    return EDGEVS_BUSES > 1;
}

/* The one with most of its messages; in doubt, the one of the same name. */
static const char *recognise_bus(const log_survey *log, int bus)
{
    int namesake = landmarks_on(log, find_bus(log, bus_names[bus]), bus);
    int most = 0, best = 0, rival = -1;
    for (int log_bus = 0; log_bus < log->bus_count; log_bus++) {
        int count = landmarks_on(log, log_bus, bus);
        if (count > most) {
            most = count;
            best = log_bus;
            rival = -1;
        } else if (count == most) {
            rival = log_bus;
        }
    }
    if (namesake == most || (namesake && has_every_bus_by_name(log)))
        return bus_names[bus];
    if (rival >= 0) {
        fail("the log has the bundle's bus %s on %s and %s alike. Type --bus %s=%s", bus_names[bus], log->buses[best],
             log->buses[rival], bus_names[bus], log->buses[best]);
    }
    return log->buses[best];
}

static void name_bus(session *run, const char *pair)
{
    const char *equals = strrchr(pair, '=');
    for (int bus = 0; equals && bus < EDGEVS_BUSES; bus++) {
        size_t length = strlen(bus_names[bus]);
        if (length == (size_t)(equals - pair) && strncmp(pair, bus_names[bus], length) == 0) {
            run->named[bus] = equals + 1;
            return;
        }
    }
    fail("--bus %s names no bus of the bundle. Type it as in: --bus %s=can0", pair, bus_names[0]);
}

/* Writing the readings. */

static void print_time(int64_t time_us)
{
    int64_t fraction = time_us % SECOND;
    int decimals = 6;
    for (; decimals > 1 && fraction % 10 == 0; decimals--)
        fraction /= 10;
    printf("%" PRId64 ".%0*" PRId64, time_us / SECOND, decimals, fraction);
}

static void print_readings(session *run, const edgevs_readings *readings)
{
    if (run->ticks++ == 0) {
        for (size_t column = 0; column < sizeof heading / sizeof *heading; column++)
            fputs(heading[column], stdout);
        putchar('\n');
    }
    print_time(readings->time_us);
    for (int sensor = 0; sensor < EDGEVS_SENSORS; sensor++) {
        const edgevs_reading *reading = &readings->sensor[sensor];
        if (reading->status == EDGEVS_UNAVAILABLE) {
            fputs(",,,", stdout);
        } else {
            printf(",%.9g,%.9g,%.9g", (double)reading->value, (double)reading->low, (double)reading->high);
            run->values++;
        }
        printf(",%s", status_names[reading->status]);
    }
    putchar('\n');
    if (run->is_live)
        fflush(stdout);
}

static void take_frame(session *run, const frame *taken)
{
    edgevs_readings readings;
    while (edgevs_advance(&run->vs, taken->time_us, &readings))
        print_readings(run, &readings);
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
        name_bus(&run, arguments[++index]);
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
        print_readings(&run, &readings);
    report(&run);
    return 0;
}

/* The text of `candump -L` on stdin, to frames.
 * Each step takes the text at its place, and gives the text after it, or NULL if it does not fit. */
#include <ctype.h>
#include <errno.h>
#include <stdio.h>
#include <string.h>

#include "replay.h"

#define LATEST_TIME ((int64_t)1 << 53)
#define LONGEST_LINE 4096
#define REMOTE_FLAG 0x40000000u
#define HIGHEST_ID 0x3FFFFFFFu /* with the flag of an error frame */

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

int find_bus(const log_survey *log, const char *name)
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

bool read_frame(log_survey *log, frame *found)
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

/* What the files of the program `replay` share. None of them goes onto the control unit. */
#ifndef EDGEVS_REPLAY_H
#define EDGEVS_REPLAY_H

#include "edgevs.h"
#include "replay_names.h"

#define SECOND 1000000
#define MOST_LOG_BUSES 255
#define LONGEST_BUS_NAME 63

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

/* replay.c */
void fail(const char *format, ...);

/* replay_log.c */
bool read_frame(log_survey *log, frame *found);
int find_bus(const log_survey *log, const char *name);

/* replay_buses.c */
void note_landmarks(log_survey *log, const frame *seen);
const char *recognise_bus(const log_survey *log, int bus);
void name_bus(const char **named, const char *pair);

/* replay_csv.c */
void print_heading(void);
void print_readings(const edgevs_readings *readings);

#endif

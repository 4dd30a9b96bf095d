/* Which bus of the log is which bus of the bundle. */
#include <string.h>

#include "edgevs_bus.h"
#include "replay.h"

void note_landmarks(log_survey *log, const frame *seen)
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
const char *recognise_bus(const log_survey *log, int bus)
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

void name_bus(const char **named, const char *pair)
{
    const char *equals = strrchr(pair, '=');
    for (int bus = 0; equals && bus < EDGEVS_BUSES; bus++) {
        size_t length = strlen(bus_names[bus]);
        if (length == (size_t)(equals - pair) && strncmp(pair, bus_names[bus], length) == 0) {
            named[bus] = equals + 1;
            return;
        }
    }
    fail("--bus %s names no bus of the bundle. Type it as in: --bus %s=can0", pair, bus_names[0]);
}

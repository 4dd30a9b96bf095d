/* Getting and setting an instance's state, in memory or as bytes. */
#include <stdlib.h>
#include <string.h>

#include "edgevs_fmu.h"

#define FNV_START UINT64_C(0xCBF29CE484222325)
#define FNV_PRIME UINT64_C(0x100000001B3)

/* As bytes, a state is this with its checksum before it. */
typedef struct {
    edgevs_fmu_state state;
    bool is_initialising;
} saved_state;

#define SERIALISED_BYTES (sizeof(uint64_t) + sizeof(saved_state))

static uint64_t hashed(uint64_t hash, const void *data, size_t size)
{
    for (size_t index = 0; index < size; index++)
        hash = (hash ^ ((const uint8_t *)data)[index]) * FNV_PRIME;
    return hash;
}

/* With the fingerprint, so that another FMU's state fails as a damaged one does. */
static uint64_t checksum_of(const void *saved)
{
    return hashed(hashed(FNV_START, EDGEVS_FINGERPRINT, sizeof EDGEVS_FINGERPRINT), saved, sizeof(saved_state));
}

FMI2_Export fmi2Status FMI2(fmi2GetFMUstate)(fmi2Component c, fmi2FMUstate *place)
{
    const edgevs_fmu *self = c;
    saved_state *saved = *place ? *place : calloc(1, sizeof *saved);
    if (!saved)
        return edgevs_fmu_refuse(c, "there is not enough memory");
    saved->state = self->state;
    saved->is_initialising = self->is_initialising;
    *place = saved;
    return fmi2OK;
}

FMI2_Export fmi2Status FMI2(fmi2SetFMUstate)(fmi2Component c, fmi2FMUstate given)
{
    edgevs_fmu *self = c;
    const saved_state *saved = given;
    if (!saved)
        return edgevs_fmu_refuse(c, "no state was saved");
    self->state = saved->state;
    self->is_initialising = saved->is_initialising;
    return fmi2OK;
}

FMI2_Export fmi2Status FMI2(fmi2FreeFMUstate)(fmi2Component c, fmi2FMUstate *place)
{
    (void)c;
    if (place) {
        free(*place);
        *place = NULL;
    }
    return fmi2OK;
}

FMI2_Export fmi2Status FMI2(fmi2SerializedFMUstateSize)(fmi2Component c, fmi2FMUstate saved, size_t *size)
{
    (void)c, (void)saved;
    *size = SERIALISED_BYTES;
    return fmi2OK;
}

FMI2_Export fmi2Status FMI2(fmi2SerializeFMUstate)(fmi2Component c, fmi2FMUstate saved, fmi2Byte bytes[], size_t size)
{
    if (!saved || size < SERIALISED_BYTES)
        return edgevs_fmu_refuse(c, "there is no state, or too little room for it");
    const uint64_t checksum = checksum_of(saved);
    memcpy(bytes, &checksum, sizeof checksum);
    memcpy(bytes + sizeof checksum, saved, sizeof(saved_state));
    return fmi2OK;
}

FMI2_Export fmi2Status FMI2(fmi2DeSerializeFMUstate)(fmi2Component c, const fmi2Byte bytes[], size_t size,
                                                     fmi2FMUstate *place)
{
    uint64_t checksum = 0;
    if (size == SERIALISED_BYTES)
        memcpy(&checksum, bytes, sizeof checksum);
    if (size != SERIALISED_BYTES || checksum != checksum_of(bytes + sizeof checksum))
        return edgevs_fmu_refuse(c, "the state is damaged, or from another FMU or platform. Simulate from the start");
    *place = malloc(sizeof(saved_state));
    if (!*place)
        return edgevs_fmu_refuse(c, "there is not enough memory");
    memcpy(*place, bytes + sizeof checksum, sizeof(saved_state));
    return fmi2OK;
}

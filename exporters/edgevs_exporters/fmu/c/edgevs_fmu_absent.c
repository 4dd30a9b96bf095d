/* The standard wants every function present, also those that modelDescription.xml does not offer. */
#include "edgevs_fmu.h"

#define NO_VARIABLES(name, type)                                                                                 \
    FMI2_Export fmi2Status FMI2(name)(fmi2Component c, const fmi2ValueReference which[], size_t count, type values) \
    {                                                                                                            \
        (void)which, (void)values;                                                                               \
        return count ? edgevs_fmu_refuse(c, #name " has no variables here") : fmi2OK;                                       \
    }

NO_VARIABLES(fmi2SetInteger, const fmi2Integer *)
NO_VARIABLES(fmi2GetBoolean, fmi2Boolean *)
NO_VARIABLES(fmi2SetBoolean, const fmi2Boolean *)
NO_VARIABLES(fmi2GetString, fmi2String *)
NO_VARIABLES(fmi2SetString, const fmi2String *)

#define NO_STATUS(name, type)                                                              \
    FMI2_Export fmi2Status FMI2(name)(fmi2Component c, const fmi2StatusKind kind, type value) \
    {                                                                                      \
        (void)c, (void)kind, (void)value;                                                  \
        return fmi2Discard;                                                                \
    }

NO_STATUS(fmi2GetStatus, fmi2Status *)
NO_STATUS(fmi2GetIntegerStatus, fmi2Integer *)
NO_STATUS(fmi2GetStringStatus, fmi2String *)

FMI2_Export fmi2Status FMI2(fmi2CancelStep)(fmi2Component c)
{
    return edgevs_fmu_refuse(c, "steps do not run in the background");
}

FMI2_Export fmi2Status FMI2(fmi2GetDirectionalDerivative)(fmi2Component c, const fmi2ValueReference unknowns[],
                                                       size_t unknown_count, const fmi2ValueReference knowns[],
                                                       size_t known_count, const fmi2Real seed[], fmi2Real result[])
{
    (void)unknowns, (void)unknown_count, (void)knowns, (void)known_count, (void)seed, (void)result;
    return edgevs_fmu_refuse(c, "there are no derivatives");
}

FMI2_Export fmi2Status FMI2(fmi2SetRealInputDerivatives)(fmi2Component c, const fmi2ValueReference which[], size_t count,
                                                      const fmi2Integer orders[], const fmi2Real values[])
{
    (void)which, (void)count, (void)orders, (void)values;
    return edgevs_fmu_refuse(c, "inputs are not interpolated");
}

FMI2_Export fmi2Status FMI2(fmi2GetRealOutputDerivatives)(fmi2Component c, const fmi2ValueReference which[], size_t count,
                                                       const fmi2Integer orders[], fmi2Real values[])
{
    (void)which, (void)count, (void)orders, (void)values;
    return edgevs_fmu_refuse(c, "there are no derivatives");
}

/* The names and types of FMI 2.0. The importer's own header is used where the compiler finds it.
 *
 * As the standard wants of sources, each function's name starts with the model's identifier. To build a DLL or a
 * shared object, whose functions have no prefix, define FMI2_OVERRIDE_FUNCTION_PREFIX. */
#ifndef EDGEVS_FMI2_H
#define EDGEVS_FMI2_H

#include <stddef.h>

#include "edgevs_fmu_model.h" /* defines FMI2_FUNCTION_PREFIX */

#if defined(__has_include)
#if __has_include("fmi2Functions.h")
#include "fmi2Functions.h"
#endif
#endif

#if defined(fmi2Functions_h)
#define FMI2(name) name /* that header has made each name a macro */
#else
typedef void *fmi2Component, *fmi2ComponentEnvironment, *fmi2FMUstate;
typedef unsigned int fmi2ValueReference;
typedef double fmi2Real;
typedef int fmi2Integer, fmi2Boolean;
typedef char fmi2Byte;
typedef const char *fmi2String;
typedef enum { fmi2OK, fmi2Warning, fmi2Discard, fmi2Error, fmi2Fatal, fmi2Pending } fmi2Status;
typedef enum { fmi2ModelExchange, fmi2CoSimulation } fmi2Type;
typedef enum { fmi2DoStepStatus, fmi2PendingStatus, fmi2LastSuccessfulTime, fmi2Terminated } fmi2StatusKind;
typedef struct {
    void (*logger)(fmi2ComponentEnvironment, fmi2String, fmi2Status, fmi2String, fmi2String, ...);
    void *(*allocateMemory)(size_t, size_t);
    void (*freeMemory)(void *);
    void (*stepFinished)(fmi2ComponentEnvironment, fmi2Status);
    fmi2ComponentEnvironment componentEnvironment;
} fmi2CallbackFunctions;

#if defined(FMI2_FUNCTION_PREFIX)
#define JOINED(prefix, name) prefix##name
#define PREFIXED(prefix, name) JOINED(prefix, name)
#define FMI2(name) PREFIXED(FMI2_FUNCTION_PREFIX, name)
#else
#define FMI2(name) name
#endif

#if defined(_WIN32)
#define FMI2_Export __declspec(dllexport)
#elif defined(__GNUC__)
#define FMI2_Export __attribute__((visibility("default")))
#else
#define FMI2_Export
#endif
#endif

#endif

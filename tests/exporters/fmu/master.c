/* The least that imports an FMU: master.exe DLL GUID INPUTS SENSORS. It reads rows of a time and the inputs, and prints
 * each sensor's value, low, high and status. */
#include <stdio.h>
#include <stdlib.h>
#include <windows.h>

#include "fmi2Functions.h"

#define CALL(name, ...) ((name##TYPE *)(void *)GetProcAddress(library, #name))(__VA_ARGS__)

int main(int count, char **words)
{
    const HMODULE library = LoadLibraryA(words[1]);
    const fmi2CallbackFunctions importer = {0};
    const unsigned inputs = (unsigned)atoi(words[3]), sensors = (unsigned)atoi(words[4]);
    fmi2Component fmu = library ? CALL(fmi2Instantiate, "test", fmi2CoSimulation, words[2], "", &importer, 0, 0) : NULL;
    double time, value;
    int status;
    if (!fmu || CALL(fmi2EnterInitializationMode, fmu) || CALL(fmi2ExitInitializationMode, fmu))
        return 1;
    while (scanf("%lf", &time) == 1) {
        for (unsigned input = 0; input < inputs; input++) {
            if (scanf("%lf", &value) != 1 || CALL(fmi2SetReal, fmu, &input, 1, &value))
                return 2;
        }
        if (CALL(fmi2DoStep, fmu, time, 0.1, 1))
            return 3;
        for (unsigned sensor = 0; sensor < sensors; sensor++) {
            for (unsigned output = inputs + 3 * sensor; output < inputs + 3 * sensor + 3; output++) {
                CALL(fmi2GetReal, fmu, &output, 1, &value);
                printf("%.9g ", value);
            }
            CALL(fmi2GetInteger, fmu, &sensor, 1, &status);
            printf("%d ", status);
        }
        printf("\n");
    }
    CALL(fmi2FreeInstance, fmu);
    return 0;
}

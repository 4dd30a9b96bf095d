/* A graph that is loaded. edgevs_runtime/engines/native.py has the same structure. */

typedef void graph_function(const float *weights, const float *window, const float *state, float phase, float *estimate,
                            float *spread, float *novelty, float *next_state, float *scratch);

struct engine {
    graph_function *graph;
    const float *weights;
    float *window, *state, *phase, *estimate, *spread, *novelty, *next_state, *scratch;
    intptr_t inputs, features, sensors, state_size, has_doubt;
};

/* A state that decays passes through subnormal numbers, on which some x86 processors are a hundred times slower. */
#ifdef __SSE__
#include <xmmintrin.h>
#define FLUSH_SUBNORMALS const unsigned usual = _mm_getcsr(); _mm_setcsr(usual | 0x8040u)
#define KEEP_SUBNORMALS _mm_setcsr(usual)
#else
#define FLUSH_SUBNORMALS (void)0
#define KEEP_SUBNORMALS (void)0
#endif

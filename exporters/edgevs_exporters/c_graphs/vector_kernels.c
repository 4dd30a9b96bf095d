/* The kernels of the native engine, in the vector types of gcc and clang; kernels.c has plain ones. They become AVX or SSE
   on x86-64, and NEON on ARM64. Nothing here needs -ffast-math, so a NaN stays a NaN.

   Where a length is no multiple of LANES, the last vector overlaps the one before it.
   Nothing outside an array is read. */
#include <float.h>
#include <math.h>
#include <stdint.h>
#include <string.h>

#ifdef __AVX2__
#define LANES 8
#else
#define LANES 4
#endif

#ifdef __clang__
#define INDEPENDENT _Pragma("clang loop vectorize(assume_safety)")
#define UNROLLED _Pragma("clang loop unroll(full)")
#else
#define INDEPENDENT _Pragma("GCC ivdep")
#define UNROLLED _Pragma("GCC unroll 8")
#endif
#define INLINE static inline __attribute__((always_inline, unused))
#define KERNEL static __attribute__((noinline, unused))

typedef float floats __attribute__((vector_size(4 * LANES)));
typedef int32_t integers __attribute__((vector_size(4 * LANES)));
typedef uint32_t bits __attribute__((vector_size(4 * LANES)));

INLINE float larger(float a, float b) { return (a < b) | (b != b) ? b : a; }
INLINE float smaller(float a, float b) { return (a > b) | (b != b) ? b : a; }

INLINE float at_least(float x, float low) { return x < low ? low : x; }
INLINE float at_most(float x, float high) { return x > high ? high : x; }

INLINE floats all(float x) { return x - (floats){0}; }
INLINE void store(float *place, floats x) { memcpy(place, &x, sizeof x); }

INLINE floats load(const float *place)
{
    floats x;
    memcpy(&x, place, sizeof x);
    return x;
}

INLINE floats choose(integers mask, floats yes, floats no)
{
    return (floats)((mask & (integers)yes) | (~mask & (integers)no));
}

INLINE floats clamp(floats x, float low, float high)
{
    return choose(x < low, all(low), choose(x > high, all(high), x));
}

INLINE float total(floats x)
{
#if LANES == 8
    return ((x[0] + x[4]) + (x[2] + x[6])) + ((x[1] + x[5]) + (x[3] + x[7]));
#else
    return (x[0] + x[2]) + (x[1] + x[3]);
#endif
}

/* Matrix products. */

/* `height` rows by `width` vectors of the result. Both are constants, so all sums stay in registers. */
INLINE void tile(float *out, int out_row, const float *a, int a_row, const float *b, int b_row, const float *bias,
                 int bias_row, int depth, int height, int width)
{
    floats sum[4][8];
    UNROLLED for (int i = 0; i < height; ++i)
        UNROLLED for (int j = 0; j < width; ++j)
            sum[i][j] = bias ? load(bias + i * bias_row + j * LANES) : all(0.0f);
    for (int k = 0; k < depth; ++k)
        UNROLLED for (int i = 0; i < height; ++i)
            UNROLLED for (int j = 0; j < width; ++j)
                sum[i][j] += a[i * a_row + k] * load(b + k * b_row + j * LANES);
    UNROLLED for (int i = 0; i < height; ++i)
        UNROLLED for (int j = 0; j < width; ++j)
            store(out + i * out_row + j * LANES, sum[i][j]);
}

#define TILE(row, column, height, width)                                                      \
    tile(out + (row) * columns + (column), columns, a + (row) * a_row, a_row, b + (column), b_row, \
         bias ? bias + (row) * bias_row + (column) : 0, bias_row, depth, height, width)

/* `height` rows from `row` on, in the widest tiles that fit. Eight sums at once keep the multipliers busy. */
#define STRIP(row, height)                                                 \
    do {                                                                   \
        int column = 0;                                                    \
        for (; height == 1 && column + 8 * LANES <= columns; column += 8 * LANES) \
            TILE(row, column, 1, 8);                                       \
        for (; height <= 2 && column + 4 * LANES <= columns; column += 4 * LANES) \
            TILE(row, column, (height <= 2 ? height : 1), 4);              \
        for (; column + 2 * LANES <= columns; column += 2 * LANES)         \
            TILE(row, column, height, 2);                                  \
        for (; column < columns; column += LANES)                          \
            TILE(row, column + LANES <= columns ? column : columns - LANES, height, 1); \
    } while (0)

/* out (rows, columns) = a (rows, depth) times b (depth, columns), plus bias. Each *_row is the step between rows. */
KERNEL void product(float *out, const float *a, int a_row, const float *b, int b_row, const float *bias, int bias_row,
                    int rows, int depth, int columns)
{
    int row = 0;
    for (; row + 4 <= rows; row += 4)
        STRIP(row, 4);
    if (rows & 2)
        STRIP(row, 2);
    if (rows & 1)
        STRIP(rows - 1, 1);
}

INLINE float dot(const float *a, const float *b, int count)
{
    floats sum = all(0.0f);
    int k = 0;
    for (; k + LANES <= count; k += LANES)
        sum += load(a + k) * load(b + k);
    float rest = 0.0f;
    for (; k < count; ++k)
        rest += a[k] * b[k];
    return total(sum) + rest;
}

/* The same with b transposed, as (columns, depth). */
KERNEL void dots(float *out, const float *a, int a_row, const float *b, int b_row, const float *bias, int bias_row,
                 int rows, int depth, int columns)
{
    for (int row = 0; row < rows; ++row) {
        for (int column = 0; column < columns; ++column) {
            const float sum = dot(a + row * a_row, b + column * b_row, depth);
            out[row * columns + column] = bias ? sum + bias[row * bias_row + column] : sum;
        }
    }
}

/* Reductions. */

INLINE float sum_of(const float *in, int count)
{
    floats sum = all(0.0f);
    int k = 0;
    for (; k + LANES <= count; k += LANES)
        sum += load(in + k);
    float rest = 0.0f;
    for (; k < count; ++k)
        rest += in[k];
    return total(sum) + rest;
}

KERNEL void sums(float *restrict out, const float *restrict in, int outer, int count, int inner)
{
    for (int i = 0; i < outer; ++i, out += inner, in += count * inner) {
        if (inner == 1) {
            *out = sum_of(in, count);
            continue;
        }
        for (int j = 0; j < inner; ++j)
            out[j] = in[j];
        for (int k = 1; k < count; ++k)
            for (int j = 0; j < inner; ++j)
                out[j] += in[k * inner + j];
    }
}

KERNEL void maxima(float *restrict out, const float *restrict in, int outer, int count, int inner)
{
    for (int i = 0; i < outer; ++i, out += inner, in += count * inner) {
        for (int j = 0; j < inner; ++j) {
            /* A NaN is noted apart, so that the comparison needs no branch. */
            float highest = in[j];
            int has_nan = 0;
            for (int k = 0; k < count; ++k) {
                const float x = in[k * inner + j];
                highest = highest > x ? highest : x;
                has_nan |= x != x;
            }
            out[j] = has_nan ? NAN : highest;
        }
    }
}

KERNEL void standardise(float *restrict out, const float *restrict in, const float *epsilon, int rows, int width)
{
    for (int row = 0; row < rows; ++row) {
        const float mean = sum_of(in + row * width, width) / (float)width;
        for (int k = 0; k < width; ++k)
            out[row * width + k] = in[row * width + k] - mean;
    }
    for (int row = 0; row < rows; ++row, out += width) {
        const float scale = 1.0f / sqrtf(dot(out, out, width) / (float)width + *epsilon);
        for (int k = 0; k < width; ++k)
            out[k] *= scale;
    }
}

/* Functions of one number, to within a few units of the last place. */

#define LN2_HIGH 0.693359375f /* 355/512, so that its multiples are exact */
#define LN2_LOW -2.12194440e-4f

/* Splits e^x into 2 * half_power * (1 + result), where half_power is a power of two. For x from -86 to 89. */
INLINE floats split_exp(floats x, floats *half_power)
{
    const floats shifted = x * 1.44269504f + 12582912.0f; /* 1.5 * 2^23 leaves the nearest integer in the lowest bits */
    const floats n = shifted - 12582912.0f;
    const floats r = x - n * LN2_HIGH - n * LN2_LOW;
    const floats square = r * r;
    const floats early = 1.0f / 2 + r * (1.0f / 6);
    const floats late = (1.0f / 24 + r * (1.0f / 120)) + square * (1.0f / 720 + r * (1.0f / 5040));
    *half_power = (floats)(((bits)shifted + 126u) << 23);
    return r + square * (early + square * late); /* Taylor's series */
}

INLINE floats exp_of(floats x)
{
    floats half_power;
    const floats rest = split_exp(clamp(x, -86.0f, 89.0f), &half_power);
    return choose(x < -86.0f, all(0.0f), (2.0f + 2.0f * rest) * half_power);
}

INLINE floats sigmoid_of(floats x) { return 1.0f / (1.0f + exp_of(-x)); }

INLINE floats tanh_of(floats x)
{
    floats half_power;
    const floats rest = split_exp(2.0f * clamp(x, -10.0f, 10.0f), &half_power);
    const floats half_gain = half_power * rest + (half_power - 0.5f); /* (e^2x - 1) / 2, without cancelling near 0 */
    return half_gain / (half_gain + 1.0f);
}

INLINE floats log_of(floats x)
{
    /* x = m * 2^n, with m between the square roots of 1/2 and of 2, and log m = 2 atanh s. */
    const integers power = (integers)((bits)x - 0x3F3504F3u) >> 23;
    const floats m = (floats)((bits)x - ((bits)power << 23));
    const floats n = __builtin_convertvector(power, floats);
    const floats s = (m - 1.0f) / (m + 1.0f), z = s * s;
    const floats series = s * (2.0f + z * (2.0f / 3 + z * (2.0f / 5 + z * (2.0f / 7 + z * (2.0f / 9)))));
    const floats usual = n * LN2_HIGH + (series + n * LN2_LOW);
    const floats unusual = choose(x < 0.0f, all(NAN), choose(x < FLT_MIN, all(-INFINITY), x));
    return choose((x >= FLT_MIN) & (x <= FLT_MAX), usual, unusual);
}

INLINE floats asinh_of(floats x)
{
    const bits sign = (bits)x & 0x80000000u;
    const floats size = (floats)((bits)x ^ sign);
    floats root = size * size + 1.0f;
    for (int lane = 0; lane < LANES; ++lane)
        root[lane] = sqrtf(root[lane]);
    const integers is_huge = size > 1e18f; /* its square overflows */
    const floats result = log_of(choose(is_huge, size, size + root)) + choose(is_huge, all(0.69314718f), all(0.0f));
    const floats series = size + size * size * size * (size * size * (3.0f / 40) - 1.0f / 6);
    return (floats)((bits)choose(size < 0.1f, series, result) | sign);
}

#define EACH(function)                                                      \
    KERNEL void each_##function(float *out, const float *in, int count)     \
    {                                                                       \
        if (count < LANES) {                                                \
            floats x = all(1.0f);                                           \
            UNROLLED for (int k = 0; k < LANES; ++k)                        \
                x[k] = in[k < count ? k : 0];                               \
            x = function##_of(x);                                           \
            UNROLLED for (int k = 0; k < LANES; ++k)                        \
                if (k < count)                                              \
                    out[k] = x[k];                                          \
            return;                                                         \
        }                                                                   \
        for (int next = 0; next < count; next += LANES) {                   \
            const int k = next + LANES <= count ? next : count - LANES;     \
            store(out + k, function##_of(load(in + k)));                    \
        }                                                                   \
    }

EACH(exp)
EACH(log)
EACH(sigmoid)
EACH(tanh)
EACH(asinh)

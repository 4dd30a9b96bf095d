/* The kernels of the portable C. Two empty lines stand between them, and only those that are called are copied.
   They are written for a small processor without vectors, and to the required rules of MISRA C:2012. */


/* Unlike fmaxf, it passes a NaN on. */
static float larger(float a, float b)
{
    return ((a < b) || (b != b)) ? b : a;
}


/* Unlike fminf, it passes a NaN on. */
static float smaller(float a, float b)
{
    return ((a > b) || (b != b)) ? b : a;
}


static float at_least(float x, float low)
{
    return (x < low) ? low : x;
}


static float at_most(float x, float high)
{
    return (x > high) ? high : x;
}


/* Within a few units of the last place. The C library's is larger, and its errno can take a kilobyte of RAM. */
static float exp_of(float x)
{
    if (!(x >= -86.0f)) {
        return (x < 0.0f) ? 0.0f : x;
    }
    /* e^x = 2^n e^r, with r near 0. The first part of log 2 is 355/512, so that its multiples are exact. */
    const float held = (x < 89.0f) ? x : 89.0f;
    const float biased = (held * 1.44269504f) + 126.5f;
    const uint32_t exponent = (uint32_t)biased;
    const float n = (float)exponent - 126.0f;
    const float r = (held - (n * 0.693359375f)) + (n * 2.12194440e-4f);
    union {
        uint32_t bits;
        float number;
    } half_power;
    half_power.bits = exponent << 23u;
    /* Pade's approximation of the third order is (even + odd) / (even - odd). */
    const float even = 120.0f + (12.0f * r * r);
    const float odd = r * (60.0f + (r * r));
    return (2.0f * ((even + odd) / (even - odd))) * half_power.number;
}


static float sigmoid_of(float x)
{
    return 1.0f / (1.0f + exp_of(-x));
}


static float tanh_of(float x)
{
    const float square = x * x;
    if (square < 0.25f) { /* where the difference below would cancel; this is Lambert's continued fraction */
        return x * ((105.0f + (10.0f * square)) / (105.0f + (square * (45.0f + square))));
    }
    return 1.0f - (2.0f / (exp_of(x + x) + 1.0f));
}


static float log_of(float x)
{
    return logf(x);
}


static float asinh_of(float x)
{
    return asinhf(x);
}


/* out (rows, columns) = a (rows, depth) times b (depth, columns), plus the row `bias` unless that is NULL. */
static void product32(float *out, const float *bias, const float *a, const float *b, int rows, int depth, int columns)
{
    static const float zeros[8] = {0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f};
    int width = 8; /* eight sums at once share each number of a; the last eight may overlap */
    if (columns < 8) {
        width = 1;
    }
    for (int row = 0; row < rows; row++) {
        const float *const left = &a[row * depth];
        for (int next = 0; next < columns; next += width) {
            const int column = ((next + width) <= columns) ? next : (columns - width);
            const float *const start = (bias != NULL) ? &bias[column] : zeros;
            float *const target = &out[(row * columns) + column];
            int k = 0;
            if (width == 1) {
                float sum = start[0];
                do {
                    sum += left[k] * b[(k * columns) + column];
                    k++;
                } while (k != depth);
                target[0] = sum;
            } else {
                float sum0 = start[0];
                float sum1 = start[1];
                float sum2 = start[2];
                float sum3 = start[3];
                float sum4 = start[4];
                float sum5 = start[5];
                float sum6 = start[6];
                float sum7 = start[7];
                do {
                    const float x = left[k];
                    const float *const right = &b[(k * columns) + column];
                    sum0 += x * right[0];
                    sum1 += x * right[1];
                    sum2 += x * right[2];
                    sum3 += x * right[3];
                    sum4 += x * right[4];
                    sum5 += x * right[5];
                    sum6 += x * right[6];
                    sum7 += x * right[7];
                    k++;
                } while (k != depth);
                target[0] = sum0;
                target[1] = sum1;
                target[2] = sum2;
                target[3] = sum3;
                target[4] = sum4;
                target[5] = sum5;
                target[6] = sum6;
                target[7] = sum7;
            }
        }
    }
}


/* out (rows, columns) = a (rows, depth) times b (depth, columns) times scale, plus the row `bias` unless that is NULL. */
static void product16(float *out, const float *bias, const float *a, const int16_t *b, int rows, int depth, int columns,
                      float scale)
{
    for (int row = 0; row < rows; row++) {
        const float *const left = &a[row * depth];
        for (int column = 0; column < columns; column++) {
            float sum = 0.0f;
            int k = 0;
            do {
                sum += left[k] * (float)b[(k * columns) + column];
                k++;
            } while (k != depth);
            out[(row * columns) + column] = (sum * scale) + ((bias != NULL) ? bias[column] : 0.0f);
        }
    }
}


/* out (outer, inner) = the sums of in (outer, count, inner) along its middle. */
static void sums(float *out, const float *in, int outer, int count, int inner)
{
    for (int i = 0; i < outer; i++) {
        for (int j = 0; j < inner; j++) {
            float sum = 0.0f;
            for (int k = 0; k < count; k++) {
                sum += in[(((i * count) + k) * inner) + j];
            }
            out[(i * inner) + j] = sum;
        }
    }
}


/* out (outer, inner) = the maxima of in (outer, count, inner) along its middle. */
static void maxima(float *out, const float *in, int outer, int count, int inner)
{
    for (int i = 0; i < outer; i++) {
        for (int j = 0; j < inner; j++) {
            float highest = in[(i * count * inner) + j];
            for (int k = 1; k < count; k++) {
                highest = larger(highest, in[(((i * count) + k) * inner) + j]);
            }
            out[(i * inner) + j] = highest;
        }
    }
}


/* Gives each row a mean of 0 and a variance of 1. */
static void standardise(float *out, const float *in, const float *epsilon, int rows, int width)
{
    for (int row = 0; row < rows; row++) {
        const float *const own = &in[row * width];
        float mean = 0.0f;
        float squares = 0.0f;
        for (int k = 0; k < width; k++) {
            mean += own[k];
        }
        mean /= (float)width;
        for (int k = 0; k < width; k++) {
            squares += (own[k] - mean) * (own[k] - mean);
        }
        const float scale = 1.0f / sqrtf((squares / (float)width) + *epsilon);
        for (int k = 0; k < width; k++) {
            out[(row * width) + k] = (own[k] - mean) * scale;
        }
    }
}

/* The kernels of the portable C. Two empty lines stand between them, and only those that are called are copied.
   vector_kernels.c has the same ones for the native engine. */


/* Unlike fmaxf, it passes a NaN on. */
static float larger(float a, float b)
{
    return a < b || isnan(b) ? b : a;
}


/* Unlike fminf, it passes a NaN on. */
static float smaller(float a, float b)
{
    return a > b || isnan(b) ? b : a;
}


/* out (rows, columns) = a (rows, depth) times b (depth, columns), plus bias. Each *_row is the step between rows. */
static void product(float *out, const float *a, int a_row, const float *b, int b_row, const float *bias, int bias_row,
                    int rows, int depth, int columns)
{
    for (int row = 0; row < rows; ++row) {
        /* Eight sums at once share each number of a. There are at least eight columns; the last eight may overlap. */
        for (int next = 0; next < columns; next += 8) {
            const int first = next + 8 <= columns ? next : columns - 8;
            const float *const left = a + row * a_row;
            float *const target = out + row * columns + first;
            float s0 = 0.0f, s1 = 0.0f, s2 = 0.0f, s3 = 0.0f, s4 = 0.0f, s5 = 0.0f, s6 = 0.0f, s7 = 0.0f;
            for (int k = 0; k < depth; ++k) {
                const float *const right = b + k * b_row + first;
                s0 += left[k] * right[0];
                s1 += left[k] * right[1];
                s2 += left[k] * right[2];
                s3 += left[k] * right[3];
                s4 += left[k] * right[4];
                s5 += left[k] * right[5];
                s6 += left[k] * right[6];
                s7 += left[k] * right[7];
            }
            target[0] = s0;
            target[1] = s1;
            target[2] = s2;
            target[3] = s3;
            target[4] = s4;
            target[5] = s5;
            target[6] = s6;
            target[7] = s7;
        }
        for (int column = 0; bias && column < columns; ++column)
            out[row * columns + column] += bias[row * bias_row + column];
    }
}


/* out (rows, columns) = a (rows, depth) times the transpose of b (columns, depth), plus bias. */
static void dots(float *out, const float *a, int a_row, const float *b, int b_row, const float *bias, int bias_row,
                 int rows, int depth, int columns)
{
    for (int row = 0; row < rows; ++row) {
        for (int column = 0; column < columns; ++column) {
            float sum = 0.0f;
            for (int k = 0; k < depth; ++k)
                sum += a[row * a_row + k] * b[column * b_row + k];
            out[row * columns + column] = bias ? sum + bias[row * bias_row + column] : sum;
        }
    }
}


/* out (outer, inner) = the sums of in (outer, count, inner) along its middle. */
static void sums(float *out, const float *in, int outer, int count, int inner)
{
    for (int i = 0; i < outer; ++i) {
        for (int j = 0; j < inner; ++j) {
            float sum = 0.0f;
            for (int k = 0; k < count; ++k)
                sum += in[(i * count + k) * inner + j];
            out[i * inner + j] = sum;
        }
    }
}


/* out (outer, inner) = the maxima of in (outer, count, inner) along its middle. */
static void maxima(float *out, const float *in, int outer, int count, int inner)
{
    for (int i = 0; i < outer; ++i) {
        for (int j = 0; j < inner; ++j) {
            float highest = -INFINITY;
            for (int k = 0; k < count; ++k)
                highest = larger(highest, in[(i * count + k) * inner + j]);
            out[i * inner + j] = highest;
        }
    }
}


/* Gives each row a mean of 0 and a variance of 1. */
static void standardise(float *out, const float *in, const float *epsilon, int rows, int width)
{
    for (int row = 0; row < rows; ++row, in += width, out += width) {
        float mean = 0.0f, squares = 0.0f;
        for (int k = 0; k < width; ++k)
            mean += in[k];
        mean /= (float)width;
        for (int k = 0; k < width; ++k)
            squares += (in[k] - mean) * (in[k] - mean);
        const float scale = 1.0f / sqrtf(squares / (float)width + *epsilon);
        for (int k = 0; k < width; ++k)
            out[k] = (in[k] - mean) * scale;
    }
}


static void each_exp(float *out, const float *in, int count)
{
    for (int k = 0; k < count; ++k)
        out[k] = expf(in[k]);
}


static void each_log(float *out, const float *in, int count)
{
    for (int k = 0; k < count; ++k)
        out[k] = logf(in[k]);
}


static void each_sigmoid(float *out, const float *in, int count)
{
    for (int k = 0; k < count; ++k)
        out[k] = 1.0f / (1.0f + expf(-in[k]));
}


static void each_tanh(float *out, const float *in, int count)
{
    for (int k = 0; k < count; ++k)
        out[k] = tanhf(in[k]);
}


static void each_asinh(float *out, const float *in, int count)
{
    for (int k = 0; k < count; ++k)
        out[k] = asinhf(in[k]);
}

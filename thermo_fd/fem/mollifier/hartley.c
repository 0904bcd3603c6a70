/* The Hartley transform of many columns at once. It diagonalises a convolution whose kernel is even along each axis.
 *
 * Sixteen columns are the real and imaginary parts of eight complex ones, which share each operation of an FFT.
 */
#include <string.h>

#define LANES 8
typedef double Lanes __attribute__((vector_size(8 * LANES), aligned(8)));
typedef struct { Lanes re, im; } Complex;
#define EACH(i, n) _Pragma("GCC unroll 16") for (int i = 0; i < (n); i++)

/* The cosines and sines of the roots of unity, for each radix. */
static const double COS[6][5] = {
    [2] = {1, -1}, {1, -0.5, -0.5}, {1, 0, -1, 0},
    {1, 0.30901699437494745, -0.8090169943749475, -0.8090169943749475, 0.30901699437494745}};
static const double SIN[6][5] = {
    [3] = {0, 0.8660254037844386, -0.8660254037844386}, {0, 1, 0, -1},
    {0, 0.9510565162951535, 0.5877852522924731, -0.5877852522924731, -0.9510565162951535}};

/* One pass of Stockham's FFT. `turns` has the cosine and the sine of each multiple of 2π over the whole length. */
static inline __attribute__((always_inline)) void pass(int radix, long parts, long stride, const double *turns,
                                                       const Complex *restrict x, Complex *restrict y) {
    for (long p = 0; p < parts; p++)
        for (long q = 0; q < stride; q++)
            EACH(k, radix) {
                Complex sum = x[q + stride * p];
                EACH(j, radix) if (j) {
                    const Complex *a = x + q + stride * (p + parts * j);
                    const double c = COS[radix][j * k % radix], s = SIN[radix][j * k % radix];
                    sum.re = sum.re + c * a->re + s * a->im, sum.im = sum.im + c * a->im - s * a->re;
                }
                const double c = k ? turns[2 * p * k * stride] : 1, s = k ? turns[2 * p * k * stride + 1] : 0;
                y[q + stride * (radix * p + k)] = (Complex){c * sum.re + s * sum.im, c * sum.im - s * sum.re};
            }
}

static Complex *fft(long n, const double *turns, Complex *x, Complex *y) {
    for (long stride = 1, radix; n > 1; n /= radix, stride *= radix) {
        if (n % 4 == 0) pass(4, n / (radix = 4), stride, turns, x, y);
        else if (n % 2 == 0) pass(2, n / (radix = 2), stride, turns, x, y);
        else if (n % 3 == 0) pass(3, n / (radix = 3), stride, turns, x, y);
        else pass(5, n / (radix = 5), stride, turns, x, y);
        Complex *done = y;
        y = x, x = done;
    }
    return x;
}

/* sizes: the rows and the columns of `in`, the padded length, then the first entry to keep and how many.
 * Each column becomes a row of `out`. `work` has room for twice the length. */
void hartley(const long *sizes, const double *turns, Complex *work, const double *in, double *out) {
    const long rows = sizes[0], columns = sizes[1], n = sizes[2], first = sizes[3], kept = sizes[4];
    for (long column = 0; column < columns; column += 2 * LANES) {
        const long width = columns - column < 2 * LANES ? columns - column : 2 * LANES;
        const long filled = width == 2 * LANES ? rows : 0;
        memset(work + filled, 0, (n - filled) * sizeof(Complex));
        for (long i = 0; i < rows; i++)
            if (filled) work[i] = *(const Complex *)(in + i * columns + column);
            else memcpy(work + i, in + i * columns + column, width * sizeof(double));
        const Complex *z = fft(n, turns, work, work + n);
        Complex *h = z == work ? work + n : work;
        for (long k = first; k < first + kept; k++) {
            const Complex a = z[k], b = z[k ? n - k : 0];
            h[k - first] = (Complex){0.5 * (a.re + b.re - a.im + b.im), 0.5 * (a.im + b.im + a.re - b.re)};
        }
        for (long lane = 0; lane < width; lane++)
            for (long k = 0; k < kept; k++) out[(column + lane) * kept + k] = ((const double *)(h + k))[lane];
    }
}

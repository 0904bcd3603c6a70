/* The combination of earlier solutions that best solves a system, judged on a sample of its rows. */
#include <math.h>
#include <string.h>

#define MOST 16

/* As in guess.py. For each entry of the sampled rows, `past` has a ring of MOST solutions at its column. */
typedef struct {
    long size, known, sampled;
    const double *past;
    const int *starts, *columns, *mirror, *sample;
    const double *free;
} History;

/* Row k of `table` gets the matrix times solution k at the sampled rows. The last gets the right-hand side. */
void sample_rows(const History *h, const double *entries, const double *rhs, double *table) {
    const double *past = h->past;
    for (long s = 0; s < h->sampled; s++) {
        int i = h->sample[s];
        double sums[MOST] = {0};
        for (int e = h->starts[i]; e < h->starts[i + 1]; e++, past += MOST)
            for (int k = 0; k < MOST; k++) sums[k] += entries[h->mirror ? h->mirror[e] : e] * past[k];
        for (long k = 0; k < h->known; k++) table[k * h->sampled + s] = sums[k];
        table[h->known * h->sampled + s] = rhs[i];
    }
}

static double dot(long n, const double *restrict x, const double *restrict y) {
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (long i = 0; i < n; i++) sum += x[i] * y[i];
    return sum;
}

/* Least squares by modified Gram-Schmidt, from the newest solution back. One that adds only rounding gets no weight. */
void fit(long known, long n, long newest, double *table, double *weights) {
    double r[MOST][MOST + 1] = {0}, floor = 0;
    long order[MOST];
    for (long a = 0; a < known; a++) order[a] = (newest - a + known) % known;
    for (long a = 0; a < known; a++) {
        double *own = table + order[a] * n, square = dot(n, own, own);
        if (!a) floor = 1e-28 * square;
        if (!(square > floor)) continue;
        for (long b = a + 1; b <= known; b++) {
            double *other = table + (b < known ? order[b] : known) * n, factor = r[a][b] = dot(n, own, other) / square;
            for (long i = 0; i < n; i++) other[i] -= factor * own[i];
        }
    }
    for (long a = known - 1; a >= 0; a--) {
        weights[order[a]] = r[a][known];
        for (long b = a + 1; b < known; b++) weights[order[a]] -= r[a][b] * weights[order[b]];
    }
}

/* A large matrix comes from main memory, so each row asks for the entries this far ahead. */
#define AHEAD 256

/* Two sums, so that neither waits for the other. */
static inline double row_times(int length, const double *entries, const int *columns, const double *x) {
    double sums[2] = {0};
#pragma GCC unroll 16
    for (int e = 0; e < length; e++) sums[e & 1] += entries[e] * x[columns[e]];
    return sums[0] + sums[1];
}

/* The residual of a guess at the free vertices. `squares` gets its sum of squares, and that of the right-hand side. */
void residual_of(const History *h, const double *restrict entries, const double *restrict rhs, const double *restrict guess,
                 double *restrict residual, double *squares) {
    const int *restrict columns = h->columns, *restrict starts = h->starts, *restrict mirror = h->mirror;
    double left = 0, whole = 0;
    for (long i = 0; i < h->size; i++) {
        long first = starts[i], length = starts[i + 1] - first;
        double sum = rhs[i] * h->free[i];
        whole += sum * sum;
        __builtin_prefetch(entries + first + AHEAD), __builtin_prefetch(columns + first + AHEAD);
        if (mirror) for (long e = first; e < first + length; e++) sum -= entries[mirror[e]] * guess[columns[e]];
        /* Most vertices of a mesh of triangles have six neighbours, and a loop of known length is unrolled. */
        else if (length == 7) sum -= row_times(7, entries + first, columns + first, guess);
        else for (long e = first; e < first + length; e++) sum -= entries[e] * guess[columns[e]];
        residual[i] = sum *= h->free[i];
        left += sum * sum;
    }
    squares[0] = left, squares[1] = whole;
}

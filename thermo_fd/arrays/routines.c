/* The C twins of the array functions that do not act entry by entry. None of them knows any physics.
 *
 * Each fills a[0] from the arrays after it, and returns 0, or 1 if it declines. `table` has the fixed arrays that its Routine lists.
 */
#include <math.h>
#include <string.h>

typedef struct { double *p; long rows, n; } Array;

static void clear(Array a) { memset(a.p, 0, a.rows * a.n * sizeof(double)); }

static void add_scaled(long n, double *restrict y, double factor, const double *restrict x) {
    for (long i = 0; i < n; i++) y[i] += factor * x[i];
}

static double dot(long n, const double *restrict x, const double *restrict y) {
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (long i = 0; i < n; i++) sum += x[i] * y[i];
    return sum;
}

/* table: the number of breaks, the breaks, the values. */
int look_up(void **table, Array *a) {
    const double *breaks = table[1], *values = table[2];
    for (long i = 0; i < a[0].rows * a[0].n; i++) {
        long low = 0, high = *(int *)table[0];
        while (low < high) {
            long middle = (low + high) / 2;
            if (a[1].p[i] < breaks[middle]) high = middle; else low = middle + 1;
        }
        a[0].p[i] = values[low];
    }
    return 0;
}

/* Runs another program on its own result until that settles. a[1] is the guess, and the rest are its settings.
 *
 * table: its functions and its frame; the place of each setting; the limits in roots.py; room for a result.
 */
int repeat(void **table, Array *a) {
    struct { int (*prepare)(void *); long (*sweep)(void *, long, const long *); void *frame; } *body = table[0];
    double **places = table[1], *limits = table[2], *next = table[3], change, last = INFINITY;
    long count = a[0].rows * a[0].n, moving[6] = {(long)a[0].p, (long)next, (long)&change};
    for (Array *setting = a + 2; setting->p; setting++, places++)
        if (*places) memcpy(*places, setting->p, setting->rows * setting->n * sizeof(double));
    memcpy(a[0].p, a[1].p, count * sizeof(double));
    if (body->prepare(body->frame)) return 1;
    for (int k = 0; k < limits[2]; k++, last = change) {
        if (!body->sweep(body->frame, 1, moving)) return 1;
        if (k >= limits[3] && change >= last)
            for (long i = 0; i < count; i++) next[i] = a[0].p[i] + limits[4] * (next[i] - a[0].p[i]);
        memcpy(a[0].p, next, count * sizeof(double));
        if (!(change > limits[0]) || (last <= change && change < limits[1])) return 0;
    }
    for (long i = 0; i < count; i++) a[0].p[i] = NAN;
    return 0;
}

/* ---- Dense products and sums over pairs of rows ---- */

/* A few columns are summed at a time, so that the sums stay in registers. `SOME` does `width` of them from column i. */
#define INLINE static inline __attribute__((always_inline))
#define WIDEST 32
#define BY_COLUMNS(n, SOME) { long i = 0; \
    for (; i + WIDEST <= n; i += WIDEST) SOME(WIDEST); \
    for (; i + 8 <= n; i += 8) SOME(8); \
    for (; i + 4 <= n; i += 4) SOME(4); \
    for (; i + 2 <= n; i += 2) SOME(2); \
    if (i < n) SOME(1); }

INLINE void mix_some(long width, double *out, const double *entries, long across, Array x, long i) {
    double sums[WIDEST] = {0};
    for (long j = 0; j < x.rows; j++)
#pragma GCC unroll 32
        for (long k = 0; k < width; k++) sums[k] += entries[j * across] * x.p[j * x.n + i + k];
    memcpy(out + i, sums, width * sizeof(double));
}

static void mix(Array out, const double *matrix, long across, long down, Array x) {
#define MIX(width) for (long r = 0; r < out.rows; r++) mix_some(width, out.p + r * out.n, matrix + r * down, across, x, i)
    BY_COLUMNS(out.n, MIX)
}

int mix_rows(void **table, Array *a) { return mix(a[0], a[1].p, 1, a[2].rows, a[2]), 0; }

int mix_rows_transposed(void **table, Array *a) { return mix(a[0], a[2].p, a[0].rows, 1, a[1]), 0; }

int mix_rows_matrix(void **table, Array *a) {
    long inner = a[2].rows, n = a[1].n;
    for (long r = 0; r < a[1].rows; r++)
        for (long j = 0; j < inner; j++) a[0].p[r * inner + j] = dot(n, a[1].p + r * n, a[2].p + j * n);
    return 0;
}

/* table: (terms, which argument is the matrix); each term's row, entry of the matrix, and two rows to multiply; weights.
 * The terms are in the order of their rows. */
INLINE void pairs_some(long width, void **table, Array *a, long i) {
    const int *sizes = table[0], *place = table[1];
    const double *weights = table[2], *matrix = a[sizes[1]].p, *left = a[3 - sizes[1]].p + i, *right = a[3].p + i;
    for (long r = 0, t = 0, n = a[0].n; r < a[0].rows; r++) {
        double sums[WIDEST] = {0};
        for (; t < sizes[0] && place[0] == r; t++, place += 4) {
            const double factor = weights[t] * matrix[place[1]], *x = left + place[2] * n, *y = right + place[3] * n;
#pragma GCC unroll 32
            for (long k = 0; k < width; k++) sums[k] += factor * x[k] * y[k];
        }
        memcpy(a[0].p + r * n + i, sums, width * sizeof(double));
    }
}

int pairs(void **table, Array *a) {
#define PAIRS(width) pairs_some(width, table, a, i)
    BY_COLUMNS(a[0].n, PAIRS)
    return 0;
}

int pairs_matrix(void **table, Array *a) {
    const int *sizes = table[0], *place = table[1];
    long n = a[1].n;
    clear(a[0]);
    for (long t = 0; t < sizes[0]; t++, place += 4) {
        const double *x = a[1].p + place[0] * n, *y = a[2].p + place[2] * n, *z = a[3].p + place[3] * n;
        double sum = 0;
#pragma omp simd reduction(+ : sum)
        for (long i = 0; i < n; i++) sum += x[i] * y[i] * z[i];
        a[0].p[place[1]] += ((double *)table[2])[t] * sum;
    }
    return 0;
}

/* ---- Gathering. table: (groups, sums, entries, whether each group has weights, whether it just picks); places; weights */

static inline __attribute__((always_inline)) void gather_row(const int *sizes, long sums, long entries, const int *places,
    const double *restrict weights, double *restrict few, double *restrict many, int transposed) {
    for (long g = 0, groups = sizes[0], stride = sizes[3] * sums * entries; g < groups; g++, places += entries)
        for (long q = 0; q < sums; q++) {
            const double *own = weights + g * stride + q * entries;
            double sum = 0;
            for (long k = 0; k < entries; k++)
                if (transposed) few[places[k]] += own[k] * many[g * sums + q];
                else sum += own[k] * few[places[k]];
            if (!transposed) many[g * sums + q] = sum;
        }
}

static inline __attribute__((always_inline)) int gather_rows(void **table, Array few, Array many, int transposed) {
    const int *sizes = table[0], *places = table[1];
    for (long r = 0; r < few.rows; r++) {
        double *restrict x = few.p + r * few.n, *restrict y = many.p + r * many.n;
        if (sizes[4] && !transposed)
            for (long i = 0; i < many.n; i++) y[i] = x[places[i]];
#define WITH(entries) else if (sizes[1] == 1 && sizes[2] == entries) gather_row(sizes, 1, entries, places, table[2], x, y, transposed);
        WITH(1) WITH(2) WITH(3) WITH(4)
        else gather_row(sizes, sizes[1], sizes[2], places, table[2], x, y, transposed);
    }
    return 0;
}

int gather(void **table, Array *a) { return gather_rows(table, a[1], a[0], 0); }

int scatter(void **table, Array *a) { return clear(a[0]), gather_rows(table, a[0], a[1], 1); }

/* ---- Sparse products. table: a flag, then the starts, the columns and perhaps the values, in CSR format ---- */

static void csr_product(long n, double *restrict y, const int *starts, const int *columns, const double *restrict values,
                        const double *restrict x) {
    for (long i = 0; i < n; i++) {
        double sum = 0;
        for (int e = starts[i]; e < starts[i + 1]; e++) sum += values[e] * x[columns[e]];
        y[i] = sum;
    }
}

/* One product, that takes all the rows of each array as one vector. It has no flag. */
int flat_sparse_product(void **table, Array *a) {
    return csr_product(a[0].rows * a[0].n, a[0].p, table[0], table[1], table[2], a[1].p), 0;
}

/* In a tridiagonal matrix, row i has its diagonal at entry 3 i. Its neighbours are at 3 i ∓ reach: with a reach of 1
 * they are those in its row, and with 2 those in its column, which gives the transpose. */
static inline void tridiagonal_product(long n, double *restrict y, const double *restrict m, const double *restrict x,
                                       long reach) {
    y[0] = m[0] * x[0] + m[reach] * x[1];
    for (long i = 1; i < n - 1; i++) y[i] = m[3 * i - reach] * x[i - 1] + m[3 * i] * x[i] + m[3 * i + reach] * x[i + 1];
    y[n - 1] = m[3 * n - 3 - reach] * x[n - 2] + m[3 * n - 3] * x[n - 1];
}

/* Here the flag says that the pattern is tridiagonal. There is one matrix for each row, or one for all. */
int matrix_product(void **table, Array *a) {
    long n = a[0].n;
    for (long r = 0; r < a[0].rows; r++) {
        const double *m = a[1].p + r % a[1].rows * a[1].n;
        if (*(int *)table[0]) tridiagonal_product(n, a[0].p + r * n, m, a[2].p + r * n, 1);
        else csr_product(n, a[0].p + r * n, table[1], table[2], m, a[2].p + r * n);
    }
    return 0;
}

int matrix_transposed(void **table, Array *a) {
    const int *starts = table[1], *columns = table[2];
    long n = a[0].n;
    if (!*(int *)table[0]) clear(a[0]);
    for (long r = 0; r < a[0].rows; r++) {
        const double *m = a[2].p + r % a[2].rows * a[2].n, *x = a[1].p + r * n;
        double *y = a[0].p + r * n;
        if (*(int *)table[0])
            tridiagonal_product(n, y, m, x, 2);
        else
            for (long i = 0; i < n; i++)
                for (int e = starts[i]; e < starts[i + 1]; e++) y[columns[e]] += m[e] * x[i];
    }
    return 0;
}

int matrix_outer(void **table, Array *a) {
    const int *starts = table[1], *columns = table[2];
    long n = a[1].n;
    clear(a[0]);
    for (long r = 0; r < a[1].rows; r++) {
        double *restrict m = a[0].p + r % a[0].rows * a[0].n;
        const double *restrict left = a[1].p + r * n, *restrict right = a[2].p + r * n;
        if (*(int *)table[0]) {
            for (long i = 0; i < n - 1; i++) {
                m[3 * i] += left[i] * right[i];
                m[3 * i + 1] += left[i] * right[i + 1];
                m[3 * i + 2] += left[i + 1] * right[i];
            }
            m[3 * n - 3] += left[n - 1] * right[n - 1];
        } else
            for (long i = 0; i < n; i++)
                for (int e = starts[i]; e < starts[i + 1]; e++) m[e] += left[i] * right[columns[e]];
    }
    return 0;
}

/* ---- Linear solves, by elimination with no pivoting. They decline a matrix that needs it ---- */

/* A pivot this many times under an entry that it eliminates loses too many digits. */
#define MOST_GROWTH 1e5

static int is_sound(long n, const double *m, const double *p) {
    int sound = 1;
    for (long i = 0; i < n; i++) {
        double beside = i < n / 2 ? m[3 * i + 2] : i > n / 2 ? m[3 * i - 2] : 0;
        sound &= fabs(beside * p[i]) < MOST_GROWTH;
    }
    return sound;
}

/* Rows are eliminated from both ends towards the middle. Each division waits for the one before, so the two
 * independent chains take half as long as one. `p` gets the inverse pivots, which serve the transpose too. */
static void factor_tridiagonal(long n, const double *restrict m, double *restrict p) {
    long middle = n / 2, i = 0, j = n - 1;
    double top = 0, bottom = 0;
    for (; i < middle; i++, j--) {
        p[i] = 1 / (m[3 * i] - top);
        top = m[3 * i + 1] * m[3 * i + 2] * p[i];
        if (j > middle) {
            p[j] = 1 / (m[3 * j] - bottom);
            bottom = m[3 * j - 1] * m[3 * j - 2] * p[j];
        }
    }
    p[middle] = 1 / (m[3 * middle] - top - bottom);
}

static inline void solve_tridiagonal(long n, const double *restrict m, const double *restrict p,
                                     const double *restrict b, double *restrict x, long reach) {
    long middle = n / 2, i = 0, j = n - 1;
    double top = 0, bottom = 0;
    for (; i < middle; i++, j--) {
        double link = m[3 * i + 3 - reach] * p[i];
        x[i] = (b[i] - top) * p[i];
        top = link * b[i] - link * top;
        if (j > middle) {
            link = m[3 * j - 3 + reach] * p[j];
            x[j] = (b[j] - bottom) * p[j];
            bottom = link * b[j] - link * bottom;
        }
    }
    top = bottom = x[middle] = (b[middle] - top - bottom) * p[middle];
    for (i = middle - 1, j = middle + 1; i >= 0; i--, j++) {
        x[i] = top = x[i] - m[3 * i + reach] * p[i] * top;
        if (j < n) x[j] = bottom = x[j] - m[3 * j - reach] * p[j] * bottom;
    }
}

/* In `lu`, entry (i, j) is at i × 2 band + band + j. The diagonal ends up inverted. */
static int factor_banded(long n, long band, double *lu) {
    int sound = 1;
    for (long k = 0; k < n; k++) {
        long reach = k + band < n ? band : n - 1 - k;
        double *pivot = lu + k * (2 * band + 1) + band;
        *pivot = 1 / *pivot;
        for (long d = 1; d <= reach; d++) {
            double *below = pivot + d * 2 * band;
            if (*below != 0) add_scaled(reach, below + 1, -(*below *= *pivot), pivot + 1);
            sound &= fabs(*below) < MOST_GROWTH;
        }
    }
    return sound;
}

static void solve_banded(long n, long band, const double *lu, double *x, int transpose) {
    for (long k = 0; k < n; k++) {
        const double *pivot = lu + k * (2 * band + 1) + band;
        long left = k < band ? k : band, right = k + band < n ? band : n - 1 - k;
        if (transpose) add_scaled(right, x + k + 1, -(x[k] *= *pivot), pivot + 1);
        else x[k] -= dot(left, pivot - left, x + k - left);
    }
    for (long k = n - 1; k >= 0; k--) {
        const double *pivot = lu + k * (2 * band + 1) + band;
        long left = k < band ? k : band, right = k + band < n ? band : n - 1 - k;
        if (transpose) add_scaled(left, x + k - left, -x[k], pivot - left);
        else x[k] = (x[k] - dot(right, pivot + 1, x + k + 1)) * *pivot;
    }
}

/* Solves a[1] a[0] = a[2] for each row, with zero at the fixed vertices.
 *
 * table: (band, or 0 for a tridiagonal pattern; transpose), whether each vertex is fixed, each entry's row and column,
 * each vertex's position in the band, then the entries that were last factored, their factors, and room for a vector.
 */
int banded_solve(void **table, Array *a) {
    const int band = ((int *)table[0])[0], transpose = ((int *)table[0])[1];
    const int *rows = table[2], *columns = table[3], *position = table[4];
    long n = a[0].n, count = a[1].n, size = n * (2 * band + 1);
    for (long r = 0; r < a[0].rows; r++) {
        const int *fixed = (int *)table[1] + r * n;
        const double *m = a[1].p + r * count, *b = a[2].p + r * n;
        double *x = a[0].p + r * n, *last = (double *)table[5] + r * count, *lu = (double *)table[6] + r * size;
        int changed = memcmp(m, last, count * sizeof(double));
        if (changed) memcpy(last, m, count * sizeof(double));
        if (!band) {
            long first = fixed[0], inner = n - first - fixed[n - 1];
            x[0] = x[n - 1] = 0;
            if (inner && changed) factor_tridiagonal(inner, m + 3 * first, lu);
            if (inner && changed && !is_sound(inner, m + 3 * first, lu)) return last[0] = NAN, 1;
            if (inner && transpose) solve_tridiagonal(inner, m + 3 * first, lu, b + first, x + first, 2);
            else if (inner) solve_tridiagonal(inner, m + 3 * first, lu, b + first, x + first, 1);
            continue;
        }
        if (changed) {
            memset(lu, 0, size * sizeof(double));
            for (long e = 0; e < count; e++)
                if (rows[e] == columns[e] || !(fixed[rows[e]] || fixed[columns[e]]))
                    lu[position[rows[e]] * 2L * band + band + position[columns[e]]] = fixed[rows[e]] ? 1 : m[e];
            if (!factor_banded(n, band, lu)) return last[0] = NAN, 1;
        }
        double *work = table[7];
        for (long i = 0; i < n; i++) work[position[i]] = fixed[i] ? 0 : b[i];
        solve_banded(n, band, lu, work, transpose);
        for (long i = 0; i < n; i++) x[i] = work[position[i]];
    }
    return 0;
}

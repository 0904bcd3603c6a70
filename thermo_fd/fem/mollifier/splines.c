/* Between a P1 field and cubic B-splines on a grid. DIMENSION, CORNERS and FIELDS are defined before this text.
 *
 * Positions are in units of the grid, whose lengths are in `box`.
 */
#include <math.h>
#include <string.h>

/* A row of a window is a whole number of these, so that it is one or two vector operations. */
typedef double Chunk __attribute__((vector_size(32), aligned(8)));
#define CHUNK 4
/* The windows of a large mesh come from main memory, so they are asked for this many chunks ahead. */
#define AHEAD 64
#define LAST (DIMENSION - 1)
#define ROWS (1 << 2 * LAST)
#define EACH(i, n) _Pragma("GCC unroll 16") for (int i = 0; i < (n); i++)

/* The four splines that are not zero at a position, their slopes, and the node of the first. */
static inline int splines(double position, Chunk *values, Chunk *slopes) {
    double base = floor(position), s = position - base, r = 1 - s;
    *values = (Chunk){r * r * r, 4 + 3 * s * s * (s - 2), 4 + 3 * r * r * (r - 2), s * s * s} * (1.0 / 6);
    *slopes = (Chunk){-r * r, s * (3 * s - 4), -r * (3 * r - 4), s * s} * 0.5;
    return (int)base - 1;
}

/* Which of its four splines a row has along an axis before the last. */
static inline int digit(int row, int axis) { return row >> 2 * (LAST - 1 - axis) & 3; }

static inline long row_start(const int *first, const int *lengths, int row) {
    long node = 0;
    EACH(d, LAST) node = (node + first[d] + digit(row, d)) * lengths[d + 1];
    return node + first[LAST];
}

/* A vertex's window holds ∫ its shape function × each spline, over the nodes from `lows` on, for `lengths`.
 * These add the quadrature points of some cells: first to the extents of the windows, and then to their values. */
#define EACH_POINT \
    for (long c = 0; c < counts[0]; c++) \
        for (long q = 0; q < counts[1]; q++) { \
            const int *vertices = cells + c * CORNERS; \
            const double *shape = shapes + q * CORNERS; \
            Chunk values[DIMENSION], slopes; \
            int first[DIMENSION]; \
            EACH(d, DIMENSION) { \
                double position = 0; \
                EACH(i, CORNERS) position += shape[i] * positions[(long)vertices[i] * DIMENSION + d]; \
                first[d] = splines(position, values + d, &slopes); \
            }

void fill_windows(const long *counts, const int *cells, const double *positions, const double *shapes,
                  const double *weights, const int *lows, const int *lengths, const long *starts, double *windows) {
    EACH_POINT
        EACH(i, CORNERS) {
            long v = vertices[i];
            int within[DIMENSION];
            EACH(d, DIMENSION) within[d] = first[d] - lows[v * DIMENSION + d];
            for (int row = 0; row < ROWS; row++) {
                double factor = weights[c * counts[1] + q] * shape[i];
                EACH(d, LAST) factor *= values[d][digit(row, d)];
                *(Chunk *)(windows + starts[v] + row_start(within, lengths + v * DIMENSION, row)) += factor * values[LAST];
            }
        }
    }
}

void widen_windows(const long *counts, const int *cells, const double *positions, const double *shapes, int *lows,
                   int *highs) {
    EACH_POINT
        EACH(i, CORNERS) EACH(d, DIMENSION) {
            long at = (long)vertices[i] * DIMENSION + d;
            if (first[d] < lows[at]) lows[at] = first[d];
            if (first[d] + 4 > highs[at]) highs[at] = first[d] + 4;
        }
    }
}

/* The padding of a row is zero, and each field's grid has room for it at its end. The windows take longer to read than
 * to use, so they are read once for all the fields. sizes: the vertices, and the room in a grid. */
#define EACH_CHUNK(action) \
    const int *low = lows + v * DIMENSION, *length = lengths + v * DIMENSION; \
    for (int i = 0; i < (LAST > 1 ? length[0] : 1); i++) \
        for (int j = 0; j < (LAST > 0 ? length[LAST - 1] : 1); j++) { \
            long plane = LAST > 1 ? (long)(low[0] + i) * box[1] : 0; \
            long node = (LAST > 0 ? (plane + low[LAST - 1] + j) * box[LAST] : 0) + low[LAST]; \
            __builtin_prefetch(window + AHEAD); \
            for (int k = 0; k < length[LAST]; k += CHUNK, window++) EACH(f, FIELDS) { \
                Chunk *nodes = (Chunk *)(grids + f * room + node + k); \
                action; \
            } \
        }

void spread(const long *sizes, const int *box, const int *lows, const int *lengths, const Chunk *restrict window,
            const double *fields, double *restrict grids) {
    for (long n = sizes[0], room = sizes[1], v = 0; v < n; v++) {
        double values[FIELDS];
        EACH(f, FIELDS) values[f] = fields[f * n + v];
        EACH_CHUNK(*nodes += values[f] * *window)
    }
}

void spread_transposed(const long *sizes, const int *box, const int *lows, const int *lengths, const Chunk *window,
                       double *fields, const double *grids) {
    for (long n = sizes[0], room = sizes[1], v = 0; v < n; v++) {
        Chunk sums[FIELDS] = {0};
        EACH_CHUNK(sums[f] += *nodes * *window)
        EACH(f, FIELDS) fields[f * n + v] = sums[f][0] + sums[f][1] + sums[f][2] + sums[f][3];
    }
}

/* In each row, the weight of the value, and then those of the slopes along the axes before the last. */
#define AT_VERTEX \
    Chunk values[DIMENSION], slopes[DIMENSION]; \
    int first[DIMENSION]; \
    double weights[DIMENSION][ROWS]; \
    EACH(d, DIMENSION) first[d] = splines(positions[v * DIMENSION + d], values + d, slopes + d); \
    EACH(part, DIMENSION) EACH(row, ROWS) { \
        weights[part][row] = 1; \
        EACH(d, LAST) weights[part][row] *= (part == d + 1 ? slopes : values)[d][digit(row, d)]; \
    }

static inline double dot(Chunk a, Chunk b) { return a *= b, a[0] + a[1] + a[2] + a[3]; }

/* Along each axis, scale × slope − lean × value. `leans` has a row for each axis, and so has each field's result. */
void differentiate(const long *sizes, const int *box, const double *positions, const double *scales, const double *leans,
                   double *restrict result, const double *grids) {
    for (long n = sizes[0], v = 0; v < n; v++) {
        AT_VERTEX
        EACH(f, FIELDS) {
            Chunk sums[DIMENSION] = {0};
            EACH(row, ROWS) EACH(part, DIMENSION)
                sums[part] += weights[part][row] * *(const Chunk *)(grids + f * sizes[1] + row_start(first, box, row));
            double value = dot(sums[0], values[LAST]);
            EACH(d, DIMENSION) {
                double slope = d < LAST ? dot(sums[d + 1], values[LAST]) : dot(sums[0], slopes[LAST]);
                result[(f * DIMENSION + d) * n + v] = scales[v] * slope - leans[d * n + v] * value;
            }
        }
    }
}

void differentiate_transposed(const long *sizes, const int *box, const double *positions, const double *scales,
                              const double *leans, const double *seeds, double *restrict grids) {
    for (long n = sizes[0], v = 0; v < n; v++) {
        AT_VERTEX
        EACH(f, FIELDS) {
            const double *seed = seeds + f * DIMENSION * n + v;
            Chunk parts[DIMENSION];
            double value = 0;
            EACH(d, DIMENSION) value -= leans[d * n + v] * seed[d * n];
            parts[0] = value * values[LAST] + scales[v] * seed[LAST * n] * slopes[LAST];
            EACH(d, LAST) parts[d + 1] = scales[v] * seed[d * n] * values[LAST];
            EACH(row, ROWS) {
                Chunk sum = {0};
                EACH(part, DIMENSION) sum += weights[part][row] * parts[part];
                *(Chunk *)(grids + f * sizes[1] + row_start(first, box, row)) += sum;
            }
        }
    }
}

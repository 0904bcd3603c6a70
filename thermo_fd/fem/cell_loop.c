/* The matrix of a form, summed from the cells, and the transpose of that map. KERNEL is the form on one cell.
 *
 * The coefficient has the rows of its first part, then those of its second, and so on. It may have just one column.
 * table: how many cells; the vertices' coordinates; each cell's vertices; where each entry of its matrix goes;
 * and, on a wall, which cells and which facet of each.
 */
#include <string.h>

typedef struct { double *p; long rows, n; } Array;

#define NODES (AT_VERTICES ? CORNERS : 1)
#define FACTORS (NODES * PARTS)
#define ENTRIES (CORNERS * CORNERS)
#define EACH(i, n) _Pragma("GCC unroll 16") for (int i = 0; i < (n); i++)
/* Cells are taken this many at a time, so that the compiler can run the kernel on them side by side. */
#define BATCH (ON_WALL ? 1 : 16)
/* The barrier keeps the compiler from gathering with vector instructions, which are slower than plain loads. */
#define ONE_BY_ONE(k) for (long k = 0; k < BATCH; ({ __asm__ volatile("" : "+r"(k)); k++; }))

typedef struct {
    long count, cells[BATCH];
    const uint32_t *facet;
    double corners[CORNERS * DIMENSION][BATCH], factors[FACTORS][BATCH], matrix[ENTRIES][BATCH];
} Batch;

/* A short last batch repeats its last cell. */
static inline void visit(void **table, long first, Batch *b) {
    const double *points = table[1];
    const long left = *(const int *)table[0] - first;
    b->count = left < BATCH ? left : BATCH;
    b->facet = ON_WALL ? (const uint32_t *)table[5] + first : 0;
    ONE_BY_ONE(k) {
        long cell = b->cells[k] = ON_WALL ? ((const int *)table[4])[first] : first + (k < left ? k : left - 1);
        const int *vertices = (const int *)table[2] + cell * CORNERS;
        EACH(i, CORNERS) EACH(d, DIMENSION) b->corners[i * DIMENSION + d][k] = points[(long)vertices[i] * DIMENSION + d];
    }
}

static inline double *factor(void **table, Array coefficient, long row, long cell, int node, int part) {
    long column = AT_VERTICES ? ((const int *)table[2])[cell * CORNERS + node] : coefficient.n > 1 ? cell : 0;
    return coefficient.p + (part * (coefficient.rows / PARTS) + row) * coefficient.n + column;
}

#define ON_CELL(k) \
    const uint32_t *facet = b.facet; \
    double corners[CORNERS * DIMENSION], factors[FACTORS] = {0}, matrix[ENTRIES] = {0}; \
    EACH(i, CORNERS * DIMENSION) corners[i] = b.corners[i][k]
#define EACH_BATCH(matrices) \
    Batch b; \
    memset(a[0].p, 0, a[0].rows * a[0].n * sizeof(double)); \
    for (long r = 0; r < matrices; r++) \
        for (long first = 0; first < *(const int *)table[0] && (visit(table, first, &b), 1); first += BATCH)

int assemble(void **table, Array *a) {
    const int *slots = table[3];
    const Array entries = a[0], coefficient = a[1];
    EACH_BATCH(entries.rows) {
        ONE_BY_ONE(k)
            EACH(i, NODES) EACH(p, PARTS) b.factors[i * PARTS + p][k] = *factor(table, coefficient, r, b.cells[k], i, p);
        for (long k = 0; k < BATCH; k++) {
            ON_CELL(k);
            EACH(j, FACTORS) factors[j] = b.factors[j][k];
            KERNEL;
            EACH(e, ENTRIES) b.matrix[e][k] = matrix[e];
        }
        for (long k = 0; k < b.count; k++)
            EACH(e, ENTRIES) entries.p[r * entries.n + slots[b.cells[k] * ENTRIES + e]] += b.matrix[e][k];
    }
    return 0;
}

/* The form is linear in its coefficient, so it is tried with each unit vector. The compiler drops the zeros. */
int assemble_transposed(void **table, Array *a) {
    const int *slots = table[3];
    const Array coefficient = a[0], entries = a[1];
    EACH_BATCH(entries.rows) {
        ONE_BY_ONE(k)
            EACH(e, ENTRIES) b.matrix[e][k] = entries.p[r * entries.n + slots[b.cells[k] * ENTRIES + e]];
        for (long k = 0; k < BATCH; k++)
            EACH(j, FACTORS) {
                ON_CELL(k);
                double sum = 0;
                factors[j] = 1;
                KERNEL;
                EACH(e, ENTRIES) sum += b.matrix[e][k] * matrix[e];
                b.factors[j][k] = sum;
            }
        for (long k = 0; k < b.count; k++)
            EACH(i, NODES) EACH(p, PARTS) *factor(table, coefficient, r, b.cells[k], i, p) += b.factors[i * PARTS + p][k];
    }
    return 0;
}

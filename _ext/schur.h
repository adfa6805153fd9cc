/* Integrates some Fourier coefficients out of a pulsar's Gram matrix. With A the products of their
 * basis and Phi their variances, that is the Schur complement of 1 + Phi^1/2 A Phi^1/2, which is
 * well conditioned even where A is singular.
 *
 * It is one Cholesky factorisation of the whole matrix, which stops after those coefficients' rows.
 * The factor is kept in panels of a few columns, so that the one in work stays in the first-level
 * cache. LAPACK's three calls for the same result took two to three times as long. */
#ifndef CW_SCHUR_H
#define CW_SCHUR_H

#include "api.h"
#include "simd.h"

#define ROWS CW_SCHUR_ROWS
#define VECTORS (LANES == 2 ? 2 : 3) /* across a panel, whose width must be a multiple of ROWS */
#define PANEL (VECTORS * LANES)

/* Row 0 of the factor's column j. Its next row is PANEL further. */
INLINE double *factor_column(double *factor, const cw_schur *job, int j)
{
    return factor + (size_t)(j / PANEL) * PANEL * job->inner + j % PANEL;
}

/* Whether these columns lie side by side in the Gram matrix, as most do. */
INLINE int adjacent(const ptrdiff_t *index, ptrdiff_t residuals)
{
    for (int lane = 0; lane < LANES; lane++)
        if (index[lane] != index[0] + lane || index[lane] == residuals) return 0;
    return 1;
}

/* Some rows of the scaled matrix in one panel, less the products of the factor's rows above. */
INLINE void updated_tile(const cw_schur *job, double *factor, int i, int j, const int *runs, double *tile)
{
    /* A panel runs across the rows in memory, which the processor does not foresee. */
    for (int a = ROWS; a < 2 * ROWS; a++)
        for (int v = 0; v < PANEL; v += 8)
            __builtin_prefetch(job->gram + job->index[i + a] * job->stride + job->index[j + v]);
    const double *left = factor_column(factor, job, i), *right = factor_column(factor, job, j);
    int above = i < job->inner ? i : job->inner;
    vd sums[ROWS][VECTORS] = {{{0}}};
    for (int k = 0; k < above; k++, left += PANEL, right += PANEL)
        for (int a = 0; a < ROWS; a++)
            for (int v = 0; v < VECTORS; v++) sums[a][v] += left[a] * load(right + v * LANES);
#pragma GCC unroll 4
    for (int a = 0; a < ROWS; a++) {
        ptrdiff_t own = job->index[i + a], residuals = job->index[job->inner + job->grid];
        const double *row = own == residuals ? job->residuals : job->gram + own * job->stride;
#pragma GCC unroll 3
        for (int v = 0; v < VECTORS; v++) {
            vd entries, scales = job->scale[i + a] * load(job->scale + j + v * LANES);
            const ptrdiff_t *columns = job->index + j + v * LANES;
            if (runs[v]) entries = load(row + columns[0]);
            else
                for (int lane = 0; lane < LANES; lane++)
                    entries[lane] = *(columns[lane] == residuals ? job->residuals + own : row + columns[lane]);
            store(tile + a * PANEL + v * LANES, scales * entries - sums[a][v]);
        }
    }
}

/* Turns such a tile into rows of the factor. Returns 0 at a pivot that is not positive and finite. */
INLINE int solve_tile(const cw_schur *job, double *factor, double *reciprocals, int i, int j, double *tile)
{
    const double *left = factor_column(factor, job, i) + i * PANEL;
    double *out = factor_column(factor, job, j) + i * PANEL;
    for (int a = 0; a < ROWS; a++) {
        if (i >= j) {
            double pivot = tile[a * PANEL + i + a - j] += 1;
            for (int b = 0; b < a; b++) pivot -= left[b * PANEL + a] * left[b * PANEL + a];
            if (!(pivot > 0 && pivot < INFINITY)) return 0;
            reciprocals[i + a] = 1 / sqrt(pivot);
        }
        for (int v = 0; v < PANEL; v += LANES) {
            vd row = load(tile + a * PANEL + v);
            for (int b = 0; b < a; b++) row -= left[b * PANEL + a] * load(out + b * PANEL + v);
            store(out + a * PANEL + v, row * reciprocals[i + a]);
        }
    }
    return 1;
}

/* Writes a tile of the complement, and its mirror image, in squares of ROWS = 4. */
INLINE void put_tile(const cw_schur *job, int i, int j, const double *tile)
{
    ptrdiff_t grid = job->grid, outer = job->outer;
    for (int b = i > j ? i - j : 0; b < PANEL && j + b < outer; b += ROWS) {
        if (j + b > i && j + b + ROWS <= grid) {
            v4 r[ROWS];
            for (int a = 0; a < ROWS; a++)
                store4(job->grams + (i + a) * grid + j + b, r[a] = load4(tile + a * PANEL + b));
            for (int a = 0; a < ROWS; a++)
                store4(job->grams + (j + b + a) * grid + i, (v4){r[0][a], r[1][a], r[2][a], r[3][a]});
        } else if (j + b >= grid && j + b + ROWS <= outer && i + ROWS <= grid) {
            for (int a = b; a < b + ROWS; a++)
                store4(job->edges + (j + a - grid) * outer + i,
                       (v4){tile[a], tile[PANEL + a], tile[2 * PANEL + a], tile[3 * PANEL + a]});
        } else {
            for (ptrdiff_t r = i; r < i + ROWS; r++)
                for (ptrdiff_t c = j + b > r ? j + b : r; c < j + b + ROWS && c < outer; c++) {
                    double value = tile[(r - i) * PANEL + c - j];
                    if (c < grid) job->grams[r * grid + c] = job->grams[c * grid + r] = value;
                    if (c >= grid) job->edges[(c - grid) * outer + r] = value;
                    if (r >= grid) job->edges[(r - grid) * outer + c] = value;
                }
        }
    }
}

static double schur_complement(const cw_schur *job, double *factor, double *reciprocals)
{
    int n = job->inner, size = n + job->outer;
    double tile[ROWS * PANEL], log_like = 0;
    for (int j = 0; j < size; j += PANEL) {
        int runs[VECTORS];
        for (int v = 0; v < VECTORS; v++) runs[v] = adjacent(job->index + j + v * LANES, job->index[n + job->grid]);
        for (int i = 0; i < j + PANEL && i < size; i += ROWS) {
            updated_tile(job, factor, i, j, runs, tile);
            if (i >= n) put_tile(job, i - n, j - n, tile);
            else if (!solve_tile(job, factor, reciprocals, i, j, tile)) return -INFINITY;
        }
    }
    const double *whitened = factor_column(factor, job, n + job->grid);
    for (int k = 0; k < n; k++)
        log_like += whitened[k * PANEL] * whitened[k * PANEL] / 2 + log(reciprocals[k]);
    return fabs(log_like) < INFINITY ? log_like : -INFINITY;
}

#undef ROWS
#undef VECTORS
#undef PANEL

#endif

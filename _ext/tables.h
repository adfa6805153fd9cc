/* What a cache holds beside its Gram matrix: M as a polynomial in each cell, and bounds on M and Fp.
 * Sampled noise makes these anew for every value of the noise.
 *
 * Cost for each cell, in multiply-adds: 1,700 for the polynomials, and 500 for the bounds. */
#ifndef CW_TABLES_H
#define CW_TABLES_H

#include "api.h"
#include "simd.h"

#define TERM_VECTORS (CW_TABLE_TERMS / LANES)
#define PROBE_VECTORS (CW_PROBES / LANES)

static void tabulate(const double *gram, int size, const double *products, double *table)
{
    size_t stride = 2 * (size_t)size;
    for (int cell = 0; cell + CW_WIDTH <= size; cell++, table += 4 * CW_TABLE_TERMS) {
        const double *cc = gram + cell * (stride + 1), *cs = cc + size, *ss = cs + size * stride;
        const double *pair = products;
        vd sums[3][TERM_VECTORS] = {{{0}}};
        for (int i = 0; i < CW_WIDTH; i++)
            for (int j = i; j < CW_WIDTH; j++, pair += CW_TABLE_TERMS) {
                size_t at = i * stride + j;
                double entries[3] = {cc[at], ss[at], cs[at] + cs[j * stride + i]};
                for (int k = 0; k < 3; k++)
                    for (int v = 0; v < TERM_VECTORS; v++) sums[k][v] += entries[k] * load(pair + v * LANES);
            }
        for (int v = 0; v < TERM_VECTORS; v++) {
            vd mean = sums[0][v] + sums[1][v], difference = sums[0][v] - sums[1][v];
            for (int lane = 0; lane < LANES; lane++)
                store4(table + 4 * (v * LANES + lane), (v4){mean[lane], difference[lane], sums[2][v][lane], 0});
        }
    }
}

static double extremes(const cw_probes *job, const double *table, const double *data, double *envelope)
{
    int cells = job->cells, size = cells + CW_WIDTH - 1;
    vd *probes = (vd *)job->work, top = splat(-INFINITY), largest = {0}, loudest = {0};
    for (int cell = 0; cell < cells; cell++, table += 4 * CW_TABLE_TERMS) {
        for (int v = 0; v < PROBE_VECTORS; v++, probes += 5) {
            vd at[5] = {{0}};
            for (int p = 0; p < CW_TABLE_TERMS; p++)
                for (int j = 0; j < 3; j++) at[j] += table[4 * p + j] * load(job->powers + p * CW_PROBES + v * LANES);
            for (int p = 0; p < CW_WIDTH; p++)
                for (int j = 0; j < 2; j++)
                    at[3 + j] += data[j * size + cell + p] * load(job->weights + p * CW_PROBES + v * LANES);
            memcpy(probes, at, sizeof at);
            top = vmax(top, at[0]), largest = vmax(largest, vabs(at[0]));
        }
        envelope[cell] = lane_max(top);
    }
    /* Where the timing model absorbs a whole sinusoid, its overlap is only rounding error. This floor
     * keeps the statistic from dividing by that. */
    double least = 1e-10 * lane_max(largest) + 1e-100;
    for (const vd *at = (vd *)job->work; at < probes; at += 5) {
        vd mean = at[0] + least, difference = at[1], mixed = at[2], c = at[3], s = at[4];
        vd fit = (mean - difference) * c * c + (mean + difference) * s * s - 2 * mixed * c * s;
        vd fp = fit / (2 * (mean * mean - difference * difference - mixed * mixed));
        loudest = pick((vl)(fp > loudest), fp, loudest);
    }
    return lane_max(loudest);
}

#undef TERM_VECTORS
#undef PROBE_VECTORS

#endif

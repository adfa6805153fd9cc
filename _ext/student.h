/* The loops over samples for a mixture of Student-t distributions. The lanes of a vector
 * are points, a tile of them at a time. On a periodic axis, of period 1, a component
 * reaches half a turn each way.
 *
 * Cost for each point and component: axes^2 / 2 multiply-adds, and as many for the moments. */
#ifndef CW_STUDENT_H
#define CW_STUDENT_H

#include "api.h"
#include "simd.h"

#define TILE_LOOP for (int i = 0; i < CW_TILE; i += LANES)

INLINE void offsets_from(const cw_mixture *m, int k, const double *x, double *offset)
{
    for (int a = 0; a < m->axes; a++, x += CW_TILE, offset += CW_TILE) TILE_LOOP {
        vd d = load(x + i) - m->mean[k * m->axes + a];
        store(offset + i, d - m->periodic[a] * vround(d));
    }
}

/* Leaves in `work`: the points, room for offsets, each component's density and 1 / (1 + r^2 / nu). */
static void mixture_density(const cw_mixture *m, const double *points, int n, double *work,
                            double *density)
{
    int axes = m->axes;
    double *x = work, *offset = x + axes * CW_TILE, *part = offset + axes * CW_TILE;
    double total[CW_TILE] = {0};
    for (int a = 0; a < axes; a++)
        for (int i = 0; i < CW_TILE; i++) x[a * CW_TILE + i] = points[(i < n ? i : 0) * axes + a];
    for (int k = 0; k < m->count; k++, part += 2 * CW_TILE) {
        offsets_from(m, k, x, offset);
        for (int first = 0; first < CW_TILE; first += 4 * LANES) { /* four sums hide the latency */
            vd square[4] = {{0}};
            for (int a = 0; a < axes; a++) {
                const double *row = m->whiten + ((size_t)k * axes + a) * axes;
                vd white[4] = {{0}};
                for (int b = 0; b <= a; b++)
                    for (int j = 0; j < 4; j++)
                        white[j] += row[b] * load(offset + b * CW_TILE + first + j * LANES);
                for (int j = 0; j < 4; j++) square[j] += white[j] * white[j];
            }
            for (int j = 0, i = first; j < 4; j++, i += LANES) {
                vd near = m->freedom * vrecip(m->freedom + square[j]), factor = near;
                int power = (int)m->power[k];
                vd value = m->height[k] * (power & 1 ? vsqrt(near) : splat(1));
                for (; (power >>= 1) > 0; factor *= factor)
                    if (power & 1) value *= factor;
                store(part + i, value), store(part + CW_TILE + i, near);
                store(total + i, load(total + i) + value);
            }
        }
    }
    memcpy(density, total, n * sizeof *density);
}

INLINE double tile_dot(const double *a, const double *b)
{
    vd even = {0}, odd = {0};
    for (int i = 0; i < CW_TILE; i += 2 * LANES) {
        even += load(a + i) * load(b + i);
        odd += load(a + i + LANES) * load(b + i + LANES);
    }
    return sum_pair(even + odd, even)[0];
}

/* Adds a tile to the sums of one step of expectation-maximisation; api.h lists them. */
static void mixture_moments(const cw_mixture *m, const double *points, const double *weights, int n,
                            double *work, double *sums)
{
    int axes = m->axes;
    double *offset = work + axes * CW_TILE, *part = offset + axes * CW_TILE;
    double scale[CW_TILE], share[CW_TILE], robust[CW_TILE], scaled[CW_TILE], one[CW_TILE];
    mixture_density(m, points, n, work, scale);
    for (int i = 0; i < CW_TILE; i++) {
        one[i] = 1;
        scale[i] = i < n ? weights[i] / (scale[i] + 1e-300) : 0;
    }
    for (int k = 0; k < m->count; k++, part += 2 * CW_TILE, sums += 3 + axes + axes * axes) {
        offsets_from(m, k, work, offset);
        TILE_LOOP {
            vd own = load(scale + i) * load(part + i);
            own = pick((vl)(own > 1e-100), own, splat(0)); /* subnormal numbers are slow */
            store(share + i, own);
            store(robust + i, own * load(part + CW_TILE + i) * (m->power[k] / m->freedom));
        }
        sums[0] += tile_dot(share, one), sums[1] += tile_dot(share, share);
        sums[2] += tile_dot(robust, one);
        for (int a = 0; a < axes; a++) {
            TILE_LOOP store(scaled + i, load(robust + i) * load(offset + a * CW_TILE + i));
            sums[3 + a] += tile_dot(scaled, one);
            for (int b = 0; b <= a; b++)
                sums[3 + axes + a * axes + b] += tile_dot(scaled, offset + b * CW_TILE);
        }
    }
}

#endif

/* Overlaps from the cache. A sinusoid of any frequency is a weighted sum of its
 * eight grid neighbours, and the weights are polynomials in the position within
 * the cell. So M and O are polynomials too, and their table agrees with the Gram
 * matrix to rounding. That matters where the Earth and pulsar terms cancel.
 *
 * Cost, in multiply-adds: weights 56, M or O 42, N or P 16, Q 288. */
#ifndef CW_OVERLAPS_H
#define CW_OVERLAPS_H

#include "api.h"
#include "simd.h"

#define PARTS (CW_WIDTH / LANES)
typedef struct { vd part[PARTS]; } stencil;

/* The cell that holds y = frequency / step. Any y, even NaN, gives a cell that exists. */
INLINE vd locate(const cw_array *array, vd y, vd *x)
{
    vd cell = vround(vmin(vmax(y - 0.5, splat(0)), splat(array->cells - 1)));
    *x = y - cell - 0.5;
    return cell;
}

INLINE stencil weights_at(const cw_array *array, double x)
{
    stencil weights;
    vd x1 = splat(x), x2 = x1 * x1;
    for (int j = 0; j < (PARTS + 1) / 2; j++) {
#define TERM(n) load(array->weights[n] + j * LANES)
        vd even = TERM(0) + x2 * (TERM(2) + x2 * (TERM(4) + x2 * TERM(6)));
        vd odd = TERM(1) + x2 * (TERM(3) + x2 * (TERM(5) + x2 * TERM(7)));
#undef TERM
        weights.part[j] = even + x1 * odd;
        /* The last neighbour's weight at x is the first's at -x. */
        if (PARTS > 1) weights.part[PARTS - 1 - j] = reversed(even - x1 * odd);
    }
    return weights;
}

/* ((Mcc + Mss) / 2, (Mcc - Mss) / 2, Mcs, 0) */
INLINE v4 self_overlap(const cw_pulsar *pulsar, int cell, double x)
{
    const double *c = pulsar->table + (size_t)cell * CW_TABLE_TERMS * 4;
#if LANES == 8 && defined(NATIVE) /* two terms in each vector */
    vd x1 = splat(x), x2 = x1 * x1, x4 = x2 * x2;
#define TERM(n) load(c + 4 * (n))
    vd r = TERM(0) + x4 * (TERM(4) + x4 * (TERM(8) + x4 * TERM(12))) +
           x2 * (TERM(2) + x4 * (TERM(6) + x4 * (TERM(10) + x4 * TERM(14))));
    return _mm512_castpd512_pd256(r) + _mm512_castpd512_pd256(x1) * _mm512_extractf64x4_pd(r, 1);
#else
    double x2 = x * x, x4 = x2 * x2;
#define TERM(n) load4(c + 4 * (n))
    v4 r0 = TERM(0) + x4 * (TERM(4) + x4 * (TERM(8) + x4 * TERM(12)));
    v4 r1 = TERM(1) + x4 * (TERM(5) + x4 * (TERM(9) + x4 * TERM(13)));
    v4 r2 = TERM(2) + x4 * (TERM(6) + x4 * (TERM(10) + x4 * TERM(14)));
    v4 r3 = TERM(3) + x4 * (TERM(7) + x4 * TERM(11));
    return (r0 + x * r1) + x2 * (r2 + x * r3);
#endif
#undef TERM
}

/* The lanes sum to a row's value between its grid points. `row` starts at the cell. */
INLINE vd weighted(stencil weights, const double *row)
{
    vd sum = weights.part[0] * load(row);
    for (int j = 1; j < PARTS; j++) sum += weights.part[j] * load(row + j * LANES);
    return sum;
}

/* The products with a cosine and a sine, from those with the grid's. */
INLINE v2 interpolate(int size, stencil weights, const double *row)
{
    return sum_pair(weighted(weights, row), weighted(weights, row + size));
}

/* out = start + the grid's products with a waveform. `both` holds its coefficients on `width` of the
 * grid's cosines from `first` on, and then on the sines. Only what the cells from `low` to `high`
 * need is written, from the start of `out`, and the sines `gap` after the cosines. */
INLINE void add_waveform(double *out, size_t gap, const double *start, size_t size,
                         const cw_pulsar *pulsar, int low, int high, int first, int width,
                         const double *both)
{
    size_t stride = 2 * size;
    const double *cosines = pulsar->gram + first * stride, *sines = cosines + size * stride;
    for (int last = high + CW_WIDTH - LANES, j = low;; j = j + LANES < last ? j + LANES : last) {
        vd cc = load(start + j), cs = load(start + size + j), sc = {0}, ss = {0};
        const double *row = cosines + j, *other = sines + j;
#pragma GCC unroll 8
        for (int k = 0; k < width; k++, row += stride, other += stride) {
            cc += both[k] * load(row), cs += both[k] * load(row + size);
            sc += both[width + k] * load(other), ss += both[width + k] * load(other + size);
        }
        store(out + (j - low), cc + sc), store(out + gap + (j - low), cs + ss);
        if (j == last) return;
    }
}

/* `both` for the sinusoid c cos + s sin. */
INLINE void turn_sinusoid(const double *weights, double c, double s, double *both)
{
    for (int j = 0; j < CW_WIDTH; j += LANES)
        store(both + j, c * load(weights + j)), store(both + CW_WIDTH + j, s * load(weights + j));
}

/* (Nc, Ns, Mcc, Mcs, Mss) of every pulsar. */
static void earth_overlaps(const cw_array *array, double frequency, double *out)
{
    vd x;
    int cell = (int)locate(array, splat(frequency / array->step), &x)[0];
    stencil weights = weights_at(array, x[0]);
    for (int p = 0; p < array->count; p++, out += 5) {
        v2 n = interpolate(array->size, weights, array->pulsars[p].data + cell);
        v4 m = self_overlap(array->pulsars + p, cell, x[0]);
        out[0] = n[0], out[1] = n[1];
        out[2] = m[0] + m[1], out[3] = m[2], out[4] = m[0] - m[1];
    }
}

/* (Qcc, Qcs, Qsc, Qss) of every pulsar; the first index is the Earth term's. */
static void cross_overlaps(const cw_array *array, double earth, double pulsar, double *out,
                           const double *zeros /* [2 size] */)
{
    vd x;
    double wave[CW_WIDTH], row[2 * CW_WIDTH], both[2 * CW_WIDTH];
    int wave_cell = (int)locate(array, splat(earth / array->step), &x)[0];
    stencil weights = weights_at(array, x[0]);
    memcpy(wave, &weights, sizeof wave);
    int cell = (int)locate(array, splat(pulsar / array->step), &x)[0];
    weights = weights_at(array, x[0]);
    for (int p = 0; p < array->count; p++)
        for (int sine = 0; sine < 2; sine++, out += 2) {
            turn_sinusoid(wave, !sine, sine, both);
            add_waveform(row, CW_WIDTH, zeros, array->size, array->pulsars + p, cell, cell,
                         wave_cell, CW_WIDTH, both);
            v2 q = interpolate(CW_WIDTH, weights, row);
            out[0] = q[0], out[1] = q[1];
        }
}

#endif

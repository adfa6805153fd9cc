/* Overlaps from the cache. A sinusoid of any frequency is a weighted sum of its
 * eight grid neighbours, and the weights are polynomials in the position within
 * the cell. So M and O are polynomials too, and their table agrees with the Gram
 * matrix to rounding. That matters where the Earth and pulsar terms cancel.
 *
 * Cost, in 4-wide multiply-adds: weights 8, M or O 15, N or P 4, Q 64. */
#ifndef CW_OVERLAPS_H
#define CW_OVERLAPS_H

#include "api.h"
#include "simd.h"

typedef struct { v4 low, high; } stencil;
typedef struct { stencil cosine, sine; } band;

/* The cell that holds y = frequency / step. Any y, even NaN, gives a cell that exists. */
INLINE int locate(const cw_array *array, double y, double *x)
{
    int cell = (int)smaller(larger(y, 0), array->cells - 1);
    *x = y - cell - 0.5;
    return cell;
}

INLINE stencil weights_at(const cw_array *array, double x)
{
    const double(*c)[4] = array->weights;
    double x2 = x * x;
    v4 even = load4(c[0]) + x2 * (load4(c[2]) + x2 * (load4(c[4]) + x2 * load4(c[6])));
    v4 odd = load4(c[1]) + x2 * (load4(c[3]) + x2 * (load4(c[5]) + x2 * load4(c[7])));
    v4 mirror = even - x * odd;
    return (stencil){even + x * odd, {mirror[3], mirror[2], mirror[1], mirror[0]}};
}

/* ((Mcc + Mss) / 2, (Mcc - Mss) / 2, Mcs, 0) */
INLINE v4 self_overlap(const cw_pulsar *pulsar, int cell, double x)
{
    const double *c = pulsar->table + (size_t)cell * CW_TABLE_TERMS * 4;
    double x2 = x * x, x4 = x2 * x2;
#define TERM(n) load4(c + 4 * (n))
    v4 r0 = TERM(0) + x4 * (TERM(4) + x4 * (TERM(8) + x4 * TERM(12)));
    v4 r1 = TERM(1) + x4 * (TERM(5) + x4 * (TERM(9) + x4 * TERM(13)));
    v4 r2 = TERM(2) + x4 * (TERM(6) + x4 * (TERM(10) + x4 * TERM(14)));
    v4 r3 = TERM(3) + x4 * (TERM(7) + x4 * TERM(11));
#undef TERM
    return (r0 + x * r1) + x2 * (r2 + x * r3);
}

INLINE band band_at(const double *row, int size, int cell)
{
    const double *c = row + cell, *s = c + size;
    return (band){{load4(c), load4(c + 4)}, {load4(s), load4(s + 4)}};
}

INLINE double interpolate(stencil weights, stencil values)
{
    return sum4(weights.low * values.low + weights.high * values.high);
}

INLINE void add_row(band *sum, double factor, band row)
{
    sum->cosine.low += factor * row.cosine.low;
    sum->cosine.high += factor * row.cosine.high;
    sum->sine.low += factor * row.sine.low;
    sum->sine.high += factor * row.sine.high;
}

/* Adds to `sum`, the band around `cell`, its products with the waveform
 * c cos + s sin that has the given cell and weights. */
INLINE band add_waveform(band sum, const cw_array *array, const cw_pulsar *pulsar, int cell,
                         int wave_cell, const double *weights, double c, double s)
{
    int size = array->size;
    size_t stride = 2 * (size_t)size;
    const double *cosines = pulsar->gram + wave_cell * stride, *sines = cosines + size * stride;
    band of_cosine = {0}, of_sine = {0};
    for (int k = 0; k < CW_WIDTH; k++) {
        add_row(&of_cosine, weights[k], band_at(cosines + k * stride, size, cell));
        add_row(&of_sine, weights[k], band_at(sines + k * stride, size, cell));
    }
    add_row(&sum, c, of_cosine);
    add_row(&sum, s, of_sine);
    return sum;
}

/* (Nc, Ns, Mcc, Mcs, Mss) of every pulsar. */
static void earth_overlaps(const cw_array *array, double frequency, double *out)
{
    double x;
    int cell = locate(array, frequency / array->step, &x);
    stencil weights = weights_at(array, x);
    for (int p = 0; p < array->count; p++, out += 5) {
        band data = band_at(array->pulsars[p].data, array->size, cell);
        v4 m = self_overlap(array->pulsars + p, cell, x);
        out[0] = interpolate(weights, data.cosine);
        out[1] = interpolate(weights, data.sine);
        out[2] = m[0] + m[1];
        out[3] = m[2];
        out[4] = m[0] - m[1];
    }
}

/* (Qcc, Qcs, Qsc, Qss) of every pulsar; the first index is the Earth term's. */
static void cross_overlaps(const cw_array *array, double earth, double pulsar, double *out)
{
    double x, wave[CW_WIDTH];
    int wave_cell = locate(array, earth / array->step, &x);
    stencil weights = weights_at(array, x);
    memcpy(wave, &weights, sizeof wave);
    int cell = locate(array, pulsar / array->step, &x);
    weights = weights_at(array, x);
    for (int p = 0; p < array->count; p++)
        for (int sine = 0; sine < 2; sine++, out += 2) {
            band q = add_waveform((band){0}, array, array->pulsars + p, cell, wave_cell, wave,
                                  !sine, sine);
            out[0] = interpolate(weights, q.cosine);
            out[1] = interpolate(weights, q.sine);
        }
}

#endif

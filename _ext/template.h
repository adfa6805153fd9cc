/* From source parameters to the five coefficients. With the Earth term
 * e = Re(z e^{2 pi i f t}) and the pulsar term s = -Re(z chi e^{i phi} e^{2 pi i fp t}),
 *
 *     ln Lambda = [(r|e) - (e|e) / 2] + (r - e|s) - (s|s) / 2
 *               = c0 + Re(a e^{i phi}) + Re(b e^{2 i phi}).
 *
 * Every method gets its coefficients here. */
#ifndef CW_TEMPLATE_H
#define CW_TEMPLATE_H

#include "overlaps.h"
#include "scratch.h"

#define SOLAR_MASS (1.3271244e20 / 299792458.0 / 299792458.0 / 299792458.0) /* s */
#define KILOPARSEC (3.0856775814913674e19 / 299792458.0)                    /* s */

/* What no pulsar changes. The last source is repeated to fill the last vector. */
static void prepare_sources(scratch *s, const cw_array *array, const double *sources, int n)
{
    double log_chirp = log(256. / 5 * KILOPARSEC) + (5 * log(SOLAR_MASS) + 8 * log(M_PI)) / 3;
    for (int i = 0; i < n; i++) {
        const double *v = sources + 8 * i;
        double f = exp(M_LN10 * v[0]), amplitude = -exp(M_LN10 * v[1]) / (2 * M_PI * f);
        s->chirp[i] = exp(log_chirp + M_LN10 / 3 * (5 * v[2] + 8 * v[0]));
        s->y[i] = f / array->step;
        s->cell[i] = locate(array, s->y[i], s->x + i);
        stencil weights = weights_at(array, s->x[i]);
        memcpy(s->weights[i], &weights, sizeof weights);

        double ct = v[3], st = sqrt(larger(1 - ct * ct, 0)), cp = cos(v[4]), sp = sin(v[4]);
        s->m[0][i] = sp, s->m[1][i] = -cp;
        s->n[0][i] = -ct * cp, s->n[1][i] = -ct * sp, s->n[2][i] = st;
        s->direction[0][i] = st * cp, s->direction[1][i] = st * sp, s->direction[2][i] = ct;

        /* z = F+ plus + Fx cross, with its phase moved to the grid's time origin. */
        double phase = v[7] + 2 * M_PI * f * array->offset;
        double re = amplitude * cos(phase), im = amplitude * sin(phase);
        double c2 = cos(2 * v[6]), s2 = sin(2 * v[6]), odd = 2 * v[5], even = 1 + v[5] * v[5];
        s->plus[0][i] = re * odd * s2 + im * even * c2;
        s->plus[1][i] = im * odd * s2 - re * even * c2;
        s->cross[0][i] = re * odd * c2 - im * even * s2;
        s->cross[1][i] = im * odd * c2 + re * even * s2;
    }
    double *lists[] = {s->y, s->chirp, s->m[0], s->m[1], s->n[0], s->n[1], s->n[2],
                       s->direction[0], s->direction[1], s->direction[2],
                       s->plus[0], s->plus[1], s->cross[0], s->cross[1]};
    for (size_t j = 0; j < sizeof lists / sizeof *lists; j++) pad(lists[j], n, lists[j][n - 1]);
    double *later[] = {s->data[0], s->data[1], s->self[0], s->self[1], s->self[2]};
    for (int j = 0; j < 5; j++) pad(later[j], n, 0);
}

static void earth_term(scratch *s, const cw_array *array, const cw_pulsar *pulsar, int n,
                       int isotropic)
{
    for (int i = 0; i < n; i++) {
        stencil weights = {load4(s->weights[i]), load4(s->weights[i] + 4)};
        band data = band_at(pulsar->data, array->size, s->cell[i]);
        v4 m = self_overlap(pulsar, s->cell[i], s->x[i]);
        s->data[0][i] = interpolate(weights, data.cosine);
        s->data[1][i] = interpolate(weights, data.sine);
        s->self[0][i] = m[0];
        s->self[1][i] = isotropic ? 0 : m[1];
        s->self[2][i] = isotropic ? 0 : m[2];
    }
    const double *p = pulsar->position;
    for (int i = 0; i < n; i += LANES) {
        vd mp = load(s->m[0] + i) * p[0] + load(s->m[1] + i) * p[1];
        vd np = load(s->n[0] + i) * p[0] + load(s->n[1] + i) * p[1] + load(s->n[2] + i) * p[2];
        vd cosine = load(s->direction[0] + i) * p[0] + load(s->direction[1] + i) * p[1] +
                    load(s->direction[2] + i) * p[2];
        /* 1 - cos mu without cancellation. Exactly behind the pulsar the response is zero. */
        vd sine2 = mp * mp + np * np;
        vd lag = pick((vl)(cosine > 0), sine2 / (1 + vabs(cosine)), 1 - cosine);
        vd inverse = pick((vl)(lag > 1e-28), 1 / vmax(lag, splat(1e-28)), splat(0));
        vd plus = 0.5 * (mp * mp - np * np) * inverse, cross = mp * np * inverse;
        vd zr = plus * load(s->plus[0] + i) + cross * load(s->cross[0] + i);
        vd zi = plus * load(s->plus[1] + i) + cross * load(s->cross[1] + i);
        vd power = (zr * zr + zi * zi) * load(s->self[0] + i) +
                   (zr * zr - zi * zi) * load(s->self[1] + i) - 2 * zr * zi * load(s->self[2] + i);
        store(s->z[0] + i, zr), store(s->z[1] + i, zi), store(s->power + i, power);
        store(s->rate + i, load(s->chirp + i) * lag);
        store(s->earth + i, zr * load(s->data[0] + i) - zi * load(s->data[1] + i) - 0.5 * power);
    }
}

/* Node i of a source, from D = (r - e | cos, sin) and O at the pulsar term's frequency. */
INLINE void set_coefficients(scratch *s, int i, int source, double chi, double dc, double ds, v4 o)
{
    double wr = chi * s->z[0][source], wi = chi * s->z[1][source];
    double sr = 0.5 * (wi * wi - wr * wr), si = -wr * wi;
    s->c0[i] = s->earth[source] - 0.5 * (wr * wr + wi * wi) * o[0];
    s->a[0][i] = wi * ds - wr * dc;
    s->a[1][i] = -wr * ds - wi * dc;
    s->b[0][i] = sr * o[1] - si * o[2];
    s->b[1][i] = sr * o[2] + si * o[1];
}

INLINE void pad_coefficients(scratch *s, int n)
{
    pad(s->c0, n, 0), pad(s->a[0], n, 0), pad(s->a[1], n, 0), pad(s->b[0], n, 0);
    pad(s->b[1], n, 0);
}

/* One node for each source, with chi = 1: then O and Q are M, and P is N. */
static void steady_coefficients(scratch *s, int n)
{
    for (int i = 0; i < n; i++) {
        v4 m = {s->self[0][i], s->self[1][i], s->self[2][i], 0};
        double zr = s->z[0][i], zi = s->z[1][i];
        set_coefficients(s, i, i, 1, s->data[0][i] - zr * (m[0] + m[1]) + zi * m[2],
                         s->data[1][i] - zr * m[2] + zi * (m[0] - m[1]), m);
        s->grid[i] = s->y[i];
    }
    pad_coefficients(s, n);
}

/* Replaces chi^8 - 1 in the list `chi` by chi. */
static void take_roots(scratch *s, int n)
{
    pad(s->chi, n, 0);
    for (int i = 0; i < n; i += LANES) store(s->chi + i, vsqrt(vsqrt(vsqrt(1 + load(s->chi + i)))));
}

/* Nodes given by `source` and `chi`. Neighbours in one cell share the work of Q. */
static void evolving_coefficients(scratch *s, const cw_array *array, const cw_pulsar *pulsar, int n)
{
    int last_source = -1, last_cell = -1;
    band rest = {0};
    for (int i = 0; i < n; i++)
        s->grid[i] = s->y[s->source[i]] / (s->chi[i] * s->chi[i] * s->chi[i]);
    for (int i = 0; i < n; i++) {
        double x;
        int source = s->source[i], cell = locate(array, s->grid[i], &x);
        if (source != last_source || cell != last_cell) {
            rest = add_waveform(band_at(pulsar->data, array->size, cell), array, pulsar, cell,
                                s->cell[source], s->weights[source], -s->z[0][source],
                                s->z[1][source]);
            last_source = source, last_cell = cell;
        }
        stencil weights = weights_at(array, x);
        set_coefficients(s, i, source, s->chi[i], interpolate(weights, rest.cosine),
                         interpolate(weights, rest.sine), self_overlap(pulsar, cell, x));
    }
    pad_coefficients(s, n);
}

#endif

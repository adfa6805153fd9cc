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

/* Orders the sources roughly by falling frequency, so that neighbours read the same rows of the
 * cache, and then by strain, so that they take the same branches. */
static void order_sources(const cw_array *array, const double *sources, ptrdiff_t n, ptrdiff_t *order)
{
    enum { BANDS = 64, LEVELS = 8 };
    ptrdiff_t start[BANDS * LEVELS + 1] = {0};
    double top = log10(array->cells * array->step);
#define BUCKET(v) (LEVELS * (int)smaller(larger(30 * (top - (v)[0]), 0), BANDS - 1) + \
                   (int)smaller(larger(2 * ((v)[1] + 16), 0), LEVELS - 1))
    for (ptrdiff_t i = 0; i < n; i++) start[BUCKET(sources + 8 * i) + 1]++;
    for (int b = 0; b < BANDS * LEVELS; b++) start[b + 1] += start[b];
    for (ptrdiff_t i = 0; i < n; i++) order[start[BUCKET(sources + 8 * i)]++] = i;
#undef BUCKET
}

/* What no pulsar changes. The last source is repeated to fill the last vector. */
static void prepare_sources(scratch *s, const cw_array *array, const double *sources, int n)
{
    double log_chirp = log(256. / 5 * KILOPARSEC) + (5 * log(SOLAR_MASS) + 8 * log(M_PI)) / 3;
    for (int i = 0; i < n; i++) {
        const double *v = sources + 8 * s->row[i];
        double f = exp(M_LN10 * v[0]), amplitude = -exp(M_LN10 * v[1]) / (2 * M_PI * f);
        s->chirp[i] = exp(log_chirp + M_LN10 / 3 * (5 * v[2] + 8 * v[0]));
        s->y[i] = f / array->step;
        vd x;
        s->cell[i] = (int)locate(array, splat(s->y[i]), &x)[0];
        s->x[i] = x[0];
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
    padi(s->cell, n);
    double *later[] = {s->data[0], s->data[1], s->self[0], s->self[1], s->self[2]};
    for (int j = 0; j < 5; j++) pad(later[j], n, 0);
}

static void earth_term(scratch *s, const cw_array *array, const cw_pulsar *pulsar, int n,
                       int isotropic)
{
    for (int i = 0; i < n; i++) {
        stencil weights;
        for (int j = 0; j < PARTS; j++) weights.part[j] = load(s->weights[i] + j * LANES);
        v2 data = interpolate(array->size, weights, pulsar->data + s->cell[i]);
        v4 m = self_overlap(pulsar, s->cell[i], s->x[i]);
        s->data[0][i] = data[0], s->data[1][i] = data[1];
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
        vd lag = pick((vl)(cosine > 0), sine2 * vrecip(1 + vabs(cosine)), 1 - cosine);
        vd inverse = pick((vl)(lag > 1e-28), vrecip(vmax(lag, splat(1e-28))), splat(0));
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

/* A vector of nodes, from the pulsar term's amplitude w = chi z, and D = (r - e | cos, sin) and
 * O at its frequency. */
INLINE void set_coefficients(scratch *s, int i, vd earth, vd wr, vd wi, vd dc, vd ds, vd o0, vd o1,
                             vd o2)
{
    vd sr = 0.5 * (wi * wi - wr * wr), si = -wr * wi;
    store(s->c0 + i, earth - 0.5 * (wr * wr + wi * wi) * o0);
    store(s->a[0] + i, wi * ds - wr * dc);
    store(s->a[1] + i, -wr * ds - wi * dc);
    store(s->b[0] + i, sr * o1 - si * o2);
    store(s->b[1] + i, sr * o2 + si * o1);
}

/* One node for each source, with chi = 1: then O and Q are M, and P is N. */
static void steady_coefficients(scratch *s, int n)
{
    for (int i = 0; i < n; i += LANES) {
        vd m0 = load(s->self[0] + i), m1 = load(s->self[1] + i), m2 = load(s->self[2] + i);
        vd zr = load(s->z[0] + i), zi = load(s->z[1] + i);
        vd dc = load(s->data[0] + i) - zr * (m0 + m1) + zi * m2;
        vd ds = load(s->data[1] + i) - zr * m2 + zi * (m0 - m1);
        set_coefficients(s, i, load(s->earth + i), zr, zi, dc, ds, m0, m1, m2);
        store(s->grid + i, load(s->y + i));
    }
}

/* Replaces chi^8 - 1 in the list `chi` by chi. */
static void take_roots(scratch *s, int n)
{
    pad(s->chi, n, 0);
    for (int i = 0; i < n; i += LANES) store(s->chi + i, eighth_root(1 + load(s->chi + i)));
}

/* Nodes given by `source` and `chi`. Neighbours of one source share the work of Q.
 *
 * Once the phase is integrated out, Q enters as SNR^3 times the data's own SNR. The "auto" rule
 * leaves it out where that is below 2e-6, as it is for the faint part of a log-uniform prior. */
static void evolving_coefficients(scratch *s, const cw_array *array, const cw_pulsar *pulsar, int n,
                                  int rule)
{
    double faint = rule == CW_PHASE_AUTO ? 4e-12 / (1 + 2 * pulsar->loudest) : 0; /* SNR^6 */
    const int *source = s->source, size = array->size, stride = size + REST_BATCH;
    int *cell = s->members[0], *place = s->members[1];
    double *x = s->mean, *dc = s->a[0], *ds = s->a[1], *o0 = s->c0, *o1 = s->b[0], *o2 = s->b[1];
    double *rest = s->rest;
    pad(s->chi, n, 1), padi(s->source, n);
    for (int i = 0; i < n; i += LANES) {
        vd chi = load(s->chi + i), y = gather(s->y, source + i) * vrecip(chi * chi * chi), within;
        vd index = locate(array, y, &within);
        store(s->grid + i, y), store(x + i, within);
        for (int lane = 0; lane < LANES; lane++) cell[i + lane] = (int)index[lane];
    }
    pad(x, n, 0);
    /* Many rows are written before any is read: a load that straddles two fresh stores stalls. */
    for (int i = 0, first = 0; first < n; first = i) {
        for (int used = 0; i < n && used < REST_BATCH;) {
            int k = source[i], low = cell[i], high = low, end;
            for (end = i + 1; end < n && source[end] == k; end++) {
                low = cell[end] < low ? cell[end] : low;
                high = cell[end] > high ? cell[end] : high;
            }
            double zr = s->z[0][k], zi = s->z[1][k], chi = s->chi[i];
            double snr2 = chi * chi * (zr * zr + zi * zi) * pulsar->envelope[s->cell[k]];
            if (end == i + 1 && snr2 * snr2 * snr2 < faint) {
                memcpy(rest + used, pulsar->data + low, CW_WIDTH * sizeof *rest);
                memcpy(rest + used + stride, pulsar->data + size + low, CW_WIDTH * sizeof *rest);
            } else {
                add_waveform(rest + used, stride, pulsar->data, size, pulsar, low, high, s->cell[k],
                             s->weights[k], -zr, zi);
            }
            for (; i < end; i++) place[i] = used + cell[i] - low;
            used += high - low + CW_WIDTH;
        }
        padi(place, i);
        for (int j = first; j < i; j += LANES) { /* stage by stage, which hides the latency */
            stencil weights[LANES];
            vd cosine[LANES], sine[LANES];
            for (int t = 0; t < LANES; t++) weights[t] = weights_at(array, x[j + t]);
            for (int t = 0; t < LANES; t++) {
                cosine[t] = weighted(weights[t], rest + place[j + t]);
                sine[t] = weighted(weights[t], rest + stride + place[j + t]);
            }
            store(dc + j, sum_each(cosine)), store(ds + j, sum_each(sine));
        }
    }
    for (int i = 0; i < n; i++) {
        v4 o = self_overlap(pulsar, cell[i], x[i]);
        o0[i] = o[0], o1[i] = o[1], o2[i] = o[2];
    }
    pad(dc, n, 0), pad(ds, n, 0), pad(o0, n, 0), pad(o1, n, 0), pad(o2, n, 0);
    for (int i = 0; i < n; i += LANES) {
        vd chi = load(s->chi + i);
        set_coefficients(s, i, gather(s->earth, source + i), chi * gather(s->z[0], source + i),
                         chi * gather(s->z[1], source + i), load(dc + i), load(ds + i),
                         load(o0 + i), load(o1 + i), load(o2 + i));
    }
}

#endif

/* From source parameters to the five coefficients. With the Earth term
 * e = Re(z e^{2 pi i f t}) and the pulsar term s = -Re(z chi e^{i phi} e^{2 pi i fp t}),
 *
 *     ln Lambda = [(r|e) - (e|e) / 2] + (r - e|s) - (s|s) / 2
 *               = c0 + Re(a e^{i phi}) + Re(b e^{2 i phi}).
 *
 * For a chirp, each exponential is a wave of chirp.h. Every method gets its coefficients here. */
#ifndef CW_TEMPLATE_H
#define CW_TEMPLATE_H

#include "scratch.h"

#define SOLAR_MASS (1.3271244e20 / 299792458.0 / 299792458.0 / 299792458.0) /* s */
#define KILOPARSEC (3.0856775814913674e19 / 299792458.0)                    /* s */
/* A drift is negligible below this share of the tolerance. In a term whose ln Lambda cannot move by
 * SATURATED, more is, in proportion. */
#define NEGLIGIBLE_SHARE (1. / 3)
#define SATURATED 30
#define FAINT_SHARE 0.1 /* of that drift: a chirp that moves (e|e) by less keeps the sinusoid's M */

/* Orders the sources roughly by falling frequency, so that neighbours read the same rows of the
 * cache, and then by strain, so that they take the same branches. */
static void order_sources(const cw_array *array, const cw_job *job, ptrdiff_t n, ptrdiff_t *order)
{
    enum { BANDS = 64, LEVELS = 8 };
    ptrdiff_t start[BANDS * LEVELS + 1] = {0};
    double top = log10(array->cells * array->step);
#define BUCKET(v) (LEVELS * (int)smaller(larger(30 * (top - (v)[0]), 0), BANDS - 1) + \
                   (int)smaller(larger(2 * ((v)[1] + 16), 0), LEVELS - 1))
    for (ptrdiff_t i = 0; i < n; i++) start[BUCKET(job->sources + job->columns * i) + 1]++;
    for (int b = 0; b < BANDS * LEVELS; b++) start[b + 1] += start[b];
    for (ptrdiff_t i = 0; i < n; i++) order[start[BUCKET(job->sources + job->columns * i)]++] = i;
#undef BUCKET
}

/* Moves source i's frequency, amplitude, phase and rate from tref to the grid's time origin, and
 * finds its Earth term's wave. */
static void prepare_chirp(scratch *s, const cw_array *array, int i, double *amplitude, double *phase)
{
    double half = 0.25 / array->step, rate = s->chirp[i] / KILOPARSEC;
    double share = rate * (array->offset + half);
    if (share > CW_DOUBLING) {
        s->outside[i] = smaller(share, 1e6);
        *amplitude = s->chirp[i] = 0;
        return;
    }
    if (array->offset != 0) {
        vd root;
        *phase += chirp_phase(splat(s->y[i]), splat(rate * half), splat(array->offset / half), &root)[0];
        *amplitude *= root[0];
        s->y[i] /= root[0] * root[0] * root[0];
        s->chirp[i] /= 1 - rate * array->offset;
    }
    double y = s->y[i], eps = s->chirp[i] / KILOPARSEC * half, drift = drift_of(splat(y), splat(eps))[0];
    if (!(drift + eps / 8 > s->negligible)) return;
    double *c = s->coefficients + (size_t)i * 2 * s->fits->width[s->fits->count - 1];
    s->eps[i] = eps, s->gain[i] = 1 + drift / 2;
    s->bent[i] = 8 * *amplitude * *amplitude * smaller(2 * drift + eps, 1);
    s->fast[i] = y * pow(1 - eps, -0.375);
    if (is_narrow(splat(y), splat(eps), s->narrow)[0]) {
        vd x;
        s->earth_wave[i] = (wave){(int)locate(array, splat(y), &x)[0], CW_WIDTH, c};
        narrow_waves(array, splat(y), x, splat(eps), 1, (void *)c);
    } else {
        s->earth_wave[i] = wide_wave(array, s->fits, y, eps, c);
    }
}

/* What no pulsar changes. The last source is repeated to fill the last vector. */
static void prepare_sources(scratch *s, const cw_array *array, const double *sources, int columns,
                            int n, const cw_fits *fits, double tolerance)
{
    s->subtracted = 0, s->fits = fits, s->negligible = NEGLIGIBLE_SHARE * tolerance;
    s->narrow = NARROW * cbrt(tolerance / NARROW_TOLERANCE);
    double log_chirp = log(256. / 5 * KILOPARSEC) + (5 * log(SOLAR_MASS) + 8 * log(M_PI)) / 3;
    for (int i = 0; i < n; i++) {
        const double *v = sources + columns * s->row[i];
        double f = exp(M_LN10 * v[0]), amplitude = -exp(M_LN10 * v[1]) / (2 * M_PI * f);
        s->chirp[i] = exp(log_chirp + M_LN10 / 3 * (5 * v[2] + 8 * v[0]));
        s->y[i] = f / array->step;
        double phase = v[7] + 2 * M_PI * f * array->offset; /* at the grid's time origin */
        s->eps[i] = s->outside[i] = 0, s->gain[i] = 1;
        if (s->fits) prepare_chirp(s, array, i, &amplitude, &phase);
        vd x;
        if (!s->eps[i]) s->fast[i] = s->y[i];
        s->top[i] = (int)locate(array, splat(s->fast[i]), &x)[0];
        s->cell[i] = (int)locate(array, splat(s->y[i]), &x)[0];
        s->x[i] = x[0];
        stencil weights = weights_at(array, s->x[i]);
        memcpy(s->weights[i], &weights, sizeof weights);

        s->plus[0][i] = amplitude, s->plus[1][i] = phase; /* until the next loop */
        s->n[0][i] = v[3], s->m[0][i] = v[4], s->cross[0][i] = v[5], s->cross[1][i] = v[6];
    }
    double *given[] = {s->plus[0], s->plus[1], s->n[0], s->m[0], s->cross[0], s->cross[1]};
    for (int j = 0; j < 6; j++) pad(given[j], n, given[j][n - 1]);
    for (int i = 0; i < n; i += LANES) {
        vd ct = load(s->n[0] + i), st = vsqrt(1 - ct * ct), cp, sp, re, im, c2, s2;
        vsincos_exact(load(s->m[0] + i), &sp, &cp), vsincos_exact(load(s->plus[1] + i), &im, &re);
        vsincos_exact(2 * load(s->cross[1] + i), &s2, &c2);
        store(s->m[0] + i, sp), store(s->m[1] + i, -cp);
        store(s->n[0] + i, -ct * cp), store(s->n[1] + i, -ct * sp), store(s->n[2] + i, st);
        store(s->direction[0] + i, st * cp), store(s->direction[1] + i, st * sp);
        store(s->direction[2] + i, ct);

        /* z = F+ plus + Fx cross */
        vd cos_inc = load(s->cross[0] + i), odd = 2 * cos_inc, even = 1 + cos_inc * cos_inc;
        re *= load(s->plus[0] + i), im *= load(s->plus[0] + i);
        store(s->plus[0] + i, re * odd * s2 + im * even * c2);
        store(s->plus[1] + i, im * odd * s2 - re * even * c2);
        store(s->cross[0] + i, re * odd * c2 - im * even * s2);
        store(s->cross[1] + i, im * odd * c2 + re * even * s2);
    }
    double *lists[] = {s->y, s->chirp, s->eps, s->fast, s->gain};
    for (size_t j = 0; j < sizeof lists / sizeof *lists; j++) pad(lists[j], n, lists[j][n - 1]);
    padi(s->cell, n), padi(s->top, n);
    double *later[] = {s->data[0], s->data[1], s->self[0], s->self[1], s->self[2]};
    for (int j = 0; j < 5; j++) pad(later[j], n, 0);
}

static void earth_term(scratch *s, const cw_array *array, const cw_pulsar *pulsar, int n,
                       int isotropic)
{
    for (int i = 0; i < n; i++) {
        v2 data;
        v4 m;
        if (s->eps[i]) {
            wave w = s->earth_wave[i];
            data = wave_products(w, pulsar->data + w.first, array->size);
            m = s->bent[i] * pulsar->envelope[s->top[i]] < FAINT_SHARE * s->negligible
                    ? self_overlap(pulsar, s->cell[i], s->x[i])
                    : wave_overlap(w, pulsar, array->size);
        } else {
            stencil weights;
            for (int j = 0; j < PARTS; j++) weights.part[j] = load(s->weights[i] + j * LANES);
            data = interpolate(array->size, weights, pulsar->data + s->cell[i]);
            m = self_overlap(pulsar, s->cell[i], s->x[i]);
        }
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
        if (s->left) store(s->pattern[0] + i, plus), store(s->pattern[1] + i, cross);
        store(s->bound + i, (zr * zr + zi * zi) * gather(pulsar->envelope, s->top + i));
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

/* Whether source k's Earth term has been subtracted elsewhere. */
INLINE int is_subtracted(const scratch *s, int k) { return s->subtracted || (s->left && s->left[k].count); }

/* The grid's products with the residuals less source k's Earth term, as `add_waveform` writes. */
INLINE void less_earth_term(const scratch *s, const cw_array *array, const cw_pulsar *pulsar, int k,
                            int low, int high, double *out, size_t gap)
{
    size_t size = array->size;
    if (is_subtracted(s, k)) {
        const double *rest = s->subtracted ? pulsar->data : s->left[k].rest;
        if (!s->subtracted) find_products(s->left + k, array, pulsar, low, high + CW_WIDTH);
        memcpy(out, rest + low, (high - low + CW_WIDTH) * sizeof *out);
        memcpy(out + gap, rest + size + low, (high - low + CW_WIDTH) * sizeof *out);
    } else if (s->eps[k]) {
        wave w = s->earth_wave[k];
        double both[2 * CW_FIT_WIDEST];
        turn_wave(w, -s->z[0][k], -s->z[1][k], both);
        add_waveform(out, gap, pulsar->data, size, pulsar, low, high, w.first, w.width, both);
    } else {
        double both[2 * CW_WIDTH];
        turn_sinusoid(s->weights[k], -s->z[0][k], s->z[1][k], both);
        add_waveform(out, gap, pulsar->data, size, pulsar, low, high, s->cell[k], CW_WIDTH, both);
    }
}

INLINE vd pulsar_eps(vd earth_eps, vd chi)
{
    chi *= chi, chi *= chi;
    return earth_eps * vrecip(chi * chi);
}

/* Node i's pulsar phase at the grid's time origin, less that at tref. */
INLINE double phase_gained(const scratch *s, const cw_array *array, int i)
{
    int k = s->source[i];
    double gained = 2 * M_PI * (s->grid[i] - s->y[k]) * array->step * array->offset;
    if (!s->fits || array->offset == 0) return gained;
    vd tau = splat(-4 * array->step * array->offset), unused;
    vd eps = splat(s->chirp[k] / KILOPARSEC * 0.25 / array->step);
    vd own = chirp_phase(splat(s->grid[i]), pulsar_eps(eps, splat(s->chi[i])), tau, &unused);
    return gained + (chirp_phase(splat(s->y[k]), eps, tau, &unused) - own)[0];
}

/* Replaces D and O, for the nodes from `first` to `end` whose pulsar term's chirp can matter. They
 * and the other lists are where `evolving_coefficients` keeps them. */
static void chirping_nodes(scratch *s, const cw_array *array, const cw_pulsar *pulsar, int first,
                           int end, int rule)
{
    const int *cell = s->members[0], *place = s->members[1], size = array->size;
    int *lists[2] = {s->members[2], s->members[3]}, count[2] = {0};
    double *eps = s->p;
    for (int i = first; i < end; i += LANES) {
        vd earth = gather(s->eps, s->source + i);
        if (!any((vl)(earth > 0))) continue;
        vd chi = load(s->chi + i), y = load(s->grid + i), own = pulsar_eps(earth, chi);
        /* The term's SNR², and from it how far ln Lambda can move. */
        vd size = chi * chi * gather(s->bound, s->source + i);
        size = rule == CW_PHASE_GIVEN ? size + vsqrt(2 * size * pulsar->loudest)
                                      : size * (1 + pulsar->loudest / 2);
        vd effect = (drift_of(y, own) + own / 8) * vmin(size * (1. / SATURATED), splat(1));
        vl matters = (vl)(effect > s->negligible) & (vl)(lane_index() < end - i);
        vl narrow = is_narrow(y, own, s->narrow);
        store(eps + i, own);
        count[0] += append_lanes(lists[0] + count[0], i, matters & narrow);
        count[1] += append_lanes(lists[1] + count[1], i, matters & ~narrow);
    }
#define SET(i, d, o) s->a[0][i] = d[0], s->a[1][i] = d[1], s->c0[i] = o[0], s->b[0][i] = o[1], s->b[1][i] = o[2]
    for (int j = 0; j < count[0]; j += LANES) {
        int *nodes = lists[0] + j, lanes = count[0] - j < LANES ? count[0] - j : LANES;
        double c[LANES][2 * CW_WIDTH];
        for (int lane = lanes; lane < LANES; lane++) nodes[lane] = nodes[0];
        narrow_waves(array, gather(s->grid, nodes), gather(s->mean, nodes), gather(eps, nodes), lanes, c);
        for (int lane = 0; lane < lanes; lane++) {
            int i = nodes[lane];
            wave w = {cell[i], CW_WIDTH, c[lane]};
            v2 d = wave_products(w, s->rest + place[i], size + REST_BATCH);
            v4 o = wave_overlap(w, pulsar, size);
            SET(i, d, o);
        }
    }
    int *wide = lists[1], *fit = s->members[4], *start = s->members[5];
    for (int lane = 0; lane < LANES; lane++) wide[count[1] + lane] = count[1] ? wide[0] : first;
    for (int j = 0; j < count[1]; j += LANES)
        wide_places(array, s->fits, gather(s->grid, wide + j), gather(eps, wide + j), fit + j, start + j);
    for (int j = 0; j < count[1];) { /* one source's nodes share the work of Q */
        int k = s->source[wide[j]], low = size, high = 0, last = j;
        for (; last < count[1] && s->source[wide[last]] == k; last++) {
            if (s->chi[wide[last]] == 1 && !is_subtracted(s, k)) continue;
            int top = start[last] + s->fits->width[fit[last]] - CW_WIDTH;
            low = start[last] < low ? start[last] : low, high = top > high ? top : high;
        }
        if (low <= high) less_earth_term(s, array, pulsar, k, low, high, s->wide_rest, size);
        for (; j < last; j++) {
            int i = wide[j];
            if (s->chi[i] == 1 && !is_subtracted(s, k)) { /* the Earth term's own wave */
                v4 o = {s->self[0][k], s->self[1][k], s->self[2][k]};
                double zr = s->z[0][k], zi = s->z[1][k];
                v2 d = {s->data[0][k] - zr * (o[0] + o[1]) + zi * o[2],
                        s->data[1][k] - zr * o[2] + zi * (o[0] - o[1])};
                SET(i, d, o);
                continue;
            }
            double c[2 * CW_FIT_WIDEST];
            wave w = fitted_wave(s->fits, fit[j], start[j], s->grid[i], eps[i], c);
            v2 d = wave_products(w, s->wide_rest + w.first - low, size);
            v4 o = wave_overlap(w, pulsar, size);
            SET(i, d, o);
        }
    }
#undef SET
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
    pad(x, n, 0), pad(s->grid, n, 0);
    for (int i = 0; i < n; i += 4) { /* four at a time, which turns the stores into vectors */
        v4 o[4];
        for (int t = 0; t < 4; t++) o[t] = self_overlap(pulsar, cell[i + t < n ? i + t : i], x[i + t < n ? i + t : i]);
        store4(o0 + i, (v4){o[0][0], o[1][0], o[2][0], o[3][0]});
        store4(o1 + i, (v4){o[0][1], o[1][1], o[2][1], o[3][1]});
        store4(o2 + i, (v4){o[0][2], o[1][2], o[2][2], o[3][2]});
    }
    /* Many rows are written before any is read: a load that straddles two fresh stores stalls. */
    for (int i = 0, first = 0; first < n; first = i) {
        for (int used = 0; i < n && used < REST_BATCH;) {
            int k = source[i], low = cell[i], high = low, end;
            for (end = i + 1; end < n && source[end] == k; end++) {
                low = cell[end] < low ? cell[end] : low;
                high = cell[end] > high ? cell[end] : high;
            }
            double snr2 = s->chi[i] * s->chi[i] * s->bound[k];
            if (end == i + 1 && snr2 * snr2 * snr2 < faint) {
                memcpy(rest + used, pulsar->data + low, CW_WIDTH * sizeof *rest);
                memcpy(rest + used + stride, pulsar->data + size + low, CW_WIDTH * sizeof *rest);
            } else {
                less_earth_term(s, array, pulsar, k, low, high, rest + used, stride);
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
        if (s->fits) chirping_nodes(s, array, pulsar, first, i, rule);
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

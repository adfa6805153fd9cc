/* An eccentric binary, in the steps that template.h takes for a circular one: its Earth term, and
 * ln Lambda at a list of nodes. The integral over distance is then the same for both.
 *
 * Wherever the eccentricity cannot move ln Lambda by the tolerance, the circular template serves.
 * That is decided for each Earth term and each node, so a faint or a nearly circular source costs
 * about what a chirp does. */
#ifndef CW_ECCENTRIC_H
#define CW_ECCENTRIC_H

#include "anomaly.h"

#define ORBIT_CHUNK 64 /* sources that pass through a pulsar together; each keeps a remainder */
/* The lines and the anomalies each take this share of the tolerance, but no less than the least. */
#define LINE_SHARE (1. / 3)
#define LEAST_LINE_TOLERANCE 1e-3
/* Two terms whose phases slip by less than this (rad) can cancel. Then ln Lambda is small however
 * loud they are, and the tolerance must not be loosened for one of them alone. */
#define CANCELLING_SLIP M_PI
#define SURELY_LOW -2 /* a pulsar's ln Lambda; one that is wrongly this high cannot make a peak */

typedef struct {
    binary at_tref;
    orbit earth;
    int followed;                               /* whether `earth` has been found */
    double square, amplitude, cos_inc, turn[2]; /* e^2, h / 2 omega, and the cosine and sine of 2 psi */
    double fast, gain;                          /* the circular template's */
    view seen;                                  /* by the current pulsar */
    double lesser; /* the share of its Earth term's SNR^2 there that the loudest line lacks */
} eccentric_source;

typedef struct eccentric_work {
    double tolerance;
    int rule;     /* for the integral over the pulsar phase */
    double known; /* the pulsar's ln Lambda without the term that is being integrated */
    eccentric_source sources[ORBIT_CHUNK];
    remainder_of left[ORBIT_CHUNK + 2]; /* each source's Earth term, and two for sums of terms */
    line_list list;
    anomaly_series series;
    scratch *inner;           /* for the nodes of one integral over the anomaly */
    int *order, *source;      /* as long as the scratch's lists of nodes */
    double *chi, *value;
} eccentric_work;

INLINE size_t eccentric_bytes(int cells, int widest)
{
    size_t size = cells + CW_WIDTH + BLOCK;
    return sizeof(eccentric_work) + scratch_bytes(0) + (ORBIT_CHUNK + 3) * (34 * size + 1024) +
           8 * (size_t)widest * (2 * MOST_LINES + 4 * CW_FITS) + 24 * most_nodes(cells) + 4096;
}

static eccentric_work *lay_out_eccentric(char **next, int cells, int widest)
{
    size_t size = cells + CW_WIDTH + BLOCK, blocks = size / BLOCK, nodes = most_nodes(cells);
    eccentric_work *work = take(next, sizeof *work);
    for (remainder_of *r = work->left; r < work->left + ORBIT_CHUNK + 2; r++) {
        r->signal = take(next, 16 * size), r->rest = take(next, 16 * size), r->blocks = take(next, 4 * blocks);
        r->touched = take(next, blocks), r->known = take(next, blocks);
    }
    work->series.rows = take(next, 32 * size), work->series.stamps = take(next, 4 * blocks);
    work->list.coefficients = take(next, 16 * (size_t)widest * MOST_LINES);
    work->list.samples = take(next, 32 * (size_t)widest * CW_FITS);
    work->order = take(next, 4 * nodes), work->source = take(next, 4 * nodes);
    work->chi = take(next, 8 * nodes), work->value = take(next, 8 * nodes);
    work->inner = lay_out_scratch(next, 0);
    return work;
}

/* Follows `prepare_sources`. */
static void prepare_orbits(scratch *s, const cw_array *array, const double *rows, int columns, int n,
                           double tolerance)
{
    eccentric_work *work = s->eccentric;
    double duration = array->offset + 0.25 / array->step;
    work->tolerance = larger(LINE_SHARE * tolerance, LEAST_LINE_TOLERANCE);
    work->inner->accuracy = work->tolerance / 10, work->rule = CW_PHASE_AUTO;
    for (int i = 0; i < n; i++) {
        const double *row = rows + columns * s->row[i];
        eccentric_source *one = work->sources + i;
        binary b = one->at_tref = binary_of(s->fits->orbits, row);
        if (leaves_prior(s->fits->orbits, &b, duration)) s->outside[i] = smaller(b.rate * duration, 1e6);
        one->followed = 0, one->square = row[CW_BINARY] * row[CW_BINARY], one->cos_inc = row[5];
        one->amplitude = exp(M_LN10 * row[1]) / (2 * b.omega);
        one->turn[0] = cos(2 * row[6]), one->turn[1] = sin(2 * row[6]);
        one->fast = s->fast[i], one->gain = s->gain[i];
        s->chirp[i] = s->outside[i] ? 0 : KILOPARSEC * b.rate / (1 - b.rate * array->offset);
    }
}

/* Source k's pulsar term at this chi, as the list's lines. `choose_lines` describes `others`. */
static void pulsar_lines(scratch *s, const cw_array *array, const cw_pulsar *pulsar, int k, double chi,
                         double others, orbit *o)
{
    eccentric_work *work = s->eccentric;
    const eccentric_source *one = work->sources + k;
    chi *= chi, chi *= chi;
    follow_orbit(s->fits->orbits, array, &one->at_tref, 1 + (chi * chi - 1) * (1 - one->at_tref.rate * array->offset), o);
    choose_lines(&work->list, s->fits->orbits, array, pulsar, o, one->seen, work->tolerance, others);
}

/* The same with their waves. */
static void pulsar_waves(scratch *s, const cw_array *array, const cw_pulsar *pulsar, int k, double chi, double others)
{
    orbit o;
    pulsar_lines(s, array, pulsar, k, chi, others, &o);
    fit_lines(&s->eccentric->list, s->fits, array, &o, s->eccentric->sources[k].seen);
}

/* Makes source k's Earth term the signal of its remainder. The list then holds its lines. */
static void take_earth_term(scratch *s, const cw_array *array, const cw_pulsar *pulsar, int k)
{
    eccentric_work *work = s->eccentric;
    eccentric_source *one = work->sources + k;
    view seen = {-one->seen.re, -one->seen.im, -one->seen.third};
    clear_signal(s->left + k, array);
    if (!one->followed++) follow_orbit(s->fits->orbits, array, &one->at_tref, 1, &one->earth);
    choose_lines(&work->list, s->fits->orbits, array, pulsar, &one->earth, seen, work->tolerance, -1);
    fit_lines(&work->list, s->fits, array, &one->earth, seen);
    add_lines(s->left + k, &work->list, array, 0, 0);
}

/* Sets how the pulsar sees source k's pulsar term, which is the negative of its Earth term. */
INLINE view look_at(scratch *s, int k)
{
    eccentric_source *one = s->eccentric->sources + k;
    double plus = one->amplitude * s->pattern[0][k], cross = one->amplitude * s->pattern[1][k], c = one->cos_inc;
    double even = plus * one->turn[0] - cross * one->turn[1], odd = plus * one->turn[1] + cross * one->turn[0];
    return one->seen = (view){2 * c * odd, -(1 + c * c) * even, (1 - c * c) * even};
}

/* Replaces what `earth_term` has told the integral over distance. The list must hold the Earth
 * term's lines. */
static void bound_pulsar_term(scratch *s, const cw_array *array, const cw_pulsar *pulsar, int k)
{
    const line_list *list = &s->eccentric->list;
    double chi = eighth_root(splat(1 + s->rate[k] * pulsar->prior.catalogue))[0], power = list->power;
    double fast = list->fast * s->eccentric->sources[k].earth.haste;
    orbit o;
    s->gain[k] *= power / (list->loudest + 1e-300) + !power;
    pulsar_lines(s, array, pulsar, k, chi, 0, &o);
    s->bound[k] = larger(power, list->power / (chi * chi));
    s->fast[k] = larger(fast / 2, list->fast * o.haste * chi * chi * chi);
}

/* Follows `earth_term`, and replaces its values wherever the eccentricity matters. */
static void eccentric_earth_terms(scratch *s, const cw_array *array, const cw_pulsar *pulsar, int n, int term)
{
    eccentric_work *work = s->eccentric;
    for (int k = 0; k < n; k++) {
        eccentric_source *one = work->sources + k;
        view seen = look_at(s, k);
        s->left[k].count = 0, s->fast[k] = one->fast, s->gain[k] = one->gain, one->lesser = 0;
        if (s->outside[k]) s->bound[k] = s->power[k] = 0;
        if (s->outside[k] || s->hopeless[k]) continue;
        /* The other lines have at most three times e of the amplitude, and the drift is greater. */
        double most = (seen.re * seen.re + seen.im * seen.im) * pulsar->envelope[array->cells - 1];
        double change = one->square * (9 + one->square * s->y[k] * s->y[k] * s->eps[k] * s->eps[k] * 4);
        if (most * smaller(change, 4) < work->tolerance * work->tolerance) continue;
        take_earth_term(s, array, pulsar, k);
        v2 products = signal_products(s->left + k, array, pulsar);
        s->earth[k] = products[0] - products[1] / 2, s->power[k] = larger(products[1], 0);
        one->lesser = 1 - work->list.loudest / (work->list.power + 1e-300);
        s->bound[k] = work->list.power;
        if (term == CW_TERM_MARGINAL && one->lesser * work->list.power > work->tolerance)
            bound_pulsar_term(s, array, pulsar, k);
    }
}

/* Whether the circular template serves for source k's pulsar term at this chi. */
INLINE int nearly_circular(const scratch *s, const cw_pulsar *pulsar, int k, double chi)
{
    const eccentric_source *one = s->eccentric->sources + k;
    double cube = chi * chi * chi, power = s->bound[k] * chi * chi, tolerance = s->eccentric->tolerance;
    /* Back in time, e^2 grows as chi^(19/3). It adds lines, and shifts the frequency. */
    double slip = s->y[k] * (1 - 1 / cube);
    double share = one->lesser + 3 * one->square * (1 + slip + s->y[k] * s->eps[k]);
    double wider = slip < CANCELLING_SLIP ? 1 : loosened(tolerance, power, pulsar) / tolerance;
    return power * smaller(share * cube * cube * sqrt(chi), 2) * (1 + pulsar->loudest / 8) < 2 * tolerance * wider * wider;
}

/* ln Lambda of source k's pulsar term against a remainder, with both of its angles integrated out. */
static double integrated_term(scratch *s, const cw_array *array, const cw_pulsar *pulsar, int k, double chi,
                              remainder_of *left, double others, double shift)
{
    eccentric_work *work = s->eccentric;
    pulsar_waves(s, array, pulsar, k, chi, others);
    for (;; work->list.tolerance = LEAST_LINE_TOLERANCE) {
        find_series(&work->series, &work->list, left, array, pulsar);
        double value = over_both_angles(&work->series, work->inner, work->rule, work->tolerance, s->earth[k], shift);
        /* A loosened tolerance skips overlaps that matter if the terms have cancelled after all. */
        if (work->list.tolerance <= work->tolerance || !(work->known + value > SURELY_LOW)) return value;
    }
}

/* ln Lambda, into `value`, at the nodes given by `source` and `chi`, for any waveform. */
static void node_values(scratch *s, const cw_array *array, const cw_pulsar *pulsar, int n, int rule)
{
    eccentric_work *work = s->eccentric;
    int circular = work ? 0 : n;
    if (work) work->rule = rule;
    for (int i = 0; work && i < n; i++) {
        int k = work->source[i] = s->source[i];
        double chi = work->chi[i] = s->chi[i];
        if (s->outside[k] || s->hopeless[k] || nearly_circular(s, pulsar, k, chi)) {
            s->source[circular] = k, s->chi[circular] = chi, work->order[circular++] = i;
            continue;
        }
        if (!s->left[k].count) take_earth_term(s, array, pulsar, k);
        work->known = s->earth[k];
        work->value[i] = s->earth[k] + integrated_term(s, array, pulsar, k, chi, s->left + k, s->power[k], 0);
    }
    evolving_coefficients(s, array, pulsar, circular, rule);
    remove_phase(s, circular, rule);
    if (!work) return;
    for (int i = 0; i < circular; i++) work->value[work->order[i]] = s->value[i];
    memcpy(s->value, work->value, n * sizeof *s->value), memcpy(s->chi, work->chi, n * sizeof *s->chi);
    memcpy(s->source, work->source, n * sizeof *s->source);
    pad(s->value, n, 0), pad(s->chi, n, 1), padi(s->source, n);
}

/* Makes source k's whole signal that of its remainder. `angles` holds the pulsar's phase and anomaly. */
static void take_both_terms(scratch *s, const cw_array *array, const cw_pulsar *pulsar, int k, int term,
                            double kpc, const double *angles)
{
    clear_signal(s->left + k, array), look_at(s, k);
    if (s->outside[k]) return;
    take_earth_term(s, array, pulsar, k);
    if (term == CW_TERM_NONE) return;
    pulsar_waves(s, array, pulsar, k, eighth_root(splat(1 + s->rate[k] * kpc))[0], -1);
    add_lines(s->left + k, &s->eccentric->list, array, fmod(angles[0], 2 * M_PI), fmod(angles[1], 2 * M_PI));
}

#endif

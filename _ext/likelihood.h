/* The likelihood loop, compiled once for each instruction set under the name
 * CW_KERNELS. A chunk of sources passes through one pulsar at a time, which keeps that
 * pulsar's cache in the processor's. */
#include "cholesky.h"
#include "eccentric_draws.h"
#include "field.h"
#include "projection.h"
#include "rays.h"
#include "schur.h"
#include "screen.h"
#include "several.h"
#include "student.h"
#include "tables.h"

static void *allocate(int cells, const cw_fits *fits, ptrdiff_t sources)
{
    int widest = fits ? fits->width[fits->count - 1] : 0, eccentric = fits && fits->orbits;
    size_t chirps = 16 * (size_t)widest * (size_t)smaller(sources, eccentric ? ORBIT_CHUNK : CW_CHUNK);
    void *memory;
    if (posix_memalign(&memory, 64, scratch_bytes(cells) + chirps + eccentric * eccentric_bytes(cells, widest))) return NULL;
    char *next = memory;
    scratch *s = lay_out_scratch(&next, cells);
    s->coefficients = take(&next, chirps);
    if (eccentric) s->eccentric = lay_out_eccentric(&next, cells, widest), s->left = s->eccentric->left;
    return s;
}

/* ln Lambda of eccentric sources, whose pulsar terms are all given. */
static void given_orbits(scratch *s, const cw_array *array, const cw_job *job, int p, int n)
{
    for (int k = 0; k < n; k++) {
        size_t pair = s->row[k] * array->count + p;
        take_both_terms(s, array, array->pulsars + p, k, job->term, job->distances[pair], job->phases + 2 * pair);
        v2 products = signal_products(s->left + k, array, array->pulsars + p);
        s->value[k] = products[0] - products[1] / 2;
    }
}

static void pulsar_term(scratch *s, const cw_array *array, const cw_job *job, int p, int n)
{
    const cw_pulsar *pulsar = array->pulsars + p;
    if (job->term == CW_TERM_STEADY || job->term == CW_TERM_ISOTROPIC) {
        for (int i = 0; i < n; i++) s->source[i] = i;
        steady_coefficients(s, n);
    } else {
        for (int i = 0; i < n; i++) {
            s->source[i] = i;
            s->chi[i] = s->rate[i] * (job->term == CW_TERM_GIVEN
                                          ? job->distances[s->row[i] * array->count + p]
                                          : pulsar->prior.catalogue);
        }
        take_roots(s, n);
        if (job->phase != CW_PHASE_GIVEN) {
            node_values(s, array, pulsar, n, job->phase);
            return;
        }
        evolving_coefficients(s, array, pulsar, n, job->phase);
    }
    if (job->phase != CW_PHASE_GIVEN) {
        remove_phase(s, n, job->phase);
        return;
    }
    for (int i = 0; i < n; i++) {
        double phase = job->phases[s->row[i] * array->count + p] + phase_gained(s, array, i);
        double c = cos(phase), sine = sin(phase);
        s->value[i] = s->c0[i] + s->a[0][i] * c - s->a[1][i] * sine +
                      s->b[0][i] * (c * c - sine * sine) - s->b[1][i] * 2 * c * sine;
    }
}

static void evaluate_chunk(const cw_array *array, const cw_job *job, scratch *s, const ptrdiff_t *rows,
                           int n)
{
    double total[CW_CHUNK] = {0};
    screen seen;
    int screened = job->term == CW_TERM_MARGINAL && job->floor > -INFINITY;
    open_screen(&seen, array, screened ? n : 0);
    memset(s->hopeless, 0, (n + LANES) * sizeof *s->hopeless);
    s->row = rows;
    s->accuracy = job->term == CW_TERM_MARGINAL ? job->tolerance / 10 : PHASE_ACCURACY;
    prepare_sources(s, array, job->sources, job->columns, n, job->fits, job->tolerance);
    if (s->eccentric) prepare_orbits(s, array, job->sources, job->columns, n, job->tolerance);
    int given = s->eccentric && job->term == CW_TERM_GIVEN && job->phase == CW_PHASE_GIVEN;
    for (int p = 0; p < array->count; p++) {
        const cw_pulsar *pulsar = array->pulsars + p;
        double *value = s->value;
        earth_term(s, array, pulsar, n, job->term == CW_TERM_ISOTROPIC);
        if (s->eccentric && !given) eccentric_earth_terms(s, array, pulsar, n, job->term);
        if (given) {
            given_orbits(s, array, job, p, n);
        } else if (job->term == CW_TERM_NONE) {
            value = s->earth;
        } else if (job->term == CW_TERM_MARGINAL && pulsar->prior.sigma > 0) {
            marginalise(s, array, pulsar, job, n);
            value = s->result;
        } else {
            pulsar_term(s, array, job, p, n);
        }
        for (int i = 0; screened && i < n; i++)
            if (s->hopeless[i]) value[i] = smaller(value[i], 0);
        for (int i = 0; s->fits && i < n; i++)
            if (s->outside[i]) value[i] = CW_OUTSIDE * s->outside[i];
        for (int i = 0; i < n; i++) total[i] += value[i];
        if (screened) update_screen(&seen, s, array, p, value, job->floor, n);
        for (int i = 0; job->each && i < n; i++)
            job->each[rows[i] * array->count + p] = value[i];
    }
    for (int i = 0; i < n; i++) job->total[rows[i]] = total[i];
}

static void evaluate(const cw_array *array, const cw_job *job, void *work, const ptrdiff_t *rows, int n)
{
    scratch *s = work;
    for (int done = 0, most = s->eccentric ? ORBIT_CHUNK : n; done < n; done += most)
        evaluate_chunk(array, job, s, rows + done, n - done < most ? n - done : most);
}

static void project_any(const cw_array *array, const cw_projection *job, void *work, const ptrdiff_t *rows, int n)
{
    scratch *s = work;
    if (!s->eccentric) project(array, job, s, rows, n);
    for (int done = 0; s->eccentric && done < n; done += ORBIT_CHUNK)
        project_eccentric(array, job, s, rows + done, n - done < ORBIT_CHUNK ? n - done : ORBIT_CHUNK);
}

static void several_any(const cw_array *array, const cw_several *job, void *work, const ptrdiff_t *order, int n)
{
    scratch *s = work;
    (s->eccentric ? several_eccentric : several)(array, job, s, order, n);
}

const cw_kernels CW_KERNELS = {
    allocate,           order_sources,    evaluate,       project_any,     several_any,
    phase_rows,         earth_overlaps,   cross_overlaps, mixture_density, mixture_moments,
    common_likelihoods, schur_complement, tabulate,       extremes,        own_gains,
    weigh_draws,        follow_rays,      choose_rays};

/* A signal's products with other functions, such as the basis of a correlated background.
 *
 * Correlations tie the pulsars' phases together, so those must be explicit. They are either given,
 * or drawn, with the distances, from each pulsar's own posterior for the source. Both draws are
 * from even grids with a random offset, fine enough that a sum over them equals the integral. */
#ifndef CW_PROJECTION_H
#define CW_PROJECTION_H

#include "phase.h"
#include "quantiles.h"

#define CHIRP_TOLERANCE 2e-4
#define PHASE_POINTS 8192   /* at most */
#define PHASE_DETAIL 6.5    /* points on the circle, times the width (rad) of the sharpest peak */

/* e^{2 pi i f t} at y cells, or that chirp. `c` has room for the widest fit's coefficients. */
INLINE wave wave_at(const scratch *s, const cw_array *array, double y, double eps, double *c)
{
    vd x;
    wave w = {(int)locate(array, splat(y), &x)[0], CW_WIDTH, c};
    if (!(drift_of(splat(y), splat(eps))[0] + eps / 8 > s->negligible)) {
        stencil near = weights_at(array, x[0]);
        memcpy(c, &near, sizeof near), memset(c + CW_WIDTH, 0, sizeof near);
    } else if (is_narrow(splat(y), splat(eps), s->narrow)[0]) {
        narrow_waves(array, splat(y), x, splat(eps), 1, (void *)c);
    } else {
        w = wide_wave(array, s->fits, y, eps, c);
    }
    return w;
}

/* The products of that wave's real part with the functions in `rows`; and after them those of i
 * times it. */
INLINE void term_products(const scratch *s, const cw_array *array, const double *rows, int width,
                          double y, double eps, double *restrict out)
{
    double c[2 * CW_FIT_WIDEST];
    wave w = wave_at(s, array, y, eps, c);
    const double *cosines = rows + (size_t)w.first * width, *sines = cosines + (size_t)array->size * width;
    const double *re = c, *im = c + w.width;
    for (int j = 0; j < width && width >= LANES; j += LANES) { /* the last vector may overlap */
        int at = j + LANES <= width ? j : width - LANES;
        vd rc = {0}, rs = {0}, ic = {0}, is = {0};
        for (int k = 0; k < w.width; k++) {
            vd cosine = load(cosines + k * width + at), sine = load(sines + k * width + at);
            rc += re[k] * cosine, rs += re[k] * sine, ic += im[k] * cosine, is += im[k] * sine;
        }
        store(out + at, rc - is), store(out + width + at, -ic - rs);
    }
    for (int j = 0; j < width && width < LANES; j++) {
        out[j] = out[width + j] = 0;
        for (int k = 0; k < w.width; k++) {
            double cosine = cosines[k * width + j], sine = sines[k * width + j];
            out[j] += re[k] * cosine - im[k] * sine, out[width + j] -= im[k] * cosine + re[k] * sine;
        }
    }
}

/* out = start + the products of that term, once it is multiplied by w. */
INLINE void add_term(const double *start, const double *term, int width, double wr, double wi,
                     double *restrict out)
{
    for (int j = 0; j < width && width >= LANES; j += LANES) {
        int at = j + LANES <= width ? j : width - LANES;
        store(out + at, load(start + at) + wr * load(term + at) + wi * load(term + width + at));
    }
    for (int j = 0; j < width && width < LANES; j++) out[j] = start[j] + wr * term[j] + wi * term[width + j];
}

/* The first of n rising sums that reaches the share u of the last. */
INLINE int reaching(const double *sums, int n, double u)
{
    int low = 0;
    for (double wanted = u * sums[n - 1]; n > 1; n -= n / 2) /* without a branch to mispredict */
        low += n / 2 * (sums[low + n / 2 - 1] < wanted);
    return low;
}

/* Replaces n logarithms, which must be padded, by the running sums of their exponentials.
 * Returns the logarithm of the factor that they were divided by. */
INLINE double accumulate(double *values, int n)
{
    vd tops = splat(values[0]);
    for (int i = 0; i < n; i += LANES) tops = pick((vl)(lane_index() < n - i), vmax(tops, load(values + i)), tops);
    double top = lane_max(tops), sum = 0;
    for (int i = 0; i < n; i += LANES) store(values + i, vexp(vmin(load(values + i) - top, splat(0))));
    for (int i = 0; i < n; i++) values[i] = sum += values[i];
    return top;
}

/* A grid of phases, with a posterior on it as running sums. */
typedef struct {
    int count;
    double offset, cosine[PHASE_POINTS], sine[PHASE_POINTS], sums[PHASE_POINTS];
} phase_grid;

/* For node i. The grid is kept if it has the right size. */
static void phase_posterior(const scratch *s, int i, phase_grid *grid)
{
    double ar = s->a[0][i], ai = s->a[1][i], br = s->b[0][i], bi = s->b[1][i];
    double sharpness = sqrt(ar * ar + ai * ai) + 4 * sqrt(br * br + bi * bi);
    int n = ((int)smaller(16 + PHASE_DETAIL * sqrt(sharpness), PHASE_POINTS) + 7) / 8 * 8;
    for (int k = 0; k < n && n != grid->count; k += LANES) {
        vd cosine, sine;
        vsincos((lane_index() + (k + grid->offset)) * (2 * M_PI / n), &sine, &cosine);
        store(grid->cosine + k, cosine), store(grid->sine + k, sine);
    }
    for (int k = 0; k < n; k += LANES) {
        vd c = load(grid->cosine + k), sine = load(grid->sine + k);
        store(grid->sums + k, ar * c - ai * sine + br * (c * c - sine * sine) - bi * 2 * c * sine);
    }
    accumulate(grid->sums, grid->count = n);
}

/* Source k's nodes in a pulsar. */
static int distance_nodes(scratch *s, const cw_array *array, const cw_pulsar *pulsar, int k,
                          const double *kpc, int available, double offset)
{
    double wanted = distances_wanted(s, array, pulsar, k, kpc, available);
    int n = 1;
    while (n < wanted && 2 * n <= available) n *= 2;
    for (int j = 0; j < n; j++) {
        s->source[j] = k;
        s->chi[j] = s->rate[k] * node_distance(kpc, available, j, offset, n);
    }
    take_roots(s, n);
    return n;
}

static void project(const cw_array *array, const cw_projection *job, scratch *s,
                    const ptrdiff_t *rows, int n)
{
    phase_grid grid;
    int width = job->width;
    double *zeros = job->work, *earth = zeros + width, *term = earth + width;
    s->row = rows, s->accuracy = PHASE_ACCURACY;
    prepare_sources(s, array, job->sources, job->columns, n, job->fits, CHIRP_TOLERANCE);
    for (int p = 0; p < array->count; p++) {
        const cw_pulsar *pulsar = array->pulsars + p;
        const double *functions = job->functions + (size_t)p * 2 * array->size * width;
        earth_term(s, array, pulsar, n, 0);
        for (int k = 0; k < n; k++) {
            size_t pair = (size_t)rows[k] * array->count + p;
            double *out = job->out + pair * job->draws * width, zr = s->z[0][k], zi = s->z[1][k];
            term_products(s, array, functions, width, s->y[k], s->eps[k], term);
            add_term(zeros, term, width, zr, zi, earth);
            job->mean[pair] = s->earth[k];
            if (job->term == CW_TERM_NONE) {
                for (int j = 0; j < job->draws; j++) memcpy(out + j * width, earth, width * sizeof *out);
                continue;
            }

            const double *u = job->uniforms ? job->uniforms + 4 * pair : NULL;
            const double *kpc = job->distances + (u ? (size_t)p * job->available : pair);
            int nodes = distance_nodes(s, array, pulsar, k, kpc, job->available, u ? u[0] : 0);
            evolving_coefficients(s, array, pulsar, nodes, CW_PHASE_GIVEN);
            if (u) {
                remove_phase(s, nodes, CW_PHASE_AUTO), weigh_nodes(s->value, u[0], nodes);
                job->mean[pair] = accumulate(s->value, nodes);
                job->mean[pair] += nodes > 1 ? log(s->value[nodes - 1] / nodes) : 0;
                grid.count = 0, grid.offset = u[2];
            }
            /* The draws are a shifted lattice in the quantiles of the distance and the phase. */
            for (int j = 0, last = -1; j < job->draws; j++, out += width) {
                int i = u ? reaching(s->value, nodes, (j + u[1]) / job->draws) : 0;
                if (i != last) {
                    double eps = pulsar_eps(splat(s->eps[k]), splat(s->chi[i]))[0];
                    term_products(s, array, functions, width, s->grid[i], eps, term);
                    if (u) phase_posterior(s, i, &grid);
                    last = i;
                }
                double c, sine;
                if (u) {
                    double share = u[3] + (double)j * job->stride / job->draws;
                    int point = reaching(grid.sums, grid.count, share - (int)share);
                    c = grid.cosine[point], sine = grid.sine[point];
                } else {
                    double phase = job->phases[pair] + phase_gained(s, array, i);
                    c = cos(phase), sine = sin(phase);
                }
                c *= -s->chi[i], sine *= -s->chi[i];
                add_term(earth, term, width, zr * c - zi * sine, zr * sine + zi * c, out);
            }
        }
    }
}

#endif

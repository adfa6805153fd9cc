/* What projection.h and several.h do for circular binaries, for eccentric ones.
 *
 * A single source's integral is exact but for its distances, which are a grid with a random offset.
 * With several, each particle takes one of those distances. It then integrates the sources' angles
 * one source at a time, and subtracts a draw of each before the next. The product of those integrals
 * is an unbiased estimate of the whole. */
#ifndef CW_ECCENTRIC_DRAWS_H
#define CW_ECCENTRIC_DRAWS_H

#include "eccentric.h"
#include "several.h"

/* Particles, for each unit of the summed products of two terms' SNRs. Those bound their overlaps. */
#define PARTICLES_PER_OVERLAP 3
#define MOST_ORBIT_PARTICLES 48

static void project_eccentric(const cw_array *array, const cw_projection *job, scratch *s,
                              const ptrdiff_t *rows, int n)
{
    const int width = job->width;
    s->row = rows;
    prepare_sources(s, array, job->sources, job->columns, n, job->fits, CHIRP_TOLERANCE);
    prepare_orbits(s, array, job->sources, job->columns, n, CHIRP_TOLERANCE);
    for (int p = 0; p < array->count; p++) {
        const double *functions = job->functions + (size_t)p * 2 * array->size * width;
        earth_term(s, array, array->pulsars + p, n, 0);
        for (int k = 0; k < n; k++) {
            size_t pair = (size_t)rows[k] * array->count + p;
            double *restrict out = job->out + pair * width;
            const remainder_of *r = s->left + k;
            take_both_terms(s, array, array->pulsars + p, k, job->term, job->distances[pair], job->phases + 2 * pair);
            memset(out, 0, width * sizeof *out), job->mean[pair] = 0;
            for (int i = 0; i < 2 * BLOCK * r->count; i++) {
                size_t at = r->blocks[i / (2 * BLOCK)] * BLOCK + i % BLOCK + i / BLOCK % 2 * (size_t)array->size;
                for (int j = 0; j < width; j++) out[j] += r->signal[at] * functions[at * width + j];
            }
        }
    }
}

/* Draws the phase and the anomaly, at these quantiles, from the last integral over both. Its values
 * must have been accumulated. */
static void draw_angles(eccentric_work *work, double u, double v, uint64_t *state, double *angles)
{
    const anomaly_series *series = &work->series;
    phase_grid grid;
    double place[CW_MOST_LANES] = {series->place[reaching(series->value, series->count, u)]};
    series_at(series, place, 1, work->inner);
    grid.count = 0, grid.offset = next_uniform(state);
    phase_posterior(work->inner, 0, &grid);
    angles[0] = (reaching(grid.sums, grid.count, v) + grid.offset) * 2 * M_PI / grid.count;
    angles[1] = series->offset + series->step * place[0];
}

INLINE double chi_at(const scratch *s, int k, double kpc) { return eighth_root(splat(1 + s->rate[k] * kpc))[0]; }

/* `integrated_term` with a random shift, ready for `draw_angles`. */
static double term_to_draw(scratch *s, const cw_array *array, const cw_pulsar *pulsar, int k, double kpc,
                           remainder_of *left, double others, uint64_t *state)
{
    anomaly_series *series = &s->eccentric->series;
    double value = integrated_term(s, array, pulsar, k, chi_at(s, k, kpc), left, others, next_uniform(state));
    pad(series->value, series->count, 0), accumulate(series->value, series->count);
    return value;
}

/* One row's sources start at `first`. Returns their ln Lambda in pulsar p. */
static double orbits_in_pulsar(scratch *s, const cw_array *array, const cw_several *job, int p, int first,
                               size_t pair, uint64_t *state)
{
    eccentric_work *work = s->eccentric;
    const cw_pulsar *pulsar = array->pulsars + p;
    const double *quantiles = job->distances + (size_t)p * job->available;
    remainder_of *earth = work->left + ORBIT_CHUNK, *left = earth + 1;
    int party[CW_MOST_SOURCES], count = 0, n = 1;
    double outside = 0, wanted = 0, overlap = 0, snrs = 0, offset = next_uniform(state);
    clear_signal(earth, array);
    for (int k = first; k < first + job->count; k++) {
        if (look_at(s, k), s->outside[k]) {
            outside += s->outside[k];
            continue;
        }
        take_earth_term(s, array, pulsar, k), add_signal(earth, s->left + k, array);
        s->earth[k] = 0, s->gain[k] = 1;
        if (job->term == CW_TERM_NONE || work->list.power < NEGLIGIBLE_PART * work->tolerance / (1 + pulsar->loudest)) continue;
        bound_pulsar_term(s, array, pulsar, k);
        double own = distances_wanted(s, array, pulsar, k, quantiles, job->available), snr = sqrt(s->bound[k]);
        wanted += own * own, overlap += snr * snrs, snrs += snr;
        int at = count++;
        for (; at && s->bound[party[at - 1]] < s->bound[k]; at--) party[at] = party[at - 1];
        party[at] = k;
    }
    if (outside) count = 0;
    v2 products = signal_products(earth, array, pulsar);
    double others = larger(products[1], 0), value = products[0] - products[1] / 2;

    /* ln Lambda at each distance without the overlaps, which is exact for one source. */
    double *guide = work->value, *sums = work->chi, power = 1 / (1 + overlap / PARTICLES_PER_OVERLAP);
    wanted = sqrt(wanted);
    if (job->tolerance > ROUGH_FROM)
        wanted = larger(distances_enough(pulsar, snrs * snrs, wanted, job->tolerance), smaller(wanted, job->draws));
    n = (int)smaller(1 + wanted, job->available);
    for (int d = 0; d < n; d++) {
        double kpc = node_distance(quantiles, job->available, d, offset, n);
        guide[d] = 0, work->known = value;
        for (int j = 0; j < count && (n > 1 || count == 1); j++)
            guide[d] += integrated_term(s, array, pulsar, party[j], chi_at(s, party[j], kpc), earth, others, 0);
        sums[d] = power * guide[d];
    }
    pad(sums, n, 0), weigh_nodes(sums, offset, n);
    double mean = accumulate(sums, n), shift = next_uniform(state);
    mean += log(sums[n - 1] / n);

    int particles = count > 1 ? (int)smaller(1 + PARTICLES_PER_OVERLAP * overlap, MOST_ORBIT_PARTICLES) : 0;
    particles = (int)smaller(larger(particles, job->draws), MOST_PARTICLES);
    double weights[MOST_PARTICLES + PAD], distances[MOST_PARTICLES], angles[MOST_PARTICLES][CW_MOST_SOURCES][2];
    double turns[2] = {next_uniform(state), next_uniform(state)}, loudest = 0;
    for (int m = 0, last = -1; m < particles; m++) {
        int d = reaching(sums, n, (m + shift) / particles);
        distances[m] = node_distance(quantiles, job->available, d, offset, n);
        weights[m] = count > 1 ? mean - power * guide[d] : 0;
        for (int j = 0; j < job->count; j++)
            for (int t = 0; t < 2; t++) angles[m][j][t] = 2 * M_PI * next_uniform(state);
        if (count > 1) clear_signal(left, array), add_signal(left, earth, array);
        work->known = value;
        for (int j = 0; j < count; j++) {
            double *own = angles[m][party[j] - first], u[2];
            if (count > 1 || d != last)
                loudest = term_to_draw(s, array, pulsar, party[j], distances[m], j ? left : earth, others, state);
            weights[m] += count > 1 ? loudest : 0, work->known += loudest, last = d;
            if (j + 1 == count && !job->draws) break;
            for (int t = 0; t < 2; t++) u[t] = j ? next_uniform(state) : fmod(turns[t] + m * LATTICE_STEPS[t], 1);
            draw_angles(work, u[0], u[1], state, own);
            if (j + 1 < count) add_lines(left, &work->list, array, own[0], own[1]);
        }
    }
    if (particles > 0) pad(weights, particles, 0), loudest = accumulate(weights, particles);
    shift = next_uniform(state);
    for (int t = 0; t < job->draws; t++) {
        int m = reaching(weights, particles, (t + shift) / job->draws);
        job->kpc[pair * job->draws + t] = distances[m];
        memcpy(job->phases + (pair * job->draws + t) * job->count * 2, angles[m], job->count * sizeof **angles);
    }
    return outside ? CW_OUTSIDE * outside : value + (count > 1 ? loudest + log(weights[particles - 1] / particles) : mean);
}

/* As `several`. */
static void several_eccentric(const cw_array *array, const cw_several *job, scratch *s, const ptrdiff_t *order, int n)
{
    uint64_t state = job->seed;
    for (int done = 0, most = ORBIT_CHUNK / job->count; done < n; done += most) {
        int rows = n - done < most ? n - done : most;
        s->row = order + done * job->count;
        prepare_sources(s, array, job->sources, job->columns, rows * job->count, job->fits, job->tolerance);
        prepare_orbits(s, array, job->sources, job->columns, rows * job->count, job->tolerance);
        for (int p = 0; p < array->count; p++) {
            earth_term(s, array, array->pulsars + p, rows * job->count, 0);
            for (int i = 0; i < rows; i++) {
                size_t pair = (size_t)(done + i) * array->count + p;
                job->each[pair] = orbits_in_pulsar(s, array, job, p, i * job->count, pair, &state);
            }
        }
    }
}

#endif

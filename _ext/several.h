/* Several sources in one pulsar, whose distance they share. With every Earth term e subtracted,
 *
 *     ln Lambda = (r|e) - (e|e) / 2 + sum_j [(r - e|s_j) - (s_j|s_j) / 2] - sum_{i<j} (s_i|s_j).
 *
 * Each bracket is a source's five coefficients. The last sum ties the pulsar phases together, so
 * their integral is estimated, without bias, by sequential importance sampling. A "particle" takes
 * one of the distances, and then each source's phase in turn, given those of the louder sources.
 * The particles lie on a shifted lattice, and each fills one lane of a vector.
 *
 * Cost: the five coefficients at each distance, and for each particle about twenty exponentials a
 * source. */
#ifndef CW_SEVERAL_H
#define CW_SEVERAL_H

#include "distance.h"
#include "projection.h"

#define NEGLIGIBLE_PART 0.1 /* of the tolerance: a term that cannot move ln Lambda by this is left out */
/* The number of particles. "Tension" is the variance that the overlaps give a particle's weight. The
 * array's variance is least if each pulsar's particles go as its root. */
#define LEAST_PARTICLES 8
#define PARTICLES_PER_TENSION 24
#define MOST_PARTICLES 256
/* A rough tolerance takes this share of those and of the distances. The scatter of ln Lambda is then
 * about 0.3 for four sources at SNR 10, which is still far below that of a proposal's weights. */
#define ROUGH_DETAIL 0.35
/* Points on a particle's circle of phases, over the root of its sharpness. A coarse grid adds about
 * 1% of scatter and, since its offset is random, no bias. */
#define CIRCLE_DETAIL 3.5
#define LEAST_CIRCLE 5
#define MOST_CIRCLE 512

/* Steps of the lattice: the fractional parts of the golden ratio and of roots of primes. */
static const double LATTICE_STEPS[CW_MOST_SOURCES] = {0.6180339887, 0.4142135624, 0.7320508076,
    0.6457513111, 0.3166247904, 0.6055512755, 0.1231056256, 0.3588989435};

/* The sources whose pulsar terms matter in one pulsar, the loudest first. Node d of source j is
 * entry j * nodes + d of the scratch's lists. */
typedef struct {
    int count, nodes, source[CW_MOST_SOURCES];
    double offset, detail;        /* of the nodes among the distance's quantiles; 1 or ROUGH_DETAIL */
    double snr[CW_MOST_SOURCES];  /* a bound, for the pulsar term */
    double pull[CW_MOST_SOURCES]; /* a bound on the length of the mean of e^{i phi} */
    double power[CW_MOST_SOURCES]; /* to which its phase's posterior is raised for the draws */
    double tied[CW_MOST_SOURCES];  /* the size of its overlaps with the fainter sources */
    int paired[CW_MOST_SOURCES][CW_MOST_SOURCES];
} party;

/* What source i's phase adds to a of source j > i: cos phi times a complex number, and sin phi
 * times another. */
typedef double overlap_table[CW_MOST_SOURCES][CW_MOST_SOURCES][4];

typedef struct {
    int count, node[MOST_PARTICLES];
    double weight[MOST_PARTICLES + PAD]; /* its logarithm */
    double phase[CW_MOST_SOURCES][MOST_PARTICLES];
} particle_list;

/* Source k's Earth term. `c` has room for a sinusoid's coefficients. */
INLINE wave earth_wave_of(const scratch *s, int k, double *c)
{
    if (s->eps[k]) return s->earth_wave[k];
    memcpy(c, s->weights[k], sizeof s->weights[k]), memset(c + CW_WIDTH, 0, sizeof s->weights[k]);
    return (wave){s->cell[k], CW_WIDTH, c};
}

/* Writes the grid's products with the residuals less these sources' Earth terms, wherever their
 * terms reach at a distance of up to `kpc`. `rest` has room for two such rows, of which the first
 * holds the answer. Returns ln Lambda of the Earth terms. */
static double remove_earth_terms(scratch *s, const cw_array *array, const cw_pulsar *pulsar,
                                 const int *sources, int n, double kpc, double *rest)
{
    const int size = array->size;
    double plain[CW_MOST_SOURCES][2 * CW_WIDTH], both[CW_MOST_SOURCES][2 * CW_FIT_WIDEST], total = 0;
    wave waves[CW_MOST_SOURCES];
    for (int i = 0; i < n; i++) {
        waves[i] = earth_wave_of(s, sources[i], plain[i]);
        turn_wave(waves[i], -s->z[0][sources[i]], -s->z[1][sources[i]], both[i]);
    }
    for (int j = 0; j < n; j++) {
        int k = sources[j], margin = waves[j].width > CW_WIDTH ? waves[j].width : 1;
        vd chi = eighth_root(splat(1 + s->rate[k] * kpc)), x;
        int low = (int)larger(locate(array, s->y[k] / (chi * chi * chi), &x)[0] - margin, 0);
        int high = (int)smaller(waves[j].first + waves[j].width - CW_WIDTH + margin - 1, array->cells - 1);
        const double *from = pulsar->data;
        for (int i = 0; i < n; i++) { /* the two rows take turns, since the sum cannot be in place */
            double *to = rest + (n - 1 - i) % 2 * 2 * size;
            add_waveform(to + low, size, from, size, pulsar, low, high, waves[i].first, waves[i].width, both[i]);
            from = to;
        }
        v2 left = wave_products(waves[j], rest + waves[j].first, size);
        double zr = s->z[0][k], zi = s->z[1][k];
        total += 0.5 * (zr * (s->data[0][k] + left[0]) - zi * (s->data[1][k] + left[1]));
        s->earth[k] = 0;
    }
    return total;
}

/* Fills the scratch's lists with each source's five coefficients at each of the party's distances. */
static void party_nodes(scratch *s, const cw_array *array, const cw_pulsar *pulsar, party *group,
                        const double *kpc, int available)
{
    double wanted = 0;
    for (int j = 0; j < group->count; j++) {
        double own = distances_wanted(s, array, pulsar, group->source[j], kpc, available);
        wanted += own * own * group->detail;
    }
    int n = 1;
    while (n * n < wanted && 2 * n <= available && 2 * n * group->count <= 3 * CW_CHUNK) n *= 2;
    for (int j = 0; j < group->count; j++)
        for (int d = 0; d < n; d++) {
            s->source[j * n + d] = group->source[j];
            s->chi[j * n + d] = s->rate[group->source[j]] * node_distance(kpc, available, d, group->offset, n);
        }
    take_roots(s, group->count * (group->nodes = n));
    evolving_coefficients(s, array, pulsar, group->count * n, CW_PHASE_AUTO);
    weigh_nodes(s->c0, group->offset, n); /* the first source carries the weights for all */
}

static void overlaps_at(const scratch *s, const cw_array *array, const cw_pulsar *pulsar,
                        const party *group, int d, const double *zeros, overlap_table out)
{
    double c[CW_MOST_SOURCES][2 * CW_FIT_WIDEST], both[2][2 * CW_FIT_WIDEST], row[2 * CW_FIT_WIDEST];
    double w[CW_MOST_SOURCES][2];
    wave waves[CW_MOST_SOURCES];
    for (int j = 0; j < group->count; j++) {
        int k = group->source[j], node = j * group->nodes + d;
        double eps = pulsar_eps(splat(s->eps[k]), splat(s->chi[node]))[0];
        waves[j] = wave_at(s, array, s->grid[node], eps, c[j]);
        w[j][0] = s->chi[node] * s->z[0][k], w[j][1] = s->chi[node] * s->z[1][k];
    }
    for (int i = 0; i + 1 < group->count; i++) {
        turn_wave(waves[i], -w[i][0], -w[i][1], both[0]), turn_wave(waves[i], w[i][1], -w[i][0], both[1]);
        for (int j = i + 1; j < group->count; j++)
            for (int sine = 0; sine < 2 && group->paired[i][j]; sine++) {
                wave v = waves[j];
                add_waveform(row, v.width, zeros, array->size, pulsar, v.first, v.first + v.width - CW_WIDTH,
                             waves[i].first, waves[i].width, both[sine]);
                v2 q = wave_products(v, row, v.width);
                out[i][j][2 * sine] = w[j][0] * q[0] - w[j][1] * q[1];
                out[i][j][2 * sine + 1] = w[j][0] * q[1] + w[j][1] * q[0];
            }
    }
}

/* A phase is drawn before the fainter sources', which will shift it. So its posterior is widened by
 * that shift, as the overlaps at node d show it. Returns the tension. */
static double widen_phases(const scratch *s, party *group, int d, overlap_table table)
{
    double tension = 0;
    for (int i = 0; i < group->count; i++) {
        int node = i * group->nodes + d;
        double squares = 0;
        for (int j = i + 1; j < group->count; j++)
            for (int t = 0; t < 4 && group->paired[i][j]; t++) squares += table[i][j][t] * table[i][j][t] / 2;
        double own = squares / (1 + sqrt(s->a[0][node] * s->a[0][node] + s->a[1][node] * s->a[1][node]));
        group->tied[i] = sqrt(squares), group->power[i] = 1 / (1 + own), tension += own;
    }
    return tension;
}

/* In each lane, the phase at the quantile u of e^{power (Re(a e^{i phi}) + Re(b e^{2 i phi}))}, on a
 * grid with this offset. Returns ln of the untempered function over its density there. */
INLINE vd draw_phase(const vd *a, const vd *b, double power, double tied, double offset, vd u, vd *phase,
                     vd *cosine, vd *sine)
{
    vd sums[MOST_CIRCLE], top = splat(-INFINITY), sum = {0}, below = {0};
    double sharpness = lane_max(vsqrt(a[0] * a[0] + a[1] * a[1]) + 4 * vsqrt(b[0] * b[0] + b[1] * b[1]));
    int n = (int)smaller(LEAST_CIRCLE + CIRCLE_DETAIL * sqrt(sharpness + tied), MOST_CIRCLE);
    vd x, y;
    vsincos(pick((vl)(lane_index() > 0), splat(1), splat(offset)) * (2 * M_PI / n), &y, &x);
    double c = x[0], d = y[0];
#define EXPONENT(c, d) (a[0] * (c) - a[1] * (d) + b[0] * ((c) * (c) - (d) * (d)) - b[1] * (2 * (c) * (d)))
    for (int k = 0; k < n; k++) {
        top = vmax(top, sums[k] = power * EXPONENT(c, d));
        double next = c * x[1] - d * y[1];
        d = c * y[1] + d * x[1], c = next;
    }
    for (int k = 0; k < n; k++) sums[k] = sum += vexp(sums[k] - top);
    for (int k = 0; k < n - 1; k++) below += pick((vl)(sums[k] < u * sum), splat(1), splat(0));
    vsincos(*phase = (below + offset) * (2 * M_PI / n), sine, cosine);
    return top + vlog(sum * (1.0 / n)) + (1 - power) * EXPONENT(*cosine, *sine);
#undef EXPONENT
}

/* Gives each particle its phases, and adds their weights to its own. */
static void draw_phases(const scratch *s, const cw_array *array, const cw_pulsar *pulsar,
                        const party *group, int known, overlap_table table, const double *zeros,
                        uint64_t *state, particle_list *list)
{
    double shifts[CW_MOST_SOURCES], offsets[CW_MOST_SOURCES];
    for (int j = 0; j < group->count; j++) shifts[j] = next_uniform(state), offsets[j] = next_uniform(state);
    for (int m = 0; m < list->count; m += LANES) {
        vd q[CW_MOST_SOURCES][CW_MOST_SOURCES][4], cosine[CW_MOST_SOURCES], sine[CW_MOST_SOURCES];
        for (int lane = 0; lane < LANES; lane++) {
            int d = list->node[m + lane], changed = d != known;
            if (changed) overlaps_at(s, array, pulsar, group, known = d, zeros, table);
            for (int i = 0; i < group->count && (changed || !lane); i++)
                for (int j = i + 1; j < group->count; j++)
                    for (int t = 0; t < 4 && group->paired[i][j]; t++) {
                        vd value = splat(table[i][j][t]);
                        q[i][j][t] = lane ? pick((vl)(lane_index() >= lane), value, q[i][j][t]) : value;
                    }
        }
        vd weight = load(list->weight + m);
        for (int j = 0; j < group->count; j++) {
            const int *nodes = list->node + m, first = j * group->nodes;
            vd a[2], b[2], phase, u = shifts[j] + (lane_index() + m) * LATTICE_STEPS[j];
            for (int t = 0; t < 2; t++) {
                a[t] = gather(s->a[t] + first, nodes), b[t] = gather(s->b[t] + first, nodes);
                for (int i = 0; i < j; i++)
                    if (group->paired[i][j]) a[t] += cosine[i] * q[i][j][t] + sine[i] * q[i][j][2 + t];
            }
            weight += gather(s->c0 + first, nodes) +
                      draw_phase(a, b, group->power[j], group->tied[j], offsets[j], u - vround(u - 0.5),
                                 &phase, cosine + j, sine + j);
            store(list->phase[j] + m, phase);
        }
        store(list->weight + m, weight);
    }
}

/* ln of the party's factor in Lambda. With `draws`, the list then holds at least so many particles,
 * with the running sums of their weights. */
static double integrate_party(scratch *s, const cw_array *array, const cw_pulsar *pulsar, party *group,
                              double negligible, int draws, const double *zeros, uint64_t *state,
                              particle_list *list)
{
    int n = group->nodes, best = 0, pairs = 0;
    for (int i = 0; i < group->count; i++)
        for (int j = i + 1; j < group->count; j++) {
            double most = group->snr[i] * group->snr[j];
            pairs += group->paired[i][j] = most * (group->pull[i] * group->pull[j] + most / 4) > negligible;
        }
    /* ln Lambda at each distance without the overlaps, which guides the particles. */
    double *guide = s->value, *sums = s->shape;
    guide[0] = 0;
    if (n > 1 || !pairs) remove_phase(s, group->count * n, CW_PHASE_AUTO);
    for (int d = 0; d < n && (n > 1 || !pairs); d++) {
        for (int j = 1; j < group->count; j++) guide[d] += guide[j * n + d];
        best = guide[d] > guide[best] ? d : best;
    }
    pad(guide, n, 0);
    if (!pairs && !draws) {
        double top = accumulate(guide, n);
        return top + log(guide[n - 1] / n);
    }

    overlap_table table;
    overlaps_at(s, array, pulsar, group, best, zeros, table);
    double tension = widen_phases(s, group, best, table), power = 1 / (1 + tension);
    double wanted = larger(LEAST_PARTICLES, draws) + group->detail * (PARTICLES_PER_TENSION + smaller(n, 32)) * sqrt(tension);
    list->count = (int)smaller(wanted, MOST_PARTICLES) / CW_MOST_LANES * CW_MOST_LANES;
    for (int d = 0; d < n; d += LANES) store(sums + d, power * load(guide + d));
    double mean = accumulate(sums, n), shift = next_uniform(state);
    mean += log(sums[n - 1] / n);
    for (int m = 0; m < list->count; m++) {
        list->node[m] = reaching(sums, n, (m + shift) / list->count);
        list->weight[m] = mean - power * guide[list->node[m]];
    }
    draw_phases(s, array, pulsar, group, best, table, zeros, state, list);
    pad(list->weight, list->count, 0);
    double top = accumulate(list->weight, list->count);
    return top + log(list->weight[list->count - 1] / list->count);
}

/* Takes the job's draws from the particles. A source outside the party keeps its phase's prior. */
static void write_draws(const scratch *s, const cw_array *array, const cw_several *job,
                        const party *group, const particle_list *list, const double *kpc, int first,
                        size_t pair, uint64_t *state)
{
    double shift = next_uniform(state);
    for (int t = 0; t < job->draws; t++) {
        double *phases = job->phases + (pair * job->draws + t) * job->count, u = (t + shift) / job->draws;
        int m = group->count ? reaching(list->weight, list->count, u) : 0, d = group->count ? list->node[m] : t;
        job->kpc[pair * job->draws + t] = group->count ? node_distance(kpc, job->available, d, group->offset, group->nodes)
                                                       : quantile_of(kpc, job->available, d, shift, job->draws);
        for (int j = 0; j < job->count; j++) phases[j] = 2 * M_PI * next_uniform(state);
        for (int j = 0; j < group->count; j++)
            phases[group->source[j] - first] = list->phase[j][m] - phase_gained(s, array, j * group->nodes + d);
    }
}

/* One row's sources start at `first`. Returns their ln Lambda in pulsar p. */
static double several_in_pulsar(scratch *s, const cw_array *array, const cw_several *job, int p,
                                int first, uint64_t *state)
{
    const cw_pulsar *pulsar = array->pulsars + p;
    const double *kpc = job->distances + (size_t)p * job->available;
    double negligible = NEGLIGIBLE_PART * job->tolerance, snr[CW_MOST_SOURCES], outside = 0;
    double rest = sqrt(2 * pulsar->loudest); /* a bound on the SNR of what a term can meet */
    for (int j = 0; j < job->count; j++) {
        rest += snr[j] = sqrt(larger(s->bound[first + j], 0));
        outside += s->outside[first + j];
    }
    party group = {.offset = next_uniform(state), .detail = job->tolerance > ROUGH_FROM ? ROUGH_DETAIL : 1};
    int seen[CW_MOST_SOURCES], count = 0;
    for (int j = 0; j < job->count && !outside; j++) {
        if (!(snr[j] * rest > negligible)) continue;
        seen[count++] = first + j;
        double own = snr[j] * eighth_root(splat(1 + s->rate[first + j] * kpc[job->available / 2]))[0];
        if (job->term == CW_TERM_NONE || !(own * own * (2 + rest * rest) / 4 > negligible)) continue;
        int at = group.count++;
        for (; at && group.snr[at - 1] < own; at--)
            group.snr[at] = group.snr[at - 1], group.source[at] = group.source[at - 1];
        group.snr[at] = own, group.source[at] = first + j;
    }
    for (int j = 0; j < group.count; j++) group.pull[j] = smaller(group.snr[j] * rest / 2, 1);

    double *zeros = job->work, *left = zeros + 2 * array->size;
    double value = remove_earth_terms(s, array, pulsar, seen, count, kpc[job->available - 1], left);
    particle_list list;
    if (group.count) {
        cw_pulsar quiet = *pulsar;
        quiet.data = left;
        party_nodes(s, array, &quiet, &group, kpc, job->available);
        value += integrate_party(s, array, pulsar, &group, negligible, job->draws, zeros, state, &list);
    }
    size_t pair = (size_t)(first / job->count) * array->count + p;
    if (job->draws) write_draws(s, array, job, &group, &list, kpc, first, pair, state);
    return outside ? CW_OUTSIDE * outside : value;
}

/* For n rows, which hold at most CW_CHUNK sources together. `order` counts from 0. */
static void several(const cw_array *array, const cw_several *job, scratch *s, const ptrdiff_t *order, int n)
{
    uint64_t state = job->seed;
    s->row = order, s->accuracy = job->tolerance / 10;
    prepare_sources(s, array, job->sources, job->columns, n * job->count, job->fits, job->tolerance);
    s->subtracted = 1;
    for (int p = 0; p < array->count; p++) {
        earth_term(s, array, array->pulsars + p, n * job->count, 0);
        for (int i = 0; i < n; i++)
            job->each[(size_t)i * array->count + p] = several_in_pulsar(s, array, job, p, i * job->count, &state);
    }
}

#endif

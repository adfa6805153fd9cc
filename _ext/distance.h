/* Averages Lambda over a pulsar's distance prior, by the cheapest rule whose error
 * estimate meets the tolerance. Two numbers bound the integrand beforehand: `swing`,
 * how far ln Lambda can move at all, and `pace`, the fraction by which the pulsar
 * term's waveform changes for one standard deviation of distance.
 *
 *     swing negligible             no node: the Earth term alone
 *     swing x pace^2 negligible    1 node
 *     nearly linear                3 nodes, the prior's own Gauss rule
 *     otherwise                    a scan (scan.h)
 *
 * An eccentric source's scan has hundreds of costly nodes. So a job that brings the prior's quantiles
 * takes a few of those in its place (quantiles.h). */
#ifndef CW_DISTANCE_H
#define CW_DISTANCE_H

#include "quantiles.h"
#include "scan.h"

enum { NO_NODE, ONE_NODE, PROBES, GAUSS_RULE, STRAIGHT_TO_SCAN }; /* 0 to 3 are node counts */

/* The quantiles that replace source k's scan, or 0 if it keeps that. */
INLINE int distances_drawn(const scratch *s, const cw_array *array, const cw_pulsar *pulsar,
                           const cw_job *job, int k, double chi)
{
    if (!job->available || s->eccentric->sources[k].square < MANY_LINES_FROM * MANY_LINES_FROM) return 0;
    const double *kpc = job->distances + (pulsar - array->pulsars) * job->available;
    double wanted = distances_wanted(s, array, pulsar, k, kpc, job->available);
    double count = 1 + distances_enough(pulsar, chi * chi * s->bound[k], wanted, job->tolerance);
    return count < job->available / 4 ? (int)count : 0;
}

/* ln of the mean of Lambda over so many of them. Their offset is a hash of the source's parameters,
 * so it is random for any integral over those, and the same in every call. */
static double over_quantiles(scratch *s, const cw_array *array, const cw_pulsar *pulsar,
                             const cw_job *job, int k, int count)
{
    uint64_t state = pulsar - array->pulsars, bits;
    const double *kpc = job->distances + state * job->available;
    double offset = 0, sum = 0;
    for (int j = 0; j < job->columns; j++) {
        memcpy(&bits, job->sources + job->columns * s->row[k] + j, sizeof bits);
        state = (state + (uint64_t)(offset * 0x1p53)) ^ bits, offset = next_uniform(&state);
    }
    for (int j = 0; j < count; j++)
        s->source[j] = k, s->chi[j] = s->rate[k] * node_distance(kpc, job->available, j, offset, count);
    take_roots(s, count), node_values(s, array, pulsar, count, job->phase);
    weigh_nodes(s->value, offset, count);
    double top = s->value[0];
    for (int j = 1; j < count; j++) top = larger(top, s->value[j]);
    for (int j = 0; j < count; j++) sum += exp(s->value[j] - top);
    return top + log(sum / count);
}

static void marginalise(scratch *s, const cw_array *array, const cw_pulsar *pulsar,
                        const cw_job *job, int n)
{
    const cw_prior *prior = &pulsar->prior;
    double chi[3][SOURCES], swing[SOURCES], spread[SOURCES], rule[SOURCES];
    /* The error estimates are made for a Gaussian in distance; a parallax gets a margin. */
    double tolerance = job->tolerance * (prior->inverse ? 0.2 : 1);

    for (int i = 0; i < n; i += LANES) {
        vd c[3];
        for (int j = 0; j < 3; j++) c[j] = eighth_root(1 + load(s->rate + i) * prior->node[j]);
        vd inverse = vrecip(c[0] * c[2]), dw = (c[2] - c[0]) * inverse * (0.5 / 1.7320508);
        vd w = c[2] * inverse, noise = vsqrt(2 * pulsar->loudest * load(s->gain + i));
        /* The pulsar term's phase drifts at the ends of the span. Its amplitude, once the
         * timing model is fitted, goes at most as a power of the frequency. */
        vd drift = 3 * M_PI * array->step * pulsar->span * load(s->fast + i) * w * w;
        vd pace = dw * (drift + 9 * c[1]), pace2 = pace * pace;
        vd snr = c[2] * vsqrt(load(s->bound + i));
        vd rest = noise + vsqrt(load(s->power + i));
        vd size = snr * (snr / 2 + rest * vmin(snr * rest / 4, splat(1)));

        vd cut = size * vmin(pace, splat(1)) * prior->edge;
        vd one = size * vmin(pace2, splat(1)) + size * size * pace2 + (prior->inverse ? 1. : 0.) * cut;
        vd three = size * pace2 * pace2 * (pace2 + 0.1) + (prior->inverse ? cut : cut * pace);
        vl single = (vl)(one < 2 * tolerance) | (vl)(dw < 1e-13);
        vl linear = (vl)(vmin(three, size) < 4 * tolerance * (1 + size / 30)) &
                    ((vl)(size < 5) | (vl)(size * pace2 < 4));
        vd chosen = pick((vl)(size > 4), splat(PROBES), splat(STRAIGHT_TO_SCAN));
        chosen = pick(single, splat(ONE_NODE), pick(linear, splat(GAUSS_RULE), chosen));
        store(rule + i, pick((vl)(size < 0.01 * tolerance) | (vl)(load(s->hopeless + i) > 0),
                             splat(NO_NODE), chosen));
        store(swing + i, size), store(spread + i, dw);

        /* For one node, the mean of chi serves as well as chi at the mean. The two probes,
         * at the centre and the near end, bound the range of a scan. */
        vd mean = prior->weight[0] * c[0] + prior->weight[1] * c[1] + prior->weight[2] * c[2];
        vd first = prior->inverse ? c[0] : pick(linear, c[0], splat(1));
        store(chi[0] + i, pick(single, mean, first));
        store(chi[1] + i, c[1]), store(chi[2] + i, c[2]);
    }
    int count = 0, drawn[SOURCES];
    for (int i = 0; i < n; i++) {
        drawn[i] = rule[i] > ONE_NODE ? distances_drawn(s, array, pulsar, job, i, chi[1][i]) : 0;
        if (drawn[i] && (rule[i] == PROBES || drawn[i] < GAUSS_RULE)) rule[i] = STRAIGHT_TO_SCAN;
        for (int j = 0; j < 3; j++) s->source[count + j] = i, s->chi[count + j] = chi[j][i];
        count += (int)rule[i] & 3;
    }
    node_values(s, array, pulsar, count, job->phase);

    double(*value)[SOURCES] = chi;
    pad(s->value, count, 0), pad(s->value, count + 1, 0);
    for (int i = 0, at = 0; i < n; at += (int)rule[i++] & 3)
        for (int j = 0; j < 3; j++) value[j][i] = s->value[at + j];

    double sigmas = larger(prior->centre / prior->sigma - prior->flat, 0);
    double origin = prior->inverse ? 1.5 : 0.5 * sigmas * sigmas;
    double *headroom = value[0];
    for (int i = 0; i < n; i += LANES) {
        vd chosen = load(rule + i), first = load(value[0] + i), middle = load(value[1] + i);
        vd below = first - middle, above = load(value[2] + i) - middle;
        vd slope = (above - below) * (1 / 3.4641), bend = vabs(above + below) * (1. / 3);
        vd s2 = slope * slope, limit = splat(5);
        vd error = s2 * s2 * s2 * 0.01 + bend * (s2 * s2 / 8 + bend * (s2 + bend) / 2);
        vl gauss = (vl)(chosen == GAUSS_RULE), probes = (vl)(chosen == PROBES);
        vl good = gauss & (vl)(error < tolerance * (1 + vmax(-middle, splat(0)))) &
                  (vl)(s2 < 1) & (vl)(bend < 0.2);
        vd sum = prior->weight[0] * vexp(vmin(below, limit)) + prior->weight[1] +
                 prior->weight[2] * vexp(vmin(above, limit));
        vd simple = pick((vl)(chosen == NO_NODE), load(s->earth + i), first);
        store(s->result + i, pick(good, middle + vlog(sum), simple));
        vd known = pick(probes, vmax(middle, first - origin), middle), room = load(swing + i);
        /* ln Lambda with both terms fitted to the noise. */
        vd ceiling = 2 * pulsar->loudest * load(s->gain + i) + 3;
        /* A template whose norm exceeds this lies NEGLIGIBLE below what is known. */
        vd norm = vsqrt(2 * ceiling) + vsqrt(2 * (ceiling + NEGLIGIBLE - vmin(known, splat(0))));
        store(value[1] + i, pick(probes | gauss, norm, splat(1e100)));
        if (job->tolerance > ROUGH_FROM) {
            /* What the far tails of the prior are expected to give, not the most that they could. */
            vd line = excess(pulsar) + (load(s->gain + i) - 1) * larger(pulsar->loudest - 2 * USUAL_FP, 0);
            ceiling = vmin(ceiling, vmax(load(s->earth + i), splat(0)) + line);
        }
        room = vmax(pick(gauss | probes, vmin(room, ceiling - known), room), splat(0));
        store(headroom + i, pick(good | (vl)(chosen <= ONE_NODE), splat(-1), room));
    }

    scan_list scans;
    scans.count = 0;
    for (int i = 0; i < n; i++) {
        int k = scans.count;
        scans.source[k] = i, scans.swing[k] = swing[i], scans.spread[k] = spread[i];
        scans.headroom[k] = headroom[i], scans.norm[k] = value[1][i];
        scans.count += headroom[i] >= 0 && !drawn[i];
        if (headroom[i] >= 0 && drawn[i]) s->result[i] = over_quantiles(s, array, pulsar, job, i, drawn[i]);
    }
    integrals f = {.s = s, .array = array, .pulsar = pulsar, .rule = job->phase, .tolerance = tolerance};
    plan_scans(&scans, &f);
    for (int first = 0; first < scans.count;) first = scan_group(&scans, first, &f);
}

#endif

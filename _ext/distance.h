/* Averages Lambda over a pulsar's distance prior, by the cheapest rule whose error
 * estimate meets the tolerance. Two numbers bound the integrand beforehand: `swing`,
 * how far ln Lambda can move at all, and `pace`, the fraction by which the pulsar
 * term's waveform changes for one standard deviation of distance.
 *
 *     swing x pace^2 negligible    1 node
 *     nearly linear                3 nodes, the prior's own Gauss rule
 *     smooth                       the trapezoid rule in w = 1 / chi, 9 nodes or more
 *     peaked                       adaptive panels (panels.h) */
#ifndef CW_DISTANCE_H
#define CW_DISTANCE_H

#include "panels.h"

/* The trapezoid rule on `value`, normalised by the same rule on the prior alone.
 * Returns whether it can be trusted, and in `reached` the integrand's highest node. */
static int trapezoid(const integrand *f, int nodes, double low, double step, double resolution,
                     double *result, double *reached)
{
    scratch *s = f->s;
    const cw_prior *prior = &f->pulsar->prior;
    double *shape = s->packed[0], *jacobian = s->packed[1], *mass = s->packed[2], *y = s->value;
    for (int i = 0; i < nodes; i++) shape[i] = smaller(low + i * step, 1);
    pad(shape, nodes, low), pad(y, nodes, -INFINITY);
    vd best = splat(-INFINITY), sum = {0}, norm = {0};
    for (int i = 0; i < nodes; i += LANES) {
        vd j, h = prior_shape(prior, f->rate, load(shape + i), &j);
        store(shape + i, h), store(jacobian + i, j);
        best = vmax(best, h + load(y + i));
    }
    *reached = lane_max(best);
    if (resolution > 1.2) return 0;
    jacobian[0] /= 2, jacobian[nodes - 1] /= 2;
    pad(jacobian, nodes, 0);
    for (int i = 0; i < nodes; i += LANES) {
        vd m = load(jacobian + i) * vexp(load(shape + i) + load(y + i) - *reached);
        vd bare = load(jacobian + i) * vexp(load(shape + i));
        store(mass + i, m), store(shape + i, bare);
        sum += m, norm += bare;
    }
    double total = lane_sum(sum), bare = lane_sum(norm);
    *result = *reached + log(total / bare);
    /* The rule converges exponentially while the integrand is broad beside the step. It
     * converges slowly at an end that carries weight, and at a flat prior's corners. */
    double error = 0.3 * (fabs(mass[0] / total - shape[0] / bare) +
                          fabs(mass[nodes - 1] / total - shape[nodes - 1] / bare));
    for (int i = 1; i < nodes - 1; i++) {
        double bend = fabs(y[i - 1] - 2 * y[i] + y[i + 1]);
        double weight = larger(mass[i], larger(mass[i - 1], mass[i + 1])) / total;
        double local = bend * (3e-4 + bend * bend * (4e-4 + bend * bend * 4e-4));
        error += weight * (local + (prior->flat > 0 ? 2e-3 * (bend + fabs(y[i + 1] - y[i])) : 0));
    }
    return error < f->tolerance * (1 + larger(-*result, 0));
}

/* `headroom` bounds how far ln Lambda can rise above the best node known; `spread` is
 * the change in w for one standard deviation. */
static double scan(const integrand *f, double swing, double headroom, double spread)
{
    const cw_prior *prior = &f->pulsar->prior;
    scratch *s = f->s;
    double depth = larger(headroom + log(smaller(swing, 1) / f->tolerance), 4.5);
    double reach = (prior->flat + sqrt(2 * depth)) * prior->sigma;
    double near = w_at(f, prior->centre - reach), far = w_at(f, prior->centre + reach);
    double low = smaller(near, far), high = larger(near, far);
    low = larger(low, 0.05 * high); /* a parallax may reach zero; fp is then 1e-4 of its start */

    double bins = 3 * s->y[f->source] * f->array->step * high * high * (high - low) * f->pulsar->span;
    double steps = bins * (swing < 1 ? 1.6 : swing < 200 ? 2.4 : 3.2);
    double prior_steps = (high - low) / spread * (prior->flat > 0 ? 3 : 1);
    int peaked = swing > 200 && prior_steps > 2 * steps;
    if (!peaked) steps = larger(steps, smaller(prior_steps, 48));
    int count = (int)smaller(larger(ceil(steps / 4), 1), s->capacity / 4 - 64);

    int nodes = 4 * count + 1;
    double step = (high - low) / (nodes - 1), result, reached;
    for (int i = 0; i < nodes; i++) s->chi[i] = 1 / smaller(low + i * step, 1);
    evaluate_nodes(f, nodes);
    if (trapezoid(f, nodes, low, step, prior_steps / (nodes - 1), &result, &reached)) return result;
    return integrate_panels(f, count, low, step, reached);
}

static void marginalise(scratch *s, const cw_array *array, const cw_pulsar *pulsar,
                        const cw_job *job, int n)
{
    const cw_prior *prior = &pulsar->prior;
    double chi[3][SOURCES], swing[SOURCES], pace[SOURCES], spread[SOURCES], value[3 * CW_CHUNK];
    double tolerance = job->tolerance, noise = sqrt(2 * pulsar->loudest);

    for (int i = 0; i < n; i++) swing[i] = pulsar->envelope[s->cell[i]];
    pad(swing, n, 0);
    for (int i = 0; i < n; i += LANES) {
        vd c[3];
        for (int j = 0; j < 3; j++) {
            c[j] = vsqrt(vsqrt(vsqrt(1 + load(s->rate + i) * prior->node[j])));
            store(chi[j] + i, c[j]);
        }
        vd inverse = 1 / (c[0] * c[2]), dw = (c[2] - c[0]) * inverse * (0.5 / 1.7320508);
        vd w = c[2] * inverse, zr = load(s->z[0] + i), zi = load(s->z[1] + i);
        /* The pulsar term's phase drifts at the ends of the span. Its amplitude, once the
         * timing model is fitted, goes at most as a power of the frequency. */
        vd drift = 3 * M_PI * array->step * pulsar->span * load(s->y + i) * w * w;
        store(pace + i, dw * (drift + 9 * c[1]));
        store(spread + i, dw);
        vd snr = c[2] * vsqrt((zr * zr + zi * zi) * load(swing + i));
        vd rest = noise + vsqrt(vabs(load(s->power + i)));
        store(swing + i, snr * (snr / 2 + rest * vmin(snr * rest / 4, splat(1))));
    }

    int count = 0, nodes[CW_CHUNK];
    for (int i = 0; i < n; i++) {
        double w = swing[i], e = pace[i], cut = w * smaller(e, 1) * prior->edge;
        double one = w * smaller(e * e, 1) + w * w * e * e + (prior->inverse ? cut : 0);
        double three = w * e * e * e * e * (e * e + 0.1) + cut * (prior->inverse ? 1 : e);
        if (one < 2 * tolerance || spread[i] < 1e-13) {
            nodes[i] = 1;
            s->source[count] = i; /* the mean of chi serves as well as chi at the mean */
            s->chi[count++] = prior->weight[0] * chi[0][i] + prior->weight[1] * chi[1][i] +
                              prior->weight[2] * chi[2][i];
        } else if (smaller(three, w) < 4 * tolerance * (1 + w / 30) && (w < 5 || w * e * e < 4)) {
            nodes[i] = 3;
            for (int j = 0; j < 3; j++) s->source[count] = i, s->chi[count++] = chi[j][i];
        } else if (w > 4) { /* two probes, to bound the range of the scan */
            nodes[i] = 2;
            s->source[count] = i, s->chi[count++] = chi[1][i];
            s->source[count] = i, s->chi[count++] = prior->inverse ? chi[0][i] : 1;
        } else {
            nodes[i] = 0;
        }
    }
    evolving_coefficients(s, array, pulsar, count);
    remove_phase(s, count, job->phase);
    memcpy(value, s->value, count * sizeof *value);

    double origin = prior->inverse ? 1.5 : 0.5 * pow(prior->centre / prior->sigma - prior->flat, 2);
    double ceiling = 2 * pulsar->loudest + 3; /* ln Lambda with both terms fitted to the noise */
    double sum[SOURCES];
    const double *v = value;
    for (int i = 0; i < n; v += nodes[i++]) {
        sum[i] = 1;
        double headroom = swing[i];
        if (nodes[i] == 1) {
            s->result[i] = v[0];
            continue;
        }
        if (nodes[i] == 3) {
            double below = v[0] - v[1], above = v[2] - v[1];
            double slope = (above - below) / 3.4641, bend = fabs(above + below) / 3;
            double s2 = slope * slope;
            double error = s2 * s2 * s2 / 100 + bend * (s2 * s2 / 8 + bend * (s2 + bend) / 2);
            if (error < tolerance * (1 + larger(-v[1], 0)) && s2 < 1 && bend < 0.2) {
                vd up = {below, above};
                up = vexp(up);
                s->result[i] = v[1];
                sum[i] = prior->weight[0] * up[0] + prior->weight[1] + prior->weight[2] * up[1];
                continue;
            }
            headroom = smaller(headroom, ceiling - v[1]);
        } else if (nodes[i] == 2) {
            headroom = smaller(headroom, ceiling - larger(v[0], v[1] - origin));
        }
        integrand f = {s, array, pulsar, i, job->phase, s->rate[i], tolerance};
        s->result[i] = scan(&f, swing[i], larger(headroom, 0), spread[i]);
    }
    pad(sum, n, 1), pad(s->result, n, 0);
    for (int i = 0; i < n; i += LANES) store(s->result + i, load(s->result + i) + vlog(load(sum + i)));
}

#endif

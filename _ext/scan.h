/* The distance integrals that three nodes cannot do. Each starts with even steps in
 * w = 1 / chi, a few to a frequency bin, over the range that could matter. The trapezoid
 * rule finishes the smooth ones, and the rest go on as panels. */
#ifndef CW_SCAN_H
#define CW_SCAN_H

#include "panels.h"

#define ROUGH_FROM 1e-2 /* a tolerance that only samplers ask for */
/* Near a distance of zero, an eccentric binary's pulsar term has hundreds of lines that all chirp. So
 * its scan ends at so many sigmas, and at this share of the catalogue distance. That leaves out at
 * most 0.3% of the prior, or 1.5% for a rough tolerance, which takes the second of each pair. */
static const double ORBIT_SIGMAS[2] = {4.5, 3.5}, ORBIT_NEAREST[2] = {0.01, 0.05};
#define MANY_LINES_FROM 0.05 /* in eccentricity; a rounder orbit keeps the whole scan */

/* The sources that need a scan. `swing` bounds how far ln Lambda can move, `headroom` how far
 * it can rise above the best node known, and `norm` the templates that could matter. `spread`
 * is w's change for one sigma of the prior. */
typedef struct {
    int count, source[SOURCES];
    double swing[SOURCES], headroom[SOURCES], norm[SOURCES], spread[SOURCES];
    double low[SOURCES], step[SOURCES], panels[SOURCES], resolution[SOURCES], mode[SOURCES];
} scan_list;

static void plan_scans(scan_list *list, const integrals *f)
{
    const scratch *s = f->s;
    const cw_prior *prior = &f->pulsar->prior;
    int n = list->count;
    /* The trapezoid rule makes up for the tails left out, but a parallax often needs panels. */
    vd least = splat(prior->inverse ? 10 : 4.5);
    /* Steps for each sigma. Corners need more, and so does the steep near side of a parallax. */
    double detail = prior->flat > 0 ? 3 : 1 + 8 * prior->inverse * prior->sigma / prior->centre;
    padi(list->source, n), pad(list->swing, n, 1), pad(list->headroom, n, 0);
    pad(list->spread, n, 1), pad(list->norm, n, 1);
    for (int i = 0; i < n; i += LANES) {
        vd swing = load(list->swing + i), rate = gather(s->rate, list->source + i);
        vd depth = load(list->headroom + i) + vlog(vmin(swing, splat(1)) / f->tolerance + 1e-9);
        vd reach = (prior->flat + vsqrt(2 * vmax(depth, least))) * prior->sigma;
        int rough = f->tolerance > ROUGH_FROM / 5; /* a parallax's is five times smaller */
        vd nearest = splat(-INFINITY);
        for (int lane = 0; s->eccentric && lane < LANES; lane++) {
            if (s->eccentric->sources[list->source[i + lane]].square < MANY_LINES_FROM * MANY_LINES_FROM) continue;
            reach[lane] = smaller(reach[lane], (prior->flat + ORBIT_SIGMAS[rough]) * prior->sigma);
            if (!prior->inverse) nearest[lane] = ORBIT_NEAREST[rough] * prior->centre;
        }
        vd near = w_at(prior, rate, vmax(prior->centre - reach, nearest));
        vd far = w_at(prior, rate, prior->centre + reach), high = vmin(vmax(near, far), splat(1));
        /* A parallax may reach zero; at this cut fp is 1e-4 of its start. */
        vd low = vmax(vmin(near, far), 0.05 * high), y = gather(s->y, list->source + i), left;

        /* A source far louder than the data survives only where its two terms cancel. */
        for (int lane = 0; lane < LANES; lane++) {
            int k = list->source[i + lane];
            left[lane] = s->power[k] * f->pulsar->contrast[s->cell[k]] / smaller(s->gain[k], 3);
            if (is_subtracted(s, k)) left[lane] = 0; /* two different harmonics may cancel */
        }
        vd gap = load(list->norm + i) * vrecip(vsqrt(vmax(left, splat(1e-100))));
        vd drop = vmin(2 * gap * vrecip(y), splat(1)), edge = 1 - drop * (1 + 2 * drop) * (1. / 3);
        vl narrowed = (vl)(gap < 1) & (vl)(edge > low) & (vl)(edge < high);
        low = pick(narrowed, edge, low);

        vd width = high - low;
        vd bins = 3 * f->array->step * f->pulsar->span * gather(s->fast, list->source + i) * high * high * width;
        vl loud = (vl)(swing > 200);
        vd steps = bins * pick((vl)(swing < 1), splat(1.6), pick(loud, splat(3.2), splat(2.4)));
        vd prior_steps = width * vrecip(load(list->spread + i)) * detail;
        vl peaked = loud & (vl)(prior_steps > 2 * steps);
        steps = pick(peaked, steps, vmax(steps, vmin(prior_steps, splat(48))));
        vd panels = vround(vmin(vmax(steps / 4 + 0.5, splat(1)), splat(s->longest)));
        vd inverse = vrecip(4 * panels);
        store(list->low + i, low), store(list->step + i, width * inverse);
        store(list->panels + i, panels);
        store(list->resolution + i, pick(narrowed, splat(2), prior_steps * inverse));
        store(list->mode + i, w_at(prior, rate, splat(prior->centre)));
    }
}

/* The trapezoid rule on y = ln Lambda, normalised by the same rule on the prior alone.
 * Returns whether it can be trusted. `reached` is the highest of y + shape. */
static int trapezoid(const integrals *f, int nodes, const double *y, const double *shape,
                     const double *jacobian, double reached, double *result)
{
    double *mass = f->s->p + 1, *bare = f->s->q, flat = f->pulsar->prior.flat > 0 ? 2e-3 : 0;
    vd sum = {0}, norm = {0}, doubt = {0};
    for (int i = 0; i < nodes; i += LANES) {
        vd index = lane_index() + (double)i, j = load(jacobian + i);
        vl inside = (vl)(index < nodes), end = (vl)(index == 0) | (vl)(index == nodes - 1);
        j = pick(end, j / 2, j);
        vd m = pick(inside, j * vexp(vmin(load(shape + i) + load(y + i) - reached, splat(0))), splat(0));
        vd b = pick(inside, j * vexp(load(shape + i)), splat(0));
        store(mass + i, m), store(bare + i, b);
        sum += m, norm += b;
    }
    pad(mass, nodes, 0), pad(mass, nodes + 1, 0);
    /* The rule converges exponentially while the integrand is broad beside the step. It
     * converges slowly at an end that carries weight, and at a flat prior's corners. */
    for (int i = 1; i < nodes - 1; i += LANES) {
        vd next = load(y + i + 1), here = load(y + i), bend = vabs(load(y + i - 1) - 2 * here + next);
        vd weight = vmax(load(mass + i), vmax(load(mass + i - 1), load(mass + i + 1)));
        vd local = bend * (3e-4 + bend * bend * (4e-4 + bend * bend * 4e-4)) +
                   flat * (bend + vabs(next - here));
        doubt += pick((vl)(lane_index() + (double)i < nodes - 1), weight * local, splat(0));
    }
    v2 total = sum_pair(sum, norm), inverse = 1 / total;
    double error = sum_pair(doubt, doubt)[0] * inverse[0];
    for (int i = 0; i < nodes; i += nodes - 1)
        error += 0.3 * fabs(mass[i] * inverse[0] - bare[i] * inverse[1]);
    *result = reached + vlog(splat(total[0] * inverse[1]))[0];
    return error < f->tolerance * (1 + larger(-*result, 0));
}

/* Integrates scans from `first` on, as many as make a group, and returns the next. */
static int scan_group(const scan_list *list, int first, integrals *f)
{
    scratch *s = f->s;
    int n = 0, last = first;
    double *w = s->chi;
    for (; last < list->count && last - first < GROUP && n < GROUP_NODES; last++) {
        int nodes = 4 * (int)list->panels[last] + 1;
        for (int i = 0; i < nodes; i += LANES) {
            store(w + n + i, list->low[last] + (lane_index() + (double)i) * list->step[last]);
            for (int lane = 0; lane < LANES; lane++) s->source[n + i + lane] = list->source[last];
        }
        n += nodes;
    }
    evaluate_nodes(f, n);

    const cw_prior prior = f->pulsar->prior;
    double *shape = s->shape, *jacobian = s->jacobian, *y = s->value;
    for (int i = 0; i < n; i += LANES) {
        vd j, kpc = vrecip(vmax(gather(s->rate, s->source + i), splat(1e-100)));
        store(shape + i, prior_shape(&prior, kpc, vrecip(load(s->chi + i)), &j));
        store(jacobian + i, j);
    }
    pad(shape, n, 0), pad(jacobian, n, 0), pad(y, n, 0);
    f->count = s->panels.count = 0;
    for (int k = first; k < last; k++) {
        int nodes = 4 * (int)list->panels[k] + 1, source = list->source[k];
        vd best = splat(-INFINITY);
        for (int i = 0; i < nodes; i += LANES) {
            vl inside = (vl)(lane_index() + (double)i < nodes);
            best = vmax(best, pick(inside, load(shape + i) + load(y + i), best));
        }
        double reached = lane_max(best), step = list->step[k];
        if (list->resolution[k] > 1.2 ||
            !trapezoid(f, nodes, y, shape, jacobian, reached, s->result + source)) {
            int owner = f->count++;
            f->source[owner] = source, f->rate[owner] = s->rate[source];
            f->floor[owner] = s->result[source] = reached - NEGLIGIBLE;
            for (int i = 0; i < nodes - 1; i += 4) {
                double centre = list->low[k] + (i + 2) * step;
                double most = fabs(list->mode[k] - centre) < 2 * step ? 0 : larger(shape[i], shape[i + 4]);
                add_panel(&s->panels, owner, centre, 2 * step, y + i, f->floor[owner] - most);
            }
        }
        y += nodes, shape += nodes, jacobian += nodes;
    }
    refine_panels(f);
    return last;
}

#endif

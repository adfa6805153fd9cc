/* The distance integral where the integrand has sharp peaks. Lambda may vary by
 * e^1000 across a frequency bin, but its logarithm stays smooth. So ln Lambda is
 * interpolated by a quartic on each panel, the exponential of that times the exact
 * prior is integrated without further nodes, and a panel is halved only while its
 * interpolation error could change the total. A halving costs four nodes.
 *
 * The lanes of a vector are different panels, often of different sources.
 * The variable is w = 1 / chi, in which fp = f w^3 and L = (w^-8 - 1) / rate. */
#ifndef CW_PANELS_H
#define CW_PANELS_H

#include "eccentric.h"

static const double LEGENDRE_NODE[16] = {
    -0.989400934992, -0.944575023073, -0.865631202388, -0.755404408355,
    -0.617876244403, -0.458016777657, -0.281603550779, -0.095012509838,
    0.095012509838,  0.281603550779,  0.458016777657,  0.617876244403,
    0.755404408355,  0.865631202388,  0.944575023073,  0.989400934992};
static const double LEGENDRE_WEIGHT[16] = {
    0.027152459412, 0.062253523939, 0.095158511682, 0.124628971256,
    0.149595988817, 0.169156519395, 0.182603415045, 0.189450610455,
    0.189450610455, 0.182603415045, 0.169156519395, 0.149595988817,
    0.124628971256, 0.095158511682, 0.062253523939, 0.027152459412};

#define NEGLIGIBLE 22 /* in ln(Lambda x prior), below an integrand's highest node */

/* The integrals of one pulsar that advance together. */
typedef struct {
    scratch *s;
    const cw_array *array;
    const cw_pulsar *pulsar;
    int rule, count, source[GROUP];
    double tolerance, rate[GROUP], floor[GROUP];
} integrals;

/* The prior's density in w is e^(shape - log_norm) times `jacobian`. `kpc` is 1 / rate. */
INLINE vd prior_shape(const cw_prior *prior, vd kpc, vd w, vd *jacobian)
{
    vd chi = vrecip(w), chi8 = chi * chi;
    chi8 *= chi8;
    chi8 *= chi8;
    vd x = (chi8 - 1) * kpc;
    *jacobian = chi8 * chi * (8 * kpc);
    if (prior->inverse) {
        x = vrecip(vmax(x, splat(1e-30)));
        *jacobian *= x * x;
    }
    vd u = vmax(vabs(x - prior->centre) * (1 / prior->sigma) - prior->flat, splat(0));
    return -0.5 * u * u;
}

INLINE vd w_at(const cw_prior *prior, vd rate, vd x)
{
    vd distance = prior->inverse ? vrecip(vmax(x, splat(1e-30))) : vmax(x, splat(0));
    return vrecip(eighth_root(1 + rate * distance));
}

/* ln Lambda, into `value`, at the n nodes whose w is in `chi`. */
static void evaluate_nodes(const integrals *f, int n)
{
    double *chi = f->s->chi;
    pad(chi, n, 1);
    for (int i = 0; i < n; i += LANES) store(chi + i, vrecip(vmin(load(chi + i), splat(1))));
    node_values(f->s, f->array, f->pulsar, n, f->rule);
}

/* Adds the quartic through five even steps, unless it is sure to stay below `floor`. */
INLINE void add_panel(panel_list *list, int owner, double centre, double half, const double *y,
                      double floor)
{
    double even = (y[4] + y[0]) / 2 - y[2], odd = (y[4] - y[0]) / 2;
    double c4 = (even - 4 * ((y[3] + y[1]) / 2 - y[2])) * (4. / 3);
    double c3 = (odd - (y[3] - y[1])) * (4. / 3), c2 = even - c4;
    /* The last Chebyshev coefficient, with a share of the one before in case it vanishes. */
    double error = fabs(c4) * (1. / 8) + fabs(c3) * (1. / 80);
    double top = larger(larger(larger(y[0], y[1]), larger(y[3], y[4])), y[2]);
    int i = list->count;
    list->owner[i] = owner, list->centre[i] = centre, list->half[i] = half, list->error[i] = error;
    list->c[0][i] = y[2], list->c[1][i] = odd - c3, list->c[2][i] = c2;
    list->c[3][i] = c3, list->c[4][i] = c4;
    list->count += !(top + fabs(c2) / 8 + 16 * error < floor);
}

/* ln of the integral over t in [from, to], where t runs from -1 to 1 across each panel.
 * It closes in on the peak until 16 Gauss-Legendre points resolve it. */
INLINE vd stretch_mass(const integrals *f, int i, vd kpc, vd from, vd to)
{
    const panel_list *list = &f->s->panels;
    const cw_prior prior = f->pulsar->prior;
    vd centre = load(list->centre + i), half = load(list->half + i), c[5];
    vd height[16], jacobian[16], top;
    for (int j = 0; j < 5; j++) c[j] = load(list->c[j] + i);
    for (int zoom = 0;; zoom++) {
        vd middle = (from + to) / 2, reach = (to - from) / 2;
        top = splat(-INFINITY);
        for (int k = 0; k < 16; k++) {
            vd t = middle + reach * LEGENDRE_NODE[k];
            height[k] = prior_shape(&prior, kpc, centre + half * t, jacobian + k) +
                        (c[0] + t * (c[1] + t * (c[2] + t * (c[3] + t * c[4]))));
            top = vmax(top, height[k]);
        }
        vd low = splat(1), high = splat(-1), cut = top - 14;
        for (int k = 0; k < 16; k++) {
            high = pick((vl)(height[k] >= cut), splat(k < 15 ? LEGENDRE_NODE[k + 1] : 1), high);
            low = pick((vl)(height[15 - k] >= cut), splat(k < 15 ? LEGENDRE_NODE[14 - k] : -1), low);
        }
        vl closer = (vl)(high - low < 1.3) & (vl)(reach > 0);
        if (!any(closer) || zoom == 12) break;
        from = pick(closer, middle + reach * low, from);
        to = pick(closer, middle + reach * high, to);
    }
    vd sum = {0};
    for (int k = 0; k < 16; k++) sum += LEGENDRE_WEIGHT[k] * jacobian[k] * vexp(height[k] - top);
    vd log_mass = top + vlog(sum * half * (to - from) / 2 + 1e-300);
    return pick((vl)(to > from), log_mass, splat(-1e300));
}

INLINE vd log_add(vd a, vd b) { return vmax(a, b) + vlog(1 + vexp(-vabs(a - b))); }

/* Where the prior needs a panel cut, by rising w: at the corners of a flat top, and along the
 * power-law tail that a poor parallax has in distance. Returns their number. */
static int prior_cuts(const cw_prior *prior, double *x)
{
    int count = 0;
    if (prior->flat > 0) {
        x[count++] = prior->centre + prior->flat * prior->sigma;
        x[count++] = prior->centre - prior->flat * prior->sigma;
    } else if (prior->inverse && prior->sigma > 0.03 * prior->centre) {
        for (double part = 1. / 16384; part <= 1; part *= 4) x[count++] = part * prior->centre;
        x[count++] = prior->centre + 2 * prior->sigma;
        x[count++] = prior->centre + 6 * prior->sigma;
    }
    return count;
}

static void measure_panels(const integrals *f, int first)
{
    panel_list *list = &f->s->panels;
    const cw_prior *prior = &f->pulsar->prior;
    double cuts[10];
    int n = list->count, count = prior_cuts(prior, cuts);
    padi(list->owner, n), pad(list->centre, n, 0.5), pad(list->half, n, 1e-100);
    for (int j = 0; j < 5; j++) pad(list->c[j], n, 0);
    for (int i = first; i < n; i += LANES) {
        vd rate = gather(f->rate, list->owner + i), kpc = vrecip(rate);
        vd from = splat(-1), mass = splat(-1e300);
        for (int j = 0; j <= count; j++) {
            vd to = splat(1);
            if (j < count) {
                vd w = w_at(prior, rate, splat(cuts[j]));
                to = vmin(vmax((w - load(list->centre + i)) / load(list->half + i), from), to);
            }
            if (!any((vl)(to > from))) continue;
            vd part = stretch_mass(f, i, kpc, from, to);
            mass = count ? log_add(mass, part) : part;
            from = to;
        }
        store(list->log_mass + i, mass - prior->log_norm);
    }
}

/* Each integral's total, and in `share` how far each panel's error could raise it. */
static void sum_panels(const integrals *f, double *total)
{
    panel_list *list = &f->s->panels;
    int n = list->count;
    const int *owner = list->owner;
    double sum[GROUP];
    for (int k = 0; k < GROUP; k++) total[k] = -1e300, sum[k] = 1e-300;
    for (int i = 0; i < n; i++) total[owner[i]] = larger(total[owner[i]], list->log_mass[i]);
    pad(list->log_mass, n, -1e300), pad(list->error, n, 0);
    for (int i = 0; i < n; i += LANES)
        store(list->share + i, vexp(load(list->log_mass + i) - gather(total, owner + i)));
    for (int i = 0; i < n; i++) sum[owner[i]] += list->share[i];
    for (int k = 0; k < f->count; k += LANES) store(total + k, load(total + k) + vlog(load(sum + k)));
    for (int i = 0; i < n; i += LANES) {
        vd share = vmin(load(list->log_mass + i) - gather(total, owner + i), splat(0));
        vd raised = share + 4 * load(list->error + i);
        vd gain = vlog(1 + vexp(vmin(raised, splat(30))) - vexp(share));
        store(list->share + i, vmax(gain, raised));
    }
}

/* Halves the panels on the list until every integral meets the tolerance. */
static void refine_panels(const integrals *f)
{
    scratch *s = f->s;
    panel_list *list = &s->panels;
    struct { int owner; double centre, half, c[5]; } parents[GROUP * ROUND_SPLITS];
    int used[GROUP] = {0};
    double highest[GROUP]; /* each integral's largest ln Lambda at a panel's middle or ends */
    for (int k = 0; k < GROUP; k++) highest[k] = -INFINITY;
    for (int fresh = 0; list->count;) {
        double total[GROUP];
        int splits[GROUP] = {0}, count = 0, kept = 0;
        measure_panels(f, fresh);
        sum_panels(f, total);
        for (int i = fresh; i < list->count; i++) {
            double ends = list->c[2][i] + list->c[4][i] + fabs(list->c[1][i] + list->c[3][i]);
            highest[list->owner[i]] = larger(highest[list->owner[i]], list->c[0][i] + larger(ends, 0));
        }
        for (int i = 0; i < list->count; i++) {
            int k = list->owner[i];
            /* Once the halvings run out, a quartic may still overshoot a jump. But no mean exceeds its
             * largest value. */
            s->result[f->source[k]] = used[k] == MOST_SPLITS ? smaller(total[k], highest[k]) : total[k];
            /* The tolerance is absolute for a positive total, and relative for a negative one. */
            double allowed = 8 * f->tolerance * (1 + larger(-total[k], 0));
            if (!(list->share[i] > allowed) || splits[k] == ROUND_SPLITS || used[k] == MOST_SPLITS)
                continue;
            splits[k]++, used[k]++;
            parents[count].owner = k;
            parents[count].centre = list->centre[i], parents[count].half = list->half[i];
            for (int j = 0; j < 5; j++) parents[count].c[j] = list->c[j][i];
            for (int j = 0; j < 4; j++) {
                s->source[4 * count + j] = f->source[k];
                s->chi[4 * count + j] = list->centre[i] + list->half[i] * (0.5 * j - 0.75);
            }
            list->half[i] = 0;
            count++;
        }
        if (!count) return;
        for (int i = 0; i < list->count; i++) {
            if (!splits[list->owner[i]] || list->half[i] == 0) continue;
            list->owner[kept] = list->owner[i], list->log_mass[kept] = list->log_mass[i];
            list->centre[kept] = list->centre[i], list->half[kept] = list->half[i];
            list->error[kept] = list->error[i];
            for (int j = 0; j < 5; j++) list->c[j][kept] = list->c[j][i];
            kept++;
        }
        fresh = list->count = kept;
        evaluate_nodes(f, 4 * count);
        for (int i = 0; i < count; i++) {
            const double *c = parents[i].c, half = parents[i].half / 2;
            double y[9];
            for (int j = 0; j < 5; j++) {
                double t = 0.5 * j - 1;
                y[2 * j] = c[0] + t * (c[1] + t * (c[2] + t * (c[3] + t * c[4])));
                if (j < 4) y[2 * j + 1] = s->value[4 * i + j];
            }
            int k = parents[i].owner;
            add_panel(list, k, parents[i].centre - half, half, y, f->floor[k]);
            add_panel(list, k, parents[i].centre + half, half, y + 4, f->floor[k]);
        }
    }
}

#endif

/* The distance integral where the integrand has sharp peaks. Lambda may vary by
 * e^1000 across a frequency bin, but its logarithm stays smooth. So ln Lambda is
 * interpolated by a quartic on each panel, the exponential of that times the exact
 * prior is integrated without further nodes, and a panel is halved only while its
 * interpolation error could change the total. A halving costs four nodes.
 *
 * The variable is w = 1 / chi, in which fp = f w^3 and L = (w^-8 - 1) / rate. */
#ifndef CW_PANELS_H
#define CW_PANELS_H

#include "phase.h"
#include "template.h"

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

/* One source in one pulsar. */
typedef struct {
    scratch *s;
    const cw_array *array;
    const cw_pulsar *pulsar;
    int source, rule;
    double rate, tolerance;
} integrand;

/* The prior's density in w is e^(shape - log_norm) times `jacobian`. */
INLINE vd prior_shape(const cw_prior *prior, double rate, vd w, vd *jacobian)
{
    vd chi = 1 / w, chi8 = chi * chi;
    chi8 *= chi8;
    chi8 *= chi8;
    vd x = (chi8 - 1) * (1 / rate);
    *jacobian = chi8 * chi * (8 / rate);
    if (prior->inverse) {
        x = 1 / vmax(x, splat(1e-30));
        *jacobian *= x * x;
    }
    vd u = vmax(vabs(x - prior->centre) * (1 / prior->sigma) - prior->flat, splat(0));
    return -0.5 * u * u;
}

INLINE double w_at(const integrand *f, double x)
{
    double distance = f->pulsar->prior.inverse ? 1 / larger(x, 1e-30) : larger(x, 0);
    return 1 / sqrt(sqrt(sqrt(1 + f->rate * distance)));
}

/* ln Lambda, into `value`, at the first n entries of `chi`. */
static void evaluate_nodes(const integrand *f, int n)
{
    for (int i = 0; i < n; i++) f->s->source[i] = f->source;
    evolving_coefficients(f->s, f->array, f->pulsar, n);
    remove_phase(f->s, n, f->rule);
}

/* ln of the integral over t in [from, to], where t runs from -1 to 1 across the panel.
 * It closes in on the peak until 16 Gauss-Legendre points resolve it. */
static double stretch_mass(const integrand *f, const panel *p, const double *c, double from,
                           double to)
{
    double centre = (p->low + p->high) / 2, half = (p->high - p->low) / 2;
    double height[16], jacobian[16], top;
    for (int zoom = 0;; zoom++) {
        double middle = (from + to) / 2, reach = (to - from) / 2;
        vd best = splat(-INFINITY);
        for (int i = 0; i < 16; i += LANES) {
            vd t = middle + reach * load(LEGENDRE_NODE + i), j;
            vd h = prior_shape(&f->pulsar->prior, f->rate, centre + half * t, &j) +
                   (c[0] + t * (c[1] + t * (c[2] + t * (c[3] + t * c[4]))));
            store(height + i, h), store(jacobian + i, j);
            best = vmax(best, h);
        }
        top = lane_max(best);
        int first = 0, last = 15;
        while (first < 15 && height[first] < top - 16) first++;
        while (last > first && height[last] < top - 16) last--;
        double low = first > 0 ? middle + reach * LEGENDRE_NODE[first - 1] : from;
        double high = last < 15 ? middle + reach * LEGENDRE_NODE[last + 1] : to;
        if (high - low > 0.75 * (to - from) || zoom == 12) break;
        from = low, to = high;
    }
    vd sum = {0};
    for (int i = 0; i < 16; i += LANES)
        sum += load(LEGENDRE_WEIGHT + i) * load(jacobian + i) * vexp(load(height + i) - top);
    return top + vlog(splat(lane_sum(sum) * half * (to - from) / 2 + 1e-300))[0];
}

INLINE double log_add(double a, double b)
{
    double top = larger(a, b), gap = fabs(a - b);
    return gap < 25 ? top + log1p(exp(-gap)) : top;
}

/* Fills a panel's mass and error. One that is sure to lie below `floor` gets no mass. */
static void measure_panel(const integrand *f, panel *p, double floor, const double *plateau)
{
    const double *y = p->value;
    double even = (y[4] + y[0]) / 2 - y[2], odd = (y[4] - y[0]) / 2;
    double c4 = (even - 4 * ((y[3] + y[1]) / 2 - y[2])) * (4. / 3);
    double c3 = (odd - (y[3] - y[1])) * (4. / 3);
    double c[5] = {y[2], odd - c3, even - c4, c3, c4};
    /* The last Chebyshev coefficient, with a share of the one before in case it vanishes. */
    p->error = fabs(c4) / 8 + fabs(c3) / 80;
    p->log_mass = -INFINITY;
    double top = larger(larger(larger(y[0], y[1]), larger(y[3], y[4])), y[2]);
    if (top + fabs(c[2]) / 8 + 16 * p->error < floor) return;
    /* A prior with a flat top has a corner at each end of it. */
    double from = -1, centre = (p->low + p->high) / 2, half = (p->high - p->low) / 2;
    for (int i = 0; plateau && i < 2; i++) {
        double corner = (plateau[i] - centre) / half;
        if (corner <= from || corner >= 1) continue;
        p->log_mass = log_add(p->log_mass, stretch_mass(f, p, c, from, corner));
        from = corner;
    }
    p->log_mass = log_add(p->log_mass, stretch_mass(f, p, c, from, 1)) - f->pulsar->prior.log_norm;
}

/* Starts from ln Lambda in `value` at w = low + i step, i = 0 ... 4 count. `reached` is
 * the largest ln(Lambda x prior shape) among them. */
static double integrate_panels(const integrand *f, int count, double low, double step,
                               double reached)
{
    scratch *s = f->s;
    panel *panels = s->panels;
    const cw_prior *prior = &f->pulsar->prior;
    double corners[2], *plateau = prior->flat > 0 ? corners : NULL;
    for (int i = 0; plateau && i < 2; i++)
        corners[i] = w_at(f, prior->centre + (1 - 2 * i) * prior->flat * prior->sigma);
    double floor = reached - 25;
    for (int i = 0; i < count; i++) {
        panels[i] = (panel){.low = low + 4 * i * step, .high = smaller(low + 4 * (i + 1) * step, 1)};
        memcpy(panels[i].value, s->value + 4 * i, sizeof panels[i].value);
        measure_panel(f, panels + i, floor, plateau);
    }
    int chosen[8];
    for (int round = 0;; round++) {
        double total = -INFINITY;
        for (int i = 0; i < count; i++) total = log_add(total, panels[i].log_mass);
        /* The tolerance is absolute for a positive total, and relative for a negative one. */
        double allowed = 12 * f->tolerance * (1 + larger(-total, 0));
        int splits = 0;
        for (int i = 0; i < count && splits < 8; i++) {
            double share = panels[i].log_mass - total, doubt = 4 * panels[i].error;
            if (doubt < allowed || share + doubt < -20) continue;
            if (log_add(0, share + doubt + log(-expm1(-doubt))) > allowed) chosen[splits++] = i;
        }
        if (!splits || round == 200 || count + splits >= s->capacity / 4) return total;
        for (int k = 0; k < splits; k++) {
            const panel *p = panels + chosen[k];
            for (int j = 0; j < 4; j++)
                s->chi[4 * k + j] = 1 / (p->low + (p->high - p->low) * (2 * j + 1) / 8);
        }
        evaluate_nodes(f, 4 * splits);
        for (int k = 0; k < splits; k++) {
            panel old = panels[chosen[k]], *left = panels + chosen[k], *right = panels + count++;
            const double *y = old.value, *v = s->value + 4 * k;
            double middle = (old.low + old.high) / 2;
            *left = (panel){old.low, middle, {y[0], v[0], y[1], v[1], y[2]}, 0, 0};
            *right = (panel){middle, old.high, {y[2], v[2], y[3], v[3], y[4]}, 0, 0};
            measure_panel(f, left, floor, plateau);
            measure_panel(f, right, floor, plateau);
        }
    }
}

#endif

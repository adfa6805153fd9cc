/* Removes the pulsar phase from a list of nodes. The "auto" integral sorts them by
 * their size m = |a| + 4 |b| and gives each group the cheapest rule that holds 2e-5:
 *
 *     tiny       a series for the logarithm                  no exponential
 *     m <= 85    the midpoint rule on 16, 32 or 56 points    12 to 42 exponentials
 *     larger     the midpoint rule across the peak alone     32 exponentials
 *     or, if that peak is nearly Gaussian, Laplace's method  no exponential
 *
 * The exponentials are in single precision. That is safe because their arguments
 * stay below 85 in size: the large, cancelling part is taken out in double. */
#ifndef CW_PHASE_H
#define CW_PHASE_H

#include "bessel.h"
#include "kronrod.h"
#include "peak.h"
#include "scratch.h"

#define PHASE_ACCURACY 1e-5
#define WINDOW_POINTS 16
#define WINDOW_DEPTH 12.5 /* the window ends where the integrand has fallen by e^this */

/* cos t at the midpoints of a quarter circle; sin t is the same list reversed. */
static const float QUARTER_4[4] = {0.98078528f, 0.83146961f, 0.55557023f, 0.19509032f};
static const float QUARTER_8[8] = {0.99518473f, 0.95694034f, 0.88192126f, 0.77301045f,
    0.63439328f, 0.47139674f, 0.29028468f, 0.09801714f};
static const float QUARTER_14[14] = {0.99842682f, 0.98587102f, 0.96091732f, 0.92387953f,
    0.87522342f, 0.81556087f, 0.74564216f, 0.66634658f, 0.57867130f, 0.48371889f, 0.38268343f,
    0.27683551f, 0.16750622f, 0.05607045f};

/* The canonical forms of some nodes, packed into `p`, `q` and `beta`. */
static void pack_forms(scratch *s, int *members, int n)
{
    for (int lane = 0; lane < LANES; lane++) members[n + lane] = members[0];
    for (int i = 0; i < n; i += LANES) {
        vd p, q, beta;
        canonical(gather(s->a[0], members + i), gather(s->a[1], members + i),
                  gather(s->b[0], members + i), gather(s->b[1], members + i), &p, &q, &beta);
        store(s->p + i, p), store(s->q + i, q), store(s->beta + i, beta);
    }
}

/* Sets each member's value to c0 + `rise`. */
INLINE void unpack_values(scratch *s, const int *members, const double *rise, int n)
{
    for (int i = 0; i < n; i++) s->value[members[i]] = s->c0[members[i]] + rise[i];
}

INLINE void whole_circle(scratch *s, int *members, int n, const float *cosine, int points)
{
    float *p = s->single[0], *q = s->single[1], *beta = s->single[2], *mean = s->single[3];
    pack_forms(s, members, n);
    for (int i = 0; i < n; i += LANES) {
        narrow(p + i, load(s->p + i) * M_LOG2E), narrow(q + i, load(s->q + i) * M_LOG2E);
        narrow(beta + i, load(s->beta + i) * M_LOG2E);
    }
    padf(p, n), padf(q, n), padf(beta, n);
    for (int i = 0; i < n; i += PAD) {
        vf vp = loadf(p + i), vq = loadf(q + i), vb = loadf(beta + i), sum = {0};
        for (int k = 0; k < points; k++) { /* four mirror images at a time */
            float x = cosine[k], y = cosine[points - 1 - k];
            vf px = vp * x, qy = vq * y;
            sum += exp2_single(px + qy + vb * (x * x - y * y) - 20.0f) *
                   (1.0f + exp2_single(-2.0f * px)) * (1.0f + exp2_single(-2.0f * qy));
        }
        storef(mean + i, sum);
    }
    for (int i = 0; i < n; i += LANES)
        store(s->mean + i, vlog(widen(mean + i) * (1048576.0 / (4 * points))));
    unpack_values(s, members, s->mean, n);
}

/* Laplace's method with its first correction, for packed forms whose lambda is in `mean`.
 * Where the next correction or a second peak matters, the form stays packed. Returns how many. */
static int laplace(scratch *s, int *members, int n)
{
    double *lambda = s->mean, *rise = s->error;
    int *left = s->members[0], count = 0;
    for (int i = 0; i < n; i += LANES) {
        vd p = load(s->p + i), q = load(s->q + i), beta = load(s->beta + i);
        peak k = peak_at(p, q, beta, load(lambda + i));
        /* Minus the second derivative, and the third and fourth in units of it. */
        vd curve = k.lambda * k.y * k.y + k.mu * k.x * k.x, inverse = vrecip(curve + 1e-100);
        vd ratio = vmin(beta * inverse, splat(1e6)), third = 12 * ratio * k.x * k.y, skew = third * third;
        vd fourth = 1 + 12 * ratio * (k.x * k.x - k.y * k.y);
        vd first = 1 + inverse * (fourth / 8 + skew * (5. / 24));
        vd next = 0.1 * fourth * fourth + 0.025 + 1.4 * ratio + skew * (0.75 + 0.55 * vabs(fourth) + 0.34 * skew);
        store(rise + i, k.top + 0.5 * vlog(first * first * inverse * (0.5 * M_1_PI)));
        /* The other peak is the mirror image in x, lower by 2 p x less what it gains by moving. */
        vl alone = (vl)(p * p + q * q > 16 * beta * beta) | (vl)(p * k.x > 7 + 4 * p * p * inverse);
        vl good = alone & (vl)(next * inverse * inverse < s->accuracy) & (vl)(curve > 30);
        count += append_lanes(left + count, i, ~good & (vl)(lane_index() < n - i));
    }
    unpack_values(s, members, rise, n);
    double *lists[4] = {s->p, s->q, s->beta, lambda};
    for (int i = 0; i < count; i++) {
        members[i] = members[left[i]];
        for (int j = 0; j < 4; j++) lists[j][i] = lists[j][left[i]];
    }
    return count;
}

/* The variable is u = x / (1 + y), in which x and y are rational. The circle is folded
 * about u = 0, so one window holds both maxima, even as they merge. */
static void across_peak(scratch *s, int *members, int n)
{
    double *p = s->p, *q = s->q, *beta = s->beta, *top = s->mean;
    float **f = s->single;
    pack_forms(s, members, n);
    solve_peaks(p, q, beta, top, n, 1e-10);
    n = laplace(s, members, n);
    for (int i = 0; i < n; i += LANES) {
        peak k = peak_at(load(p + i), load(q + i), load(beta + i), load(top + i));
        vd dy = vsqrt(2 * WINDOW_DEPTH * vrecip(k.mu));
        vd dx = vsqrt(2 * WINDOW_DEPTH * vrecip(k.lambda));
        vd y_low = k.y - dy, y_high = vmin(k.y + dy, splat(1));
        vd x_low = vmax(k.x - dx, splat(0)), x_high = vmin(k.x + dx, splat(1));
        /* Each end is the tighter of the bounds from x and from y. */
        vd x = vmax(x_low, vsqrt(1 - y_high * y_high));
        vd y = vmin(y_high, vsqrt(1 - x_low * x_low));
        vd low = x * vrecip(1 + y);
        x = vsqrt(1 - y_low * y_low);
        vl tighter = (vl)(y_low > 0) & (vl)(x_high < x);
        y = pick(tighter, vsqrt(1 - x_high * x_high), y_low);
        vd high = pick(tighter, x_high, x) * vrecip(1 + y);
        vd u = k.x * vrecip(1 + k.y);
        vd step = vmax(high - low, splat(1e-16)) * (1.0 / WINDOW_POINTS);
        vd scale = 0.5 * M_LOG2E * (1 + k.y) * (1 + k.y);
        vd out[6] = {u, low - u + step / 2, step, k.lambda * scale, k.mu * scale,
                     4 * M_LOG2E * load(p + i)};
        for (int j = 0; j < 6; j++) narrow(f[j] + i, out[j]);
        store(top + i, k.top);
    }
    for (int j = 0; j < 6; j++) padf(f[j], n);
    for (int i = 0; i < n; i += PAD) {
        vf centre = loadf(f[0] + i), first = loadf(f[1] + i), step = loadf(f[2] + i), sum = {0};
        vf lambda = loadf(f[3] + i), mu = loadf(f[4] + i), mirror = loadf(f[5] + i);
        for (int k = 0; k < WINDOW_POINTS; k++) {
            vf d = first + (float)k * step, u = centre + d, w = vrecipf(1.0f + u * u);
            vf dx = d * w * (1.0f - u * centre), dy = d * w * (u + centre);
            sum += w * exp2_single(-lambda * dx * dx - mu * dy * dy) *
                   (1.0f + exp2_single(-mirror * u * w));
        }
        storef(f[6] + i, sum);
    }
    for (int i = 0; i < n; i += LANES)
        store(top + i, load(top + i) + vlog(widen(f[6] + i) * widen(f[2] + i) * M_1_PI));
    unpack_values(s, members, top, n);
}

static const double GROUP_SIZES[5] = {0, 4.5, 26, 85, INFINITY};

static void integrate_auto(scratch *s, int n)
{
    int count[4] = {0};
    for (int i = 0; i < n; i += LANES) {
        vd ar = load(s->a[0] + i), ai = load(s->a[1] + i);
        vd br = load(s->b[0] + i), bi = load(s->b[1] + i);
        vd a2 = ar * ar + ai * ai, b2 = br * br + bi * bi;
        vd g = (ar * ar - ai * ai) * br + 2 * ar * ai * bi;
        vd series = a2 * (1. / 4 + a2 * (-1. / 64 + a2 * (1. / 576 - a2 * (11. / 49152)))) +
                    b2 * (1. / 4 - b2 * (1. / 64)) +
                    g * (1. / 8 - a2 * (1. / 48 - a2 * (11. / 3072)) - b2 * (1. / 64)) -
                    g * g * (5. / 768) - a2 * a2 * b2 * (1. / 1536);
        store(s->value + i, load(s->c0 + i) + series);
        vl beyond = (vl)(a2 + 6 * b2 > 0.6) & (vl)(lane_index() < n - i);
        if (!any(beyond)) continue;
        vd m = pick(beyond, vsqrt(a2) + 4 * vsqrt(b2), splat(0));
        for (int g = 0; g < 4; g++) {
            vl inside = (vl)(m > GROUP_SIZES[g]) & (vl)(m <= GROUP_SIZES[g + 1]);
            count[g] += append_lanes(s->members[g] + count[g], i, inside);
        }
    }
    if (count[0]) whole_circle(s, s->members[0], count[0], QUARTER_4, 4);
    if (count[1]) whole_circle(s, s->members[1], count[1], QUARTER_8, 8);
    if (count[2]) whole_circle(s, s->members[2], count[2], QUARTER_14, 14);
    if (count[3]) across_peak(s, s->members[3], count[3]);
}

static void from_peak(scratch *s, int n, int integrate)
{
    for (int i = 0; i < n; i += LANES) {
        vd p, q, beta;
        canonical(load(s->a[0] + i), load(s->a[1] + i), load(s->b[0] + i), load(s->b[1] + i),
                  &p, &q, &beta);
        store(s->p + i, p), store(s->q + i, q), store(s->beta + i, beta);
    }
    solve_peaks(s->p, s->q, s->beta, s->mean, n, integrate ? 1e-24 : 1e-10);
    for (int i = 0; i < n; i += LANES) {
        vd p = load(s->p + i);
        peak k = peak_at(p, load(s->q + i), load(s->beta + i), load(s->mean + i));
        store(s->value + i, load(s->c0 + i) + k.top);
        for (int j = 0; integrate && j < LANES && i + j < n; j++) {
            summit top = {k.x[j], k.y[j], k.lambda[j], k.mu[j], p[j]};
            s->value[i + j] += log(kronrod_mean(&top, s->error + i + j));
        }
    }
}

/* Fills `value` from c0, a and b, which must be padded to whole vectors. */
static void remove_phase(scratch *s, int n, int rule)
{
    if (rule == CW_PHASE_AUTO) {
        integrate_auto(s, n);
    } else if (rule == CW_PHASE_BESSEL) {
        for (int i = 0; i < n; i++) {
            double ar = s->a[0][i], ai = s->a[1][i];
            s->value[i] = s->c0[i] + log_bessel_i0(sqrt(ar * ar + ai * ai));
        }
    } else {
        from_peak(s, n, rule == CW_PHASE_KRONROD);
    }
}

/* The same for rows of (c0, a1, b1, a2, b2). Only Gauss-Kronrod estimates its error. */
static void phase_rows(int rule, const double *five, double *value, double *error, void *work,
                       int n)
{
    scratch *s = work;
    s->accuracy = PHASE_ACCURACY;
    double *columns[5] = {s->c0, s->a[0], s->a[1], s->b[0], s->b[1]};
    for (int j = 0; j < 5; j++) {
        for (int i = 0; i < n; i++) columns[j][i] = (j == 2 || j == 4 ? -1 : 1) * five[5 * i + j];
        pad(columns[j], n, 0);
    }
    remove_phase(s, n, rule);
    for (int i = 0; i < n; i++) {
        value[i] = s->value[i];
        error[i] = rule == CW_PHASE_KRONROD ? s->error[i] : NAN;
    }
}

#endif

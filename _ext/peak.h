/* The global maximum over the pulsar phase. A shift and two reflections turn any
 * pair of harmonics into
 *
 *     g = p x + q y + beta (x^2 - y^2),   x = cos t, y = sin t,   p, q, beta >= 0.
 *
 * Its maximum on the circle is at x = p / lambda, y = q / mu with mu = lambda +
 * 4 beta and lambda > 0, and around it, exactly,
 *
 *     g = top - lambda (dx)^2 / 2 - mu (dy)^2 / 2.
 *
 * Newton's method on 1 / |(x, y)| rises to lambda monotonically, in about four steps. */
#ifndef CW_PEAK_H
#define CW_PEAK_H

#include "simd.h"

typedef struct { vd x, y, lambda, mu, top; } peak;

INLINE void canonical(vd ar, vd ai, vd br, vd bi, vd *p, vd *q, vd *beta)
{
    br = pick((vl)(vabs(br) + vabs(bi) < 1e-100), splat(1e-100), br);
    *beta = vsqrt(br * br + bi * bi);
    vd sr = ar * ar - ai * ai, si = 2 * ar * ai, inverse = vrecip(*beta);
    vd along = (sr * br + si * bi) * inverse, across = (si * br - sr * bi) * inverse;
    /* The smaller of p and q comes from their product, free of cancellation. */
    vd big = vsqrt(0.5 * (ar * ar + ai * ai + vabs(along)) + 1e-100);
    vd small = 0.5 * vabs(across) * vrecip(big);
    *p = pick((vl)(along >= 0), big, small);
    *q = pick((vl)(along >= 0), small, big);
}

/* The maxima of n canonical forms, which must be padded to whole vectors. Each of Newton's
 * steps runs over the whole list, which hides its latency. The maximum's height is good to
 * `tolerance`, and the form around it to the square root of that. */
static void solve_peaks(double *p, const double *q, const double *beta, double *lambda, int n,
                        double tolerance)
{
    for (int i = 0; i < n; i += LANES) {
        vd vq = load(q + i), vb = load(beta + i);
        vd vp = vmax(load(p + i), 1e-18 * (vq + vb) + 1e-60);
        store(p + i, vp);
        store(lambda + i, vmax(vp, vsqrt(vp * vp + vq * vq) - 4 * vb));
    }
    for (int step = 0, unsettled = 1; unsettled && step < 80; step++) {
        unsettled = 0;
        for (int i = 0; i < n; i += LANES) {
            vd l = load(lambda + i), mu = l + 4 * load(beta + i), inverse = vrecip(l * mu);
            vd x = load(p + i) * mu * inverse, y = load(q + i) * l * inverse;
            vd square = x * x + y * y, miss = vsqrt(square) - 1;
            vl moving = (vl)(miss * miss * (mu + 1) > tolerance) & (vl)(miss > 1e-15);
            vd slope = (x * x * mu + y * y * l) * inverse;
            store(lambda + i, pick(moving, l + miss * square * vrecip(slope), l));
            unsettled |= any(moving);
        }
    }
}

INLINE peak peak_at(vd p, vd q, vd beta, vd lambda)
{
    vd mu = lambda + 4 * beta, x = p * mu, y = q * lambda;
    vd scale = vrecip(x + y);
    x *= scale, y *= scale;
    scale = vrecip(vsqrt(x * x + y * y));
    x *= scale, y *= scale;
    return (peak){x, y, lambda, mu, p * x + q * y + beta * (x * x - y * y)};
}

#endif

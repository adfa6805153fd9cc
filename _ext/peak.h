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
    vd sr = ar * ar - ai * ai, si = 2 * ar * ai, inverse = 1 / *beta;
    vd along = (sr * br + si * bi) * inverse, across = (si * br - sr * bi) * inverse;
    /* The smaller of p and q comes from their product, free of cancellation. */
    vd big = vsqrt(0.5 * (ar * ar + ai * ai + vabs(along)) + 1e-100);
    vd small = 0.5 * vabs(across) / big;
    *p = pick((vl)(along >= 0), big, small);
    *q = pick((vl)(along >= 0), small, big);
}

INLINE peak find_peak(vd p, vd q, vd beta)
{
    p = vmax(p, 1e-18 * (q + beta) + 1e-60);
    vd lambda = vmax(p, vsqrt(p * p + q * q) - 4 * beta), mu, x, y, norm;
    for (int step = 0;; step++) {
        mu = lambda + 4 * beta;
        vd inverse = 1 / (lambda * mu);
        x = p * mu * inverse;
        y = q * lambda * inverse;
        vd square = x * x + y * y;
        norm = vsqrt(square);
        vd miss = norm - 1;
        vl moving = (vl)(miss * miss * (mu + 1) > 1e-10) & (vl)(miss > 1e-15);
        if (step == 80 || !any(moving)) break;
        vd slope = (x * x * mu + y * y * lambda) * inverse;
        lambda = pick(moving, lambda + miss * square / slope, lambda);
    }
    vd inverse = 1 / norm;
    x *= inverse;
    y *= inverse;
    return (peak){x, y, lambda, mu, p * x + q * y + beta * (x * x - y * y)};
}

#endif

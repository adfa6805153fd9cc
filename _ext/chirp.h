/* A chirp as a sum of the grid's functions, with complex coefficients. With tau from -1 to 1 across
 * the span, y the frequency in cells at its middle, and u = 1 - eps tau, it is
 *
 *     u^(1/8) exp(i (pi/2) y (8 / 5 eps) (1 - u^(5/8))),
 *
 * whose phase drifts by (3 pi / 32) y eps at the ends. The Earth term's eps is half the span over
 * the time to merger, and the pulsar term's is that over chi^8. A wave is of one of three kinds:
 *
 *     plain    the drift cannot matter                    the sinusoid's weights, and the tables
 *     narrow   a quartic in tau times the sinusoid        derivatives of those eight weights
 *     wide     a least-squares fit over the band it sweeps, from `cw_fits`
 *
 * The fit needs the wave only within the span, so it does not matter when the binary merges. */
#ifndef CW_CHIRP_H
#define CW_CHIRP_H

#include "overlaps.h"

#define NARROW 0.05 /* the largest drift and eps of a narrow wave; its error is then 1e-4 */
#define FIRST_MARGIN 12 /* cells that the narrowest fit needs beyond the band; the others need */
#define MARGIN 10       /* these. Their error is then 5e-6 */

/* Coefficients on the grid's points from `first` on: the real parts, then the imaginary ones. */
typedef struct { int first, width; double *c; } wave;

INLINE vd drift_of(vd y, vd eps) { return (3 * M_PI / 32) * y * eps; }
INLINE vl is_narrow(vd y, vd eps) { return (vl)(vmax(drift_of(y, eps), eps) < NARROW); }

/* The chirp's phase less the sinusoid's, and u^(1/8). */
INLINE vd chirp_phase(vd y, vd eps, vd tau, vd *amplitude)
{
    vd s = eps * tau, root = eighth_root(1 - s), square = root * root;
    vd series = s * (3. / 16 + s * (11. / 128 + s * (209. / 4096 + s * (5643. / 163840))));
    vl small = (vl)(vabs(s) < 2e-3);
    vd exact = 1.6 * (1 - square * square * root) * vrecip(pick(small, splat(1), s)) - 1;
    *amplitude = root;
    return M_PI_2 * y * tau * pick(small, series, exact);
}

/* The narrow waves of a vector of frequencies, each at x within its cell. A power of tau is a
 * derivative by the frequency: tau = (-2i / pi) d/dy. */
INLINE void narrow_waves(const cw_array *array, vd y, vd x, vd eps, int lanes,
                         double (*out)[2 * CW_WIDTH])
{
    const double k = M_2_PI;
    vd d = drift_of(y, eps), e2 = eps * eps;
    /* The quartic's coefficients, each times (-2i / pi)^power. */
    vd b[2][5] = {{splat(1), splat(0), k * k * (7. / 128) * e2, -k * k * k / 3 * d * eps,
                   -0.5 * k * k * k * k * d * d},
                  {splat(0), k / 8 * eps, -k * k * d, -k * k * k * (35. / 1024) * e2 * eps,
                   k * k * k * k * (41. / 256) * d * e2}};
    vd power[CW_WIDTH] = {splat(1)}, m[2][CW_WIDTH];
    for (int n = 1; n < CW_WIDTH; n++) power[n] = power[n - 1] * x;
#pragma GCC unroll 8
    for (int n = 0; n < CW_WIDTH; n++) {
        double falling = 1;
        m[0][n] = power[n], m[1][n] = splat(0);
#pragma GCC unroll 4
        for (int j = 1; j <= 4 && j <= n; j++) {
            falling *= n - j + 1;
            vd term = falling * power[n - j];
            m[0][n] += term * b[0][j], m[1][n] += term * b[1][j];
        }
    }
    for (int lane = 0; lane < lanes; lane++)
        for (int j = 0; j < CW_WIDTH; j += LANES) {
            vd re = {0}, im = {0};
            for (int n = 0; n < CW_WIDTH; n++) {
                vd weights = load(array->weights[n] + j);
                re += m[0][n][lane] * weights, im += m[1][n][lane] * weights;
            }
            store(out[lane] + j, re), store(out[lane] + CW_WIDTH + j, im);
        }
}

static wave wide_wave(const cw_array *array, const cw_fits *fits, double y, double eps, double *c)
{
    vd ends = splat(1 + eps);
    ends[1] = 1 - eps;
    ends = eighth_root(ends), ends = y * vrecip(ends * ends * ends);
    int f = 0;
    while (f < fits->count - 1 && fits->width[f] < ends[1] - ends[0] + (f ? MARGIN : FIRST_MARGIN))
        f++;
    int n = fits->width[f], points = n + CW_FIT_EXTRA;
    double middle = 0.5 * (n - 1) - (CW_WIDTH / 2 - 1); /* the frequency of a window's, less `first` */
    int first = (int)smaller(larger((ends[0] + ends[1]) / 2 - middle + 0.5, 0), array->size - n);
    double re[CW_FIT_WIDEST + CW_FIT_EXTRA], im[CW_FIT_WIDEST + CW_FIT_EXTRA];
    for (int i = 0; i < points; i += LANES) {
        vd tau = load(fits->nodes[f] + i), amplitude, cosine, sine;
        vd phase = chirp_phase(splat(y), splat(eps), tau, &amplitude);
        vsincos(phase + M_PI_2 * (y - first - middle) * tau, &sine, &cosine);
        store(re + i, amplitude * cosine), store(im + i, amplitude * sine);
    }
    for (int j = 0; j < n; j += LANES) {
        vd rr = {0}, ri = {0}, ir = {0}, ii = {0};
        const double *row = fits->matrix[f] + j;
        for (int i = 0; i < points; i++, row += 2 * n) {
            vd a = load(row), b = load(row + n);
            rr += re[i] * a, ri += re[i] * b, ir += im[i] * a, ii += im[i] * b;
        }
        store(c + j, rr - ii), store(c + n + j, ri + ir);
    }
    return (wave){first, n, c};
}

/* What `interpolate` gives for a sinusoid. The sines' row lies `gap` after the cosines'. */
INLINE v2 wave_products(wave w, const double *row, size_t gap)
{
    vd a = {0}, b = {0};
    for (int j = 0; j < w.width; j += LANES) {
        vd re = load(w.c + j), im = load(w.c + w.width + j);
        vd cosines = load(row + j), sines = load(row + gap + j);
        a += re * cosines - im * sines, b += im * cosines + re * sines;
    }
    return sum_pair(a, b);
}

/* What `self_overlap` gives for a sinusoid. The Gram matrix's symmetry saves one of its blocks. */
INLINE v4 wave_overlap(wave w, const cw_pulsar *pulsar, size_t size)
{
    size_t stride = 2 * size;
    const double *re = w.c, *im = w.c + w.width, *corner = pulsar->gram + w.first * (stride + 1);
    vd first = {0}, second = {0}, mixed = {0};
    for (int j = 0; j < w.width; j += LANES) {
        vd ccr = {0}, cci = {0}, csr = {0}, csi = {0}, ssr = {0}, ssi = {0};
        const double *row = corner + j;
        for (int k = 0; k < w.width; k++, row += stride) {
            vd cc = load(row), cs = load(row + size), ss = load(row + size * stride + size);
            ccr += re[k] * cc, cci += im[k] * cc, csr += re[k] * cs;
            csi += im[k] * cs, ssr += re[k] * ss, ssi += im[k] * ss;
        }
        vd r = load(re + j), i = load(im + j);
        first += r * ccr + i * (ssi - 2 * csr);
        second += i * cci + r * (ssr + 2 * csi);
        mixed += r * (cci + csr - ssi) - i * csi;
    }
    v2 own = sum_pair(first, second);
    return (v4){(own[0] + own[1]) / 2, (own[0] - own[1]) / 2, sum_pair(mixed, mixed)[0], 0};
}

/* The coefficients of Re(z w) on the grid's cosines, and then on its sines. */
INLINE void turn_wave(wave w, double zr, double zi, double *out)
{
    for (int j = 0; j < w.width; j += LANES) {
        vd re = load(w.c + j), im = load(w.c + w.width + j);
        store(out + j, zr * re - zi * im), store(out + w.width + j, -zr * im - zi * re);
    }
}

#endif

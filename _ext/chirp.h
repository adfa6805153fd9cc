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

/* The largest drift and eps of a narrow wave, at a tolerance. Its error is half that tolerance, and
 * grows as their cube. */
#define NARROW 0.05
#define NARROW_TOLERANCE 2e-4
#define FIRST_MARGIN 12 /* cells that the fit on 16 points needs beyond the band; the others need */
#define MARGIN 10       /* these. Their error is then 5e-6 */
#define SERIES_REACH 1e-5 /* y eps^9, below which the series for a wave hold 1e-7 */

/* Coefficients on the grid's points from `first` on: the real parts, then the imaginary ones. */
typedef struct { int first, width; double *c; } wave;

INLINE vd drift_of(vd y, vd eps) { return (3 * M_PI / 32) * y * eps; }
/* The middle frequency of a fit, in cells, less its first grid point. */
INLINE double middle_of(int width) { return 0.5 * (width - 1) - (CW_WIDTH / 2 - 1); }
INLINE vl is_narrow(vd y, vd eps, double most) { return (vl)(vmax(drift_of(y, eps), eps) < most); }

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

/* The same from their series in eps tau, without roots. */
INLINE vd slow_chirp_phase(vd y, vd eps, vd tau, vd *amplitude)
{
    static const double PHASE[8] = {0.1875, 0.0859375, 0.05102539062, 0.03444213867,
                                    0.02511405945, 0.01928400993, 0.01536694542, 0.01259235805};
    static const double POWER[8] = {-0.125, -0.0546875, -0.0341796875, -0.02456665039,
                                    -0.01903915405, -0.01546931267, -0.01298317313, -0.01115741441};
    vd s = eps * tau, phase = {0}, root = {0};
    for (int n = 7; n >= 0; n--) phase = (phase + PHASE[n]) * s, root = (root + POWER[n]) * s;
    *amplitude = 1 + root;
    return M_PI_2 * y * tau * phase;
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

/* The fit that each of a vector of wide waves needs, and its first grid point. */
INLINE void wide_places(const cw_array *array, const cw_fits *fits, vd y, vd eps, int *fit, int *first)
{
    vd low = eighth_root(1 + eps), high = eighth_root(1 - eps);
    low = y * vrecip(low * low * low), high = y * vrecip(high * high * high);
    for (int lane = 0; lane < LANES; lane++) {
        int f = 1; /* the first serves harmonics.h alone */
        while (f < fits->count - 1 && fits->width[f] < high[lane] - low[lane] + (f > 1 ? MARGIN : FIRST_MARGIN))
            f++;
        double start = (low[lane] + high[lane]) / 2 - middle_of(fits->width[f]) + 0.5;
        fit[lane] = f, first[lane] = (int)smaller(larger(start, 0), array->size - fits->width[f]);
    }
}

/* The wave that has these values at a fit's nodes, about its middle frequency. It spoils them. */
INLINE wave wave_through(const cw_fits *fits, int f, int first, double *re, double *im, double *c)
{
    int n = fits->width[f], half = n / 2;
    for (int i = 0; i < half; i += 4) { /* the even part, then the odd */
        v4 a = load4(re + i), b = load4(re + half + i), p = load4(im + i), q = load4(im + half + i);
        store4(re + i, a + b), store4(re + half + i, a - b);
        store4(im + i, p + q), store4(im + half + i, p - q);
    }
    for (int j = 0; j < half; j += 4) {
        v4 er = {0}, ei = {0}, od = {0}, oi = {0};
        const double *row = fits->matrix[f] + j;
        for (int i = 0; i < half; i++, row += n) {
            v4 even = load4(row), odd = load4(row + half);
            er += re[i] * even, ei += im[i] * even, od += re[half + i] * odd, oi += im[half + i] * odd;
        }
        v4 r = er - oi, s = ei + od;
        store4(c + half + j, er + oi), store4(c + half - 4 - j, (v4){r[3], r[2], r[1], r[0]});
        store4(c + n + half + j, ei - od), store4(c + n + half - 4 - j, (v4){s[3], s[2], s[1], s[0]});
    }
    return (wave){first, n, c};
}

static wave fitted_wave(const cw_fits *fits, int f, int first, double y, double eps, double *c)
{
    int n = fits->width[f];
    double re[CW_FIT_WIDEST], im[CW_FIT_WIDEST], carrier = M_PI_2 * (y - first - middle_of(n));
    double e4 = eps * eps * eps * eps;
    int slow = y * e4 * e4 * eps < SERIES_REACH;
    for (int i = 0; i < n; i += LANES) { /* stage by stage, which hides the latency */
        vd tau = load(fits->nodes[f] + i), amplitude;
        vd phase = slow ? slow_chirp_phase(splat(y), splat(eps), tau, &amplitude)
                        : chirp_phase(splat(y), splat(eps), tau, &amplitude);
        store(re + i, amplitude), store(im + i, phase + carrier * tau);
    }
    for (int i = 0; i < n; i += LANES) {
        vd amplitude = load(re + i), cosine, sine;
        vsincos(load(im + i), &sine, &cosine);
        store(re + i, amplitude * cosine), store(im + i, amplitude * sine);
    }
    return wave_through(fits, f, first, re, im, c);
}

static wave wide_wave(const cw_array *array, const cw_fits *fits, double y, double eps, double *c)
{
    int fit[LANES], first[LANES];
    wide_places(array, fits, splat(y), splat(eps), fit, first);
    return fitted_wave(fits, fit[0], first[0], y, eps, c);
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

/* What `self_overlap` gives for a sinusoid. The Gram matrix's symmetry saves one of its blocks, and
 * half of two others. */
INLINE v4 wave_overlap(wave w, const cw_pulsar *pulsar, size_t size)
{
    size_t stride = 2 * size;
    const double *re = w.c, *im = w.c + w.width, *corner = pulsar->gram + w.first * (stride + 1);
    vd first = {0}, second = {0}, mixed = {0};
    for (int j = 0; j < w.width; j += CW_WIDTH) {
        vd ccr[PARTS] = {0}, cci[PARTS] = {0}, csr[PARTS] = {0};
        vd csi[PARTS] = {0}, ssr[PARTS] = {0}, ssi[PARTS] = {0};
        const double *row = corner + j;
        int k = 0;
        for (int square = 0; square < 2; square++) { /* above the diagonal's square, then in it */
            for (; k < j + square * CW_WIDTH; k++, row += stride)
                for (int p = 0; p < PARTS; p++) {
                    const double *at = row + p * LANES;
                    vd cc = load(at), cs = load(at + size), ss = load(at + size * stride + size);
                    ccr[p] += re[k] * cc, cci[p] += im[k] * cc, csr[p] += re[k] * cs;
                    csi[p] += im[k] * cs, ssr[p] += re[k] * ss, ssi[p] += im[k] * ss;
                }
            for (int p = 0; p < PARTS && !square; p++) ccr[p] *= 2, cci[p] *= 2, ssr[p] *= 2, ssi[p] *= 2;
        }
        for (; k < w.width; k++, row += stride)
            for (int p = 0; p < PARTS; p++) {
                vd cs = load(row + p * LANES + size);
                csr[p] += re[k] * cs, csi[p] += im[k] * cs;
            }
        for (int p = 0; p < PARTS; p++) {
            vd r = load(re + j + p * LANES), i = load(im + j + p * LANES);
            first += r * ccr[p] + i * (ssi[p] - 2 * csr[p]);
            second += i * cci[p] + r * (ssr[p] + 2 * csi[p]);
            mixed += r * (0.5 * (cci[p] - ssi[p]) + csr[p]) + i * (0.5 * (ccr[p] - ssr[p]) - csi[p]);
        }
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

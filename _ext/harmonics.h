/* One term of an eccentric binary as a sum of "lines". With l the mean anomaly and Phi twice the
 * mean longitude, harmonic n of the orbit is split in three by the precession:
 *
 *     exp(i (Phi + (n - 2) l)),    exp(i (Phi - (n + 2) l)),    and    exp(i n l).
 *
 * Each has a Bessel amplitude that follows the eccentricity through the span, and is fitted to the
 * grid as a wave of chirp.h. A line is kept only if its SNR in this pulsar can matter.
 *
 * Cost: for each line, a sine and a polynomial at eight times, and an 8 x 8 matrix product. */
#ifndef CW_HARMONICS_H
#define CW_HARMONICS_H

#include "orbit.h"

#define FAMILIES 3
#define MOST_LINES (FAMILIES * CW_HARMONICS)
/* The cells that a line may sweep on eight grid points, and the margin of a wider fit. The fit then
 * misses by at most 2e-5 of the line. */
#define NARROW_SWEEP 1.0
#define LINE_MARGIN 8
/* No term that fits the data has an SNR^2 above this many times (1 + the pulsar's largest Fp). A
 * louder one's ln Lambda is very low, and is wanted only to a relative error. */
#define PLAUSIBLE 30
/* With fewer orbits than this in the span, the lines largely cancel each other or lie in the timing
 * model, and their summed power says little. A tolerance above the second value takes that risk. */
#define RESOLVED_ORBITS 2
#define COARSE_FROM 0.15
/* With fewer cycles than this in the span, the timing model absorbs every line. Such a term is left
 * out: far back along a parallax's tail, its amplitude grows until rounding would pass for a signal. */
#define FEWEST_CYCLES 1e-5

/* The term is the real part of the sum of wave x exp(i (turns phi + multiple lambda)), for the
 * pulsar phase phi and the pulsar anomaly lambda. `power` bounds a line's SNR^2. */
typedef struct {
    int family, harmonic, turns, multiple;
    double power, low, high; /* the last two are the ends of its band, in cells */
    wave w;
} line;

/* How a pulsar sees a source: the complex factor (s) of the first two families, and the third's. */
typedef struct { double re, im, third; } view;

typedef struct {
    int count;
    line lines[MOST_LINES]; /* the loudest first */
    double power, loudest;  /* the SNR^2 of all lines, kept or not, and of the loudest */
    double fast;            /* cells: the frequency whose fourth power is the lines' mean */
    double orbits;          /* in the pulsar's span; one over this is the lines in a frequency bin */
    double tolerance;       /* of ln Lambda, which is wider for a term that is far too loud */
    double *coefficients, *samples;
} line_list;

INLINE double loosened(double tolerance, double power, const cw_pulsar *pulsar)
{
    return tolerance * sqrt(1 + 3 * larger(power - PLAUSIBLE * (1 + pulsar->loudest), 0));
}

/* A family's frequencies (cells) at the start or the end of the span, for these harmonics. */
INLINE vd line_cells(const orbit *o, int family, vd n, int end)
{
    double anomaly = o->cells[ANOMALY][end];
    return family == 2 ? n * anomaly : o->cells[PHASE][end] + ((family ? -n : n) - 2) * anomaly;
}

/* How many more lines like it follow a harmonic. */
INLINE vd followers(const orbit *o, vd n) { return 1 + vmin(n, splat(1.5 / o->decay)); }

/* Fills `powers`, which is [family][harmonic - 1], and the list's sums. Returns how many harmonics
 * it had to look at. */
static int weigh_lines(line_list *list, const cw_orbits *tables, const cw_array *array,
                       const cw_pulsar *pulsar, const orbit *o, view seen, double tolerance,
                       double (*powers)[CW_HARMONICS])
{
    double first = (seen.re * seen.re + seen.im * seen.im) * o->size * o->size, x = o->shape;
    double sizes[FAMILIES] = {first, first, seen.third * seen.third * o->size * o->size};
    double top = array->size / BLOCK * BLOCK - (CW_WIDTH - 1), best = pulsar->envelope[array->cells - 1];
    list->orbits = o->cells[ANOMALY][0] * array->step * pulsar->span;
    if (o->cells[PHASE][0] * array->step * pulsar->span < FEWEST_CYCLES) {
        list->power = list->loudest = list->fast = 0, list->tolerance = tolerance;
        return 0;
    }
    double resolved = smaller(list->orbits / RESOLVED_ORBITS, 1);
    double trusted = tolerance > COARSE_FROM ? 1 : resolved * resolved * resolved * resolved;
    vd total = {0}, moment = {0}, loudest = {0};
    int count = 0;
    for (int more = 1; more && count < CW_HARMONICS; count += LANES) {
        vd n = lane_index() + (count + 1.0), squares = {0};
        vl inside = {0};
        for (int family = 0; family < FAMILIES; family++) {
            const double *terms = tables->by_term + family * CW_HARMONIC_TERMS * CW_HARMONICS + count;
            vd even = {0}, odd = {0}, within;
            for (int k = CW_HARMONIC_TERMS - 2; k >= 0; k -= 2) {
                even = even * (x * x) + load(terms + k * CW_HARMONICS);
                odd = odd * (x * x) + load(terms + (k + 1) * CW_HARMONICS);
            }
            vd start = vabs(line_cells(o, family, n, 0)), end = vabs(line_cells(o, family, n, 1));
            vd high = vmax(start, end), cell = locate(array, high, &within), sweep = vabs(end - start), weight;
            for (int lane = 0; lane < LANES; lane++) weight[lane] = pulsar->envelope[(int)cell[lane]];
            for (int lane = 0; lane < LANES && high[lane] < 1; lane++) /* the envelope is far too high there */
                weight[lane] = larger(self_overlap(pulsar, 0, within[lane])[0], 0);
            vl fits = (vl)(high + pick((vl)(sweep > NARROW_SWEEP), splat(LINE_MARGIN / 2), splat(0)) < top) &
                      (vl)(sweep + LINE_MARGIN < CW_FIT_WIDEST);
            vd square = sizes[family] * (even + x * odd) * (even + x * odd);
            vd power = pick(fits, square * weight, splat(0));
            store(powers[family] + count, power);
            total += power, moment += power * (high * high) * (high * high), loudest = vmax(loudest, power);
            squares += square, inside |= fits;
        }
        list->power = sum_pair(total, total)[0], list->tolerance = loosened(tolerance, trusted * list->power, pulsar);
        double left = (squares * followers(o, n))[LANES - 1] * best;
        more = inside[LANES - 1] && left > list->tolerance * list->tolerance;
    }
    list->loudest = lane_max(loudest);
    list->fast = sqrt(sqrt(sum_pair(moment, moment)[0] / (list->power + 1e-300)));
    return count;
}

/* Lists the lines that can move ln Lambda by the tolerance. A line counts by its SNR where its phase
 * is known, and by the square of that where the phase is integrated out. `others` is negative if
 * the angles are given. Otherwise it is the SNR^2 of the other terms in the data. */
static void choose_lines(line_list *list, const cw_orbits *tables, const cw_array *array,
                         const cw_pulsar *pulsar, const orbit *o, view seen, double tolerance, double others)
{
    double powers[FAMILIES][CW_HARMONICS];
    int harmonics = weigh_lines(list, tables, array, pulsar, o, seen, tolerance, powers);
    double least = list->tolerance * list->tolerance;
    if (others >= 0) { /* only the lesser lines can pin the anomaly down */
        double meets = 2 + pulsar->loudest / 2 + others / 4;
        double pull = smaller((list->power - list->loudest) * meets / 2, 1);
        least = smaller(least / (pull * pull + 1e-30), larger(2 * list->tolerance / meets, least));
    }
    list->count = 0;
    for (int first = 0; first < harmonics; first += LANES)
        for (int family = 0; family < FAMILIES; family++) {
            vd n = lane_index() + (first + 1.0), power = load(powers[family] + first);
            vd start = line_cells(o, family, n, 0), end = line_cells(o, family, n, 1);
            vl kept = (vl)(power * followers(o, n) > least) | ((vl)(power == list->loudest) & (vl)(power > 0));
            int lanes[2 * LANES], count = append_lanes(lanes, 0, kept);
            for (int i = 0; i < count; i++) {
                int lane = lanes[i], harmonic = first + lane + 1, sign = start[lane] + end[lane] < 0 ? -1 : 1;
                int multiple = family == 2 ? harmonic : (family ? -harmonic : harmonic) - 2, at = list->count++;
                double a = sign * start[lane], b = sign * end[lane];
                for (; at && list->lines[at - 1].power < power[lane]; at--) list->lines[at] = list->lines[at - 1];
                list->lines[at] = (line){family, sign * harmonic, sign * (family < 2), sign * multiple,
                                         power[lane], smaller(a, b), larger(a, b), {0, 0, NULL}};
            }
        }
}

/* Gives each listed line its wave. One of negative frequency, whose `harmonic` is negative, has been
 * replaced by its complex conjugate. */
static void fit_lines(line_list *list, const cw_fits *fits, const cw_array *array, const orbit *o, view seen)
{
    const double *samples[CW_FITS] = {0};
    double *c = list->coefficients, *free = list->samples, re[CW_FIT_WIDEST], im[CW_FIT_WIDEST];
    for (line *one = list->lines; one < list->lines + list->count; one++) {
        double sweep = one->high - one->low, sign = one->harmonic < 0 ? -1 : 1;
        int f = 0;
        while (f < fits->count - 1 && sweep > (f ? fits->width[f] - LINE_MARGIN : NARROW_SWEEP)) f++;
        int n = fits->width[f], usable = array->size / BLOCK * BLOCK;
        int first = (int)smaller(larger((one->low + one->high) / 2 - middle_of(n) + 0.5, 0), usable - n);
        if (!samples[f]) sample_orbit(o, array, fits->nodes[f], n, free), samples[f] = free, free += 4 * n;

        const double *at = samples[f], carrier = M_PI_2 * (first + middle_of(n));
        const double *terms = fits->orbits->by_line + (one->family * CW_HARMONICS + abs(one->harmonic) - 1) * CW_HARMONIC_TERMS;
        double zr = one->family < 2 ? seen.re : 0, zi = sign * (one->family < 2 ? seen.im : seen.third);
        for (int i = 0; i < n; i += LANES) {
            vd phase = (double)one->turns * load(at + PHASE * n + i) + (double)one->multiple * load(at + ANOMALY * n + i);
            vd size = polynomial(terms, CW_HARMONIC_TERMS, load(at + SHAPE * n + i)) * load(at + SIZE * n + i), x, y;
            vsincos(phase - carrier * load(fits->nodes[f] + i), &y, &x);
            store(re + i, size * (zr * x - zi * y)), store(im + i, size * (zr * y + zi * x));
        }
        one->w = wave_through(fits, f, first, re, im, c);
        c += 2 * n;
    }
}

/* Adds the lines to a signal, at this pulsar phase and anomaly. */
static void add_lines(remainder_of *r, const line_list *list, const cw_array *array, double phase, double anomaly)
{
    for (int i = 0; i < list->count; i += LANES) {
        const line *some = list->lines + i;
        int lanes = list->count - i < LANES ? list->count - i : LANES;
        vd angle = {0}, x, y;
        for (int lane = 0; lane < lanes; lane++) angle[lane] = some[lane].turns * phase + some[lane].multiple * anomaly;
        vsincos(angle, &y, &x);
        for (int lane = 0; lane < lanes; lane++) add_to_signal(r, array, some[lane].w, x[lane], y[lane]);
    }
    forget_products(r, array);
}

#endif

/* An eccentric orbit during the observations, from the closed form of Peters (1964).
 *
 * All orbits follow one track, on which the time to merger T is the only variable. With
 * xi = (T / T at tref)^(1/8), the frequency goes as xi^-3 g(e)^(3/8), where g is the time to merger
 * over that of a circular binary. The angles are nearly polynomials in xi, even if the frequency
 * doubles. So eight Chebyshev nodes give them to 1e-8.
 *
 * Cost: eight table entries, five vectors of exponentials, and four 8 x 8 matrix products. */
#ifndef CW_ORBIT_H
#define CW_ORBIT_H

#include "template.h"

#define NODES CW_ORBIT_NODES
#define LEAST_ECCENTRICITY 1e-12 /* stands for 0, which lies at the infinite end of the track */

/* A binary at tref. `place` is ln T along the track, and `speed` the post-Newtonian (M omega)^(2/3). */
typedef struct { double omega, rate, place, log_g, speed, eta, anomaly, phase; } binary;

/* One term's orbit. `shape` is e - sqrt(1 - e^2), `size` the amplitude over the Earth term's at
 * tref, and the phase is twice the mean longitude. */
enum { ANOMALY, PHASE, SHAPE, SIZE };
typedef struct {
    double rate, centre, scale;  /* the polynomials' variable is (lapse - centre) scale */
    double powers[4][NODES + 1]; /* in the order above */
    double cells[2][2];          /* [anomaly, phase][start, end of the span]: their frequencies */
    double shape, size;          /* at the start of the span, where both are largest */
    double decay;                /* (1 - e^2)^(3/2): high harmonics fall by a third of this in ln */
    double haste;                /* how much faster than xi^-3 the frequency changes, in ln */
} orbit;

/* ln(e^2 / (1 - e^2)) and ln g. The table's first and last pieces are straight, and go on for ever. */
INLINE v2 on_track(const cw_orbits *tables, double place)
{
    double x = (place - tables->first) * tables->density;
    int i = (int)smaller(larger(x, 0), tables->pieces - 1);
    v2 c[4];
    memcpy(c, tables->track + 8 * i, sizeof c), x -= i;
    return c[0] + x * (c[1] + x * (c[2] + x * c[3]));
}

/* From a row of sources. */
static binary binary_of(const cw_orbits *tables, const double *row)
{
    double e = larger(row[CW_BINARY], LEAST_ECCENTRICITY), odds = log(e * e / (1 - e * e));
    double q = row[CW_BINARY + 2], mass = exp(M_LN10 * row[2]) * SOLAR_MASS;
    binary b = {M_PI * exp(M_LN10 * row[0]), .place = odds, .eta = q / ((1 + q) * (1 + q))};
    for (int i = 0; i < 5; i++) { /* Newton's method, on a slope that stays between 0.8 and 2 */
        double here = on_track(tables, b.place)[0];
        b.place -= (here - odds) * 1e-4 / (on_track(tables, b.place + 1e-4)[0] - here);
    }
    double root = cbrt(mass * b.omega);
    b.log_g = on_track(tables, b.place)[1];
    b.rate = 256. / 5 * b.omega * root * root * root * root * root * exp(-b.log_g);
    b.speed = root * root * pow(b.eta, -0.4);
    b.anomaly = row[CW_BINARY + 1], b.phase = row[7];
    return b;
}

/* Whether it merges, or more than doubles its frequency, within so many seconds. */
INLINE int leaves_prior(const cw_orbits *tables, const binary *b, double duration)
{
    double left = 1 - b->rate * duration;
    if (left > 0.99 || left <= 0) return left <= 0;
    return on_track(tables, b->place + log(left))[1] - b->log_g - log(left) > 8. / 3 * M_LN2;
}

/* (1 - xi) / rate at the times t from tref, without cancellation. */
INLINE vd lapse_at(double rate, vd t)
{
    vd fourth = vsqrt(1 - rate * t), second = vsqrt(fourth);
    return t * vrecip((1 + fourth) * (1 + second) * (1 + vsqrt(second)));
}

INLINE vd polynomial(const double *powers, int terms, vd x)
{
    vd square = x * x, even = {0}, odd = {0};
    for (int k = (terms - 1) / 2 * 2; k >= 0; k -= 2) {
        even = even * square + powers[k];
        if (k + 1 < terms) odd = odd * square + powers[k + 1];
    }
    return even + x * odd;
}

/* The orbit as it was when its time to merger was `ratio` times that at tref. Its angles at tref
 * are the binary's. */
static void follow_orbit(const cw_orbits *tables, const cw_array *array, const binary *b, double ratio,
                         orbit *o)
{
    double half = 0.25 / array->step, start = array->offset - half, end = array->offset + half;
    double ends[CW_MOST_LANES] = {start, end, smaller(start, 0), larger(end, 0)}, rate = b->rate / ratio;
    for (int i = 0; i < 4; i += LANES) store(ends + i, lapse_at(rate, load(ends + i)));
    double reach = (ends[3] - ends[2]) / 2, shift = vlog(splat(ratio))[0];
    o->rate = rate, o->centre = ends[2] + reach, o->scale = 1 / reach;

    double log_left[NODES], paces[NODES], odds[NODES], log_g[NODES], values[4][NODES];
    for (int i = 0; i < NODES; i += LANES) {
        vd xi = 1 - rate * (o->centre + reach * load(tables->nodes + i)), cube = xi * xi * xi;
        store(log_left + i, shift + 8 * vlog(xi)), store(paces + i, 8 * reach * cube * cube * xi);
    }
    for (int i = 0; i < NODES; i++) {
        v2 entry = on_track(tables, b->place + log_left[i]);
        odds[i] = entry[0], log_g[i] = entry[1];
    }
    for (int i = 0; i < NODES; i += LANES) {
        vd root = vexp((load(log_g + i) - b->log_g - load(log_left + i)) / 8); /* of omega, the third */
        vd wide = vexp(load(odds + i)), round = vrecip(1 + wide), square = wide * round;
        vd x = b->speed * root * root * (1 + wide), turns = b->omega * root * root * root * load(paces + i);
        vd advance = x * (3 + x * (13.5 - 7 * b->eta + (12.75 - 6.5 * b->eta) * square));
        store(values[ANOMALY] + i, turns * vrecip(1 + advance)), store(values[PHASE] + i, 2 * turns);
        store(values[SHAPE] + i, vsqrt(square) - vsqrt(round)), store(values[SIZE] + i, vrecip(root));
    }
    for (int which = 0; which < 4; which++)
        for (int k = 0; k < NODES; k += LANES) {
            vd sum = {0};
            for (int i = 0; i < NODES; i++) sum += values[which][i] * load(tables->to_powers + NODES * i + k);
            store(o->powers[which] + k + (which <= PHASE), sum); /* those two are yet to be integrated */
        }

    /* Lane 0 is the start of the span, and lane 1 its end. */
    vd lapse = load(ends), z = (lapse - o->centre) * o->scale, xi = 1 - rate * lapse, cube = xi * xi * xi;
    vd to_cells = vrecip(16 * M_PI * array->step * reach * cube * cube * xi);
    for (int which = ANOMALY; which <= PHASE; which++) {
        double *powers = o->powers[which];
        vd cells = polynomial(powers + 1, NODES, z) * to_cells;
        o->cells[which][0] = cells[0], o->cells[which][1] = cells[1];
        for (int k = 2; k <= NODES; k++) powers[k] *= 1.0 / k;
        powers[0] = 0;
        powers[0] = (which == PHASE ? b->phase : b->anomaly) - polynomial(powers, NODES + 1, splat(-o->centre * o->scale))[0];
    }
    o->shape = polynomial(o->powers[SHAPE], NODES, z)[0], o->size = polynomial(o->powers[SIZE], NODES, z)[0];
    double narrow = larger((sqrt(larger(2 - o->shape * o->shape, 0)) - o->shape) / 2, 1e-6); /* sqrt(1 - e^2) */
    o->decay = narrow * narrow * narrow;
    o->haste = 1 + (log_g[0] - on_track(tables, b->place + log_left[0] + 0.1)[1]) * 10;
}

/* The four polynomials at n times, which run from -1 to 1 across the span. `out` is [4][n]. */
static void sample_orbit(const orbit *o, const cw_array *array, const double *times, int n, double *out)
{
    for (int i = 0; i < n; i += LANES) {
        vd z = (lapse_at(o->rate, array->offset + 0.25 / array->step * load(times + i)) - o->centre) * o->scale;
        for (int which = 0; which < 4; which++)
            store(out + which * n + i, polynomial(o->powers[which], NODES + (which <= PHASE), z));
    }
}

#endif

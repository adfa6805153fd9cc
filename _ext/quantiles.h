/* The mean over a pulsar's distance from a few quantiles of its prior. With a random offset, that
 * mean is unbiased however few they are, which is all that importance sampling needs. */
#ifndef CW_QUANTILES_H
#define CW_QUANTILES_H

#include "template.h"

#define USUAL_FP 4 /* ln of the number of a scan's frequencies: noise has one such line among them */
/* Points for each unit of SNR by which the distance moves the signal. Near the prior's centre, four
 * or more of them then lie within the width of a peak. */
#define DISTANCE_DETAIL 3
#define WIDENED_FROM 16 /* nodes; their weights then sum to their number within 0.4% */
#define SCATTERED_AT 0.03 /* the tolerance at which an array's ln Lambda may scatter by about 0.2 */

/* SplitMix64 (Steele, Lea & Flood 2014). */
INLINE double next_uniform(uint64_t *state)
{
    uint64_t z = *state += 0x9e3779b97f4a7c15;
    z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9, z = (z ^ z >> 27) * 0x94d049bb133111eb;
    return (double)((z ^ z >> 31) >> 11) * 0x1p-53;
}

INLINE double excess(const cw_pulsar *pulsar) { return larger(pulsar->loudest - USUAL_FP, 0); }

/* How many of a pulsar's distances source k's signal can tell apart. */
INLINE double distances_wanted(const scratch *s, const cw_array *array, const cw_pulsar *pulsar, int k,
                               const double *kpc, int available)
{
    double rate = s->rate[k];
    vd ends = eighth_root(1 + rate * pick((vl)(lane_index() > 0), splat(kpc[available - 1]), splat(kpc[0])));
    double near = ends[0], far = ends[1];
    double snr = far * sqrt(larger(s->bound[k], 0));
    double bins = s->fast[k] * array->step * pulsar->span * (1 / (near * near * near) - 1 / (far * far * far));
    return DISTANCE_DETAIL * (bins + (far - near) / far) * (snr + smaller(snr, 1));
}

/* Number j of n even quantiles of a distance. */
INLINE double quantile_of(const double *kpc, int available, int j, double offset, int n)
{
    return kpc[(int)smaller((j + offset) * available / n, available - 1)];
}

/* Node j of n, for a mean over the prior. A loud source can pull the distance far into the prior's
 * tail, where even quantiles would rarely meet its peak. So many nodes lie as they would for a prior
 * that is 1.4 times as wide, and `weigh_nodes` makes up for that. */
INLINE double node_distance(const double *kpc, int available, int j, double offset, int n)
{
    double t = (j + offset) / n;
    return quantile_of(kpc, available, 0, n < WIDENED_FROM ? t : t * t * (3 - 2 * t), 1);
}

/* Adds ln of those nodes' weights to n values, which must be padded. */
INLINE void weigh_nodes(double *values, double offset, int n)
{
    for (int j = 0; n >= WIDENED_FROM && j < n; j += LANES) {
        vd t = (lane_index() + (j + offset)) * (1.0 / n), weight = vmax(6 * t * (1 - t), splat(1e-300));
        store(values + j, load(values + j) + pick((vl)(t < 1), vlog(weight), splat(0)));
    }
}

/* How many distances leave an eccentric pulsar term of this SNR^2 little scatter, though they do not
 * resolve it. That scatter goes as the term's ln Lambda, which the data's loudest line bounds, and is
 * larger if it may meet such a line. A third of those `wanted` still put one on every peak. */
INLINE double distances_enough(const cw_pulsar *pulsar, double power, double wanted, double tolerance)
{
    double swing = smaller(power / 2, pulsar->loudest) * (1 + excess(pulsar) / 2);
    return smaller(swing, wanted / DISTANCE_DETAIL) * sqrt(sqrt(SCATTERED_AT / tolerance));
}

#endif

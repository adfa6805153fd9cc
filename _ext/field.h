/* The mean-field step of cwcore/likelihood/correlated.py, for one source in one pulsar. Each draw of
 * the signal is a row s on the common basis. Its chance goes as exp(s'Ds / 2 - s'f), where D is the
 * pulsar's own block of the gain and f the field of the data and the other pulsars.
 *
 * Cost: draws x width^2 multiply-adds for D, once, and 2 x draws x width for each field. */
#ifndef CW_FIELD_H
#define CW_FIELD_H

#include "api.h"
#include "simd.h"

/* The lanes are draws. `work` holds width x CW_MOST_DRAWS. */
static void own_gains(const double *signals, const double *matrix, int draws, int width, double *work,
                      double *gains)
{
    int vectors = (draws + LANES - 1) / LANES;
    double sums[CW_MOST_DRAWS];
    for (int j = 0; j < draws; j++)
        for (int a = 0; a < width; a++) work[a * CW_MOST_DRAWS + j] = signals[j * width + a];
    for (int v = 0; v < vectors; v += 2) { /* four sums hide the latency */
        const double *column = work + v * LANES;
        vd total[2] = {{0}};
        for (int a = 0; a < width; a++) {
            const double *row = matrix + a * width;
            vd part[2][2] = {{{0}}};
            int b = 0;
            for (; b + 1 < a; b += 2)
                for (int k = 0; k < 2; k++)
                    for (int u = 0; u < 2; u++)
                        part[k][u] += row[b + k] * load(column + (b + k) * CW_MOST_DRAWS + u * LANES);
            for (int u = 0; u < 2; u++) {
                vd own = load(column + a * CW_MOST_DRAWS + u * LANES);
                if (b < a) part[0][u] += row[b] * load(column + b * CW_MOST_DRAWS + u * LANES);
                total[u] += own * (part[0][u] + part[1][u] + 0.5 * row[a] * own);
            }
        }
        store(sums + v * LANES, total[0]), store(sums + (v + 1) * LANES, total[1]);
    }
    memcpy(gains, sums, draws * sizeof *gains);
}

static void weigh_draws(const double *signals, const double *gains, const double *field, int draws,
                        int width, double *chances, double *mean)
{
    double values[CW_MOST_DRAWS] = {0}, top = -INFINITY, total = 0;
    int whole = width / LANES * LANES;
    for (int j = 0; j < draws; j++) {
        const double *s = signals + j * width;
        vd sum = {0};
        double rest = gains[j];
        for (int a = 0; a < whole; a += LANES) sum += load(s + a) * load(field + a);
        for (int a = whole; a < width; a++) rest -= s[a] * field[a];
        values[j] = rest - sum_pair(sum, sum)[0], top = larger(top, values[j]);
    }
    for (int j = 0; j < draws; j += LANES) store(values + j, vexp(vmin(load(values + j) - top, splat(0))));
    for (int j = 0; j < draws; j++) total += values[j];
    for (int j = 0; j < draws; j++) chances[j] = values[j] * (1 / total);
    for (int a = 0; a < width && whole; a += LANES) { /* the last vector may overlap the one before */
        int at = a < whole ? a : width - LANES;
        vd sum = {0};
        for (int j = 0; j < draws; j++) sum += chances[j] * load(signals + j * width + at);
        store(mean + at, sum);
    }
    for (int a = 0; a < width && !whole; a++) {
        mean[a] = 0;
        for (int j = 0; j < draws; j++) mean[a] += chances[j] * signals[j * width + a];
    }
}

#endif

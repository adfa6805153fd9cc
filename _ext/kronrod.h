/* The phase integral by adaptive Gauss-Kronrod (7 and 15 points), in double
 * precision and with an error estimate. The circle is folded about x = 0, which
 * lays a second maximum beside the first. The first cuts lie at the maximum and at
 * growing multiples of its width, so that no peak falls between nodes.
 * It costs a hundred times the "auto" rule, which it serves to check. */
#ifndef CW_KRONROD_H
#define CW_KRONROD_H

#include "simd.h"

#define KRONROD_TOLERANCE 1e-8
#define KRONROD_PIECES 160

static const double KRONROD_NODE[8] = {
    0.9914553711208126, 0.9491079123427585, 0.8648644233597691, 0.7415311855993944,
    0.5860872354676911, 0.4058451513773972, 0.2077849550078985, 0};
static const double KRONROD_WEIGHT[8] = {
    0.0229353220105292, 0.0630920926299786, 0.1047900103222502, 0.1406532597155259,
    0.1690047266392679, 0.1903505780647854, 0.2044329400752989, 0.2094821410847278};
static const double GAUSS_WEIGHT[8] = {
    0, 0.1294849661688697, 0, 0.2797053914892767, 0, 0.3818300505051189, 0, 0.4179591836734694};

typedef struct { double x, y, lambda, mu, p; } summit;
typedef struct { double low, high, sum, error; } piece;

/* e^(g - top) at an angle d from the maximum, plus its mirror image. */
static double folded(const summit *s, double d)
{
    double sine = sin(d / 2), cosine = cos(d / 2);
    double dx = -2 * sine * (s->x * sine + s->y * cosine);
    double dy = 2 * sine * (s->x * cosine - s->y * sine);
    double drop = 0.5 * (s->lambda * dx * dx + s->mu * dy * dy);
    return drop > 60 ? 0 : exp(-drop) * (1 + exp(-smaller(2 * s->p * (s->x + dx), 60)));
}

static piece kronrod_piece(const summit *s, double low, double high)
{
    double centre = (low + high) / 2, half = (high - low) / 2, kronrod = 0, gauss = 0;
    for (int i = 0; i < 8; i++) {
        double f = folded(s, centre + half * KRONROD_NODE[i]);
        if (i < 7) f += folded(s, centre - half * KRONROD_NODE[i]);
        kronrod += KRONROD_WEIGHT[i] * f;
        gauss += GAUSS_WEIGHT[i] * f;
    }
    return (piece){low, high, kronrod * half, fabs(kronrod - gauss) * half};
}

/* The mean of e^(g - top) over the circle; `error` is relative. */
static double kronrod_mean(const summit *s, double *error)
{
    piece pieces[KRONROD_PIECES];
    int count = 0;
    double angle = atan2(s->y, s->x);
    double curvature = s->lambda * s->y * s->y + s->mu * s->x * s->x;
    double width = larger(3 / sqrt(curvature + sqrt(s->mu) + 1), 1e-30);
    for (int side = -1; side <= 1; side += 2) {
        double end = M_PI / 2 - side * angle, from = 0;
        for (double to = width; from < end; from = to, to *= 3) {
            to = smaller(to, end);
            pieces[count++] = side > 0 ? kronrod_piece(s, from, to) : kronrod_piece(s, -to, -from);
            if (folded(s, side * to) == 0) break;
        }
    }
    for (;;) {
        double sum = 0, total_error = 0;
        int worst = 0;
        for (int i = 0; i < count; i++) {
            sum += pieces[i].sum;
            total_error += pieces[i].error;
            if (pieces[i].error > pieces[worst].error) worst = i;
        }
        if (!(total_error > KRONROD_TOLERANCE * sum) || count == KRONROD_PIECES) {
            *error = total_error / sum;
            return sum / (2 * M_PI);
        }
        piece old = pieces[worst];
        pieces[worst] = kronrod_piece(s, old.low, (old.low + old.high) / 2);
        pieces[count++] = kronrod_piece(s, (old.low + old.high) / 2, old.high);
    }
}

#endif

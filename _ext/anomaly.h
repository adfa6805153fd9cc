/* The integral over an eccentric pulsar term's two angles. At a given pulsar anomaly lambda,
 *
 *     ln Lambda = c0 + Re(a e^{i phi}) + Re(b e^{2 i phi}),
 *
 * as for a circular orbit, and phase.h removes the pulsar phase phi. The five coefficients are
 * Fourier series in lambda, whose terms are the lines' products with the data and with each other.
 * The trapezoid rule then converges exponentially. Its step is halved, around the peaks alone, until
 * its error meets the tolerance.
 *
 * Cost: about 500 multiply-adds for each pair of lines that are loud enough to meet. */
#ifndef CW_ANOMALY_H
#define CW_ANOMALY_H

#include "harmonics.h"
#include "phase.h"

#define MOST_DEGREE (2 * (CW_HARMONICS + 2))
#define MOST_ANOMALIES 2048
#define MOST_HALVINGS 30 /* the step is then 1e-9 rad */
/* Two lines that are so many frequency bins apart overlap by about this share of the product of
 * their SNRs, or less. */
#define APART_BINS 3
#define APART_OVERLAP 0.1
#define ANOMALY_DEPTH 10 /* in ln Lambda, below the highest anomaly, from where no step is halved */

typedef struct {
    int degree, widest;                /* of the series, and of a single line */
    v2 terms[3][2 * MOST_DEGREE + 1];  /* [c0, a, b][multiple + MOST_DEGREE] */
    double folded[MOST_DEGREE + 1][10]; /* of cos and sin, for c0 and the two parts of a and b */
    /* The rule's points, in steps, and ln Lambda at them. They are the last that were needed. */
    int count;
    double step, offset, place[MOST_ANOMALIES + PAD], value[MOST_ANOMALIES + PAD];
    double *rows; /* [4][size]: the grid's products with one line */
    int *stamps;  /* by block: the line whose products `rows` holds there */
} anomaly_series;

/* Adds Re(value e^{i (turns phi + multiple lambda)}) to ln Lambda. */
INLINE void add_to_series(anomaly_series *s, int turns, int multiple, v2 value)
{
    if (turns < 0) turns = -turns, multiple = -multiple, value[1] = -value[1];
    s->terms[turns][MOST_DEGREE + multiple] += value;
    s->degree = abs(multiple) > s->degree ? abs(multiple) : s->degree;
}

/* A wave's products with a block of the grid's e^{i omega t}, and then with their conjugates. */
INLINE void block_products(double *rows, wave w, const cw_pulsar *pulsar, size_t size, int block)
{
    for (int j = block * BLOCK; j < (block + 1) * BLOCK; j += LANES) {
        const double *cosine = pulsar->gram + w.first * 2 * size + j, *sine = cosine + 2 * size * size;
        vd r[4] = {0}, i[4] = {0};
        for (int k = 0; k < w.width; k++, cosine += 2 * size, sine += 2 * size) {
            vd gram[4] = {load(cosine), load(cosine + size), load(sine), load(sine + size)};
            for (int t = 0; t < 4; t++) r[t] += w.c[k] * gram[t], i[t] += w.c[w.width + k] * gram[t];
        }
        store(rows + j, r[0] - r[3] - i[1] - i[2]), store(rows + size + j, i[0] - i[3] + r[1] + r[2]);
        store(rows + 2 * size + j, r[0] + r[3] + i[1] - i[2]), store(rows + 3 * size + j, i[0] + i[3] - r[1] + r[2]);
    }
}

/* The series of a term's lines against a remainder, without that remainder's own ln Lambda. */
static void find_series(anomaly_series *s, const line_list *list, remainder_of *left,
                        const cw_array *array, const cw_pulsar *pulsar)
{
    const line *lines = list->lines;
    const size_t size = array->size;
    s->degree = s->widest = 0;
    for (int i = 0; i < list->count; i++) {
        s->widest = abs(lines[i].multiple) > s->widest ? abs(lines[i].multiple) : s->widest;
        find_products(left, array, pulsar, lines[i].w.first, lines[i].w.first + lines[i].w.width);
    }
    for (int t = 0; t < 3; t++) memset(s->terms[t] + MOST_DEGREE - 2 * s->widest, 0, (4 * s->widest + 1) * sizeof(v2));
    memset(s->stamps, 0, (size / BLOCK + 1) * sizeof *s->stamps);
    /* The lines within one frequency bin add up coherently, so each may be that much fainter. */
    double share = larger(smaller(list->orbits, 1), 1.0 / (list->count + 1)), faintest = list->tolerance * share * share / 2;
    double least = faintest * faintest, apart = 2 * APART_BINS / (array->step * pulsar->span);
    for (int i = 0; i < list->count; i++) {
        const line *one = lines + i;
        add_to_series(s, one->turns, one->multiple, wave_products(one->w, left->rest + one->w.first, size));
        for (const line *other = one; other < lines + list->count; other++) {
            double most = one->power * other->power, gap = fabs(one->low + one->high - other->low - other->high);
            if (other > one && !(most > least)) break;
            if (gap > apart && most * (APART_OVERLAP * APART_OVERLAP) < least) continue;
            for (int b = other->w.first / BLOCK; b * BLOCK < other->w.first + other->w.width; b++)
                if (s->stamps[b] != i + 1) s->stamps[b] = i + 1, block_products(s->rows, one->w, pulsar, size, b);
            vd sums[4] = {0};
            for (int k = 0; k < other->w.width; k += LANES) {
                const double *at = s->rows + other->w.first + k;
                vd re = load(other->w.c + k), im = load(other->w.c + other->w.width + k);
                vd a = load(at), b = load(at + size), c = load(at + 2 * size), d = load(at + 3 * size);
                sums[0] += re * a - im * b, sums[1] += re * b + im * a;
                sums[2] += re * c + im * d, sums[3] += re * d - im * c;
            }
            double factor = other == one ? -0.25 : -0.5;
            add_to_series(s, one->turns + other->turns, one->multiple + other->multiple, factor * sum_pair(sums[0], sums[1]));
            add_to_series(s, one->turns - other->turns, one->multiple - other->multiple, factor * sum_pair(sums[2], sums[3]));
        }
    }
    for (int m = 0; m <= s->degree; m++)
        for (int t = 0; t < 3; t++) {
            v2 up = s->terms[t][MOST_DEGREE + m], down = m ? s->terms[t][MOST_DEGREE - m] : (v2){0};
            double *out = s->folded[m] + (t ? 4 * t - 2 : 0);
            out[0] = up[0] + down[0], out[1] = down[1] - up[1];
            if (t) out[2] = up[1] + down[1], out[3] = up[0] - down[0];
        }
}

/* The five coefficients at n of the rule's places, as the first nodes of `nodes`. */
static void series_at(const anomaly_series *s, const double *places, int n, scratch *nodes)
{
    double *lists[5] = {nodes->c0, nodes->a[0], nodes->a[1], nodes->b[0], nodes->b[1]};
    for (int i = 0; i < n; i += LANES) {
        vd x, y, cosine = splat(1), sine = {0}, sums[5] = {0};
        vsincos(s->offset + s->step * pick((vl)(lane_index() < n - i), load(places + i), splat(0)), &y, &x);
        for (int m = 0; m <= s->degree; m++) {
            for (int t = 0; t < 5; t++) sums[t] += s->folded[m][2 * t] * cosine + s->folded[m][2 * t + 1] * sine;
            vd next = cosine * x - sine * y;
            sine = sine * x + cosine * y, cosine = next;
        }
        for (int t = 0; t < 5; t++) store(lists[t] + i, sums[t]);
    }
}

/* ln of the mean of Lambda over both angles. `known` is the rest of the pulsar's ln Lambda, since the
 * tolerance is relative for a negative total. With a random `shift` from 0 to 1, the mean is unbiased. */
static double over_both_angles(anomaly_series *s, scratch *nodes, int rule, double tolerance, double known,
                               double shift)
{
    double *place = s->place, *value = s->value, whole = s->count = s->degree ? (s->widest + 9) / 8 * 8 : 1;
    s->step = 2 * M_PI / whole, s->offset = shift * s->step;
    for (int i = 0; i < s->count; i++) place[i] = i;
    series_at(s, place, s->count, nodes), remove_phase(nodes, s->count, rule);
    memcpy(value, nodes->value, s->count * sizeof *value);
    if (s->count == 1) return value[0];
    for (int halvings = 0;; halvings++) {
        int n = s->count;
        double rise[MOST_ANOMALIES + PAD], fresh[MOST_ANOMALIES + PAD], *weight = fresh, top = value[0];
        for (int i = 1; i < n; i++) top = larger(top, value[i]);
        pad(value, n, top);
        for (int i = 0; i < n; i += LANES) store(weight + i, vexp(load(value + i) - top));
        /* Two estimates of the error. One is from the difference between the even and the odd points,
         * and the other takes each peak for a Gaussian, which may rise between them. */
        double sum = 0, alternating = 0, worst = -INFINITY;
#define ADJACENT(i, j) (place[j] - place[i] == 1 || place[j] - place[i] == 1 - whole)
        for (int i = 0, before = n - 1; i < n; before = i++) {
            int after = i + 1 < n ? i + 1 : 0;
            double bend = ADJACENT(before, i) && ADJACENT(i, after) ? 2 * value[i] - value[before] - value[after] : 0;
            sum += weight[i], alternating += (int64_t)place[i] & 1 ? weight[i] : -weight[i];
            rise[i] = value[i] - top + larger(bend, 0) / 4;
            if (bend > 1) worst = larger(worst, rise[i] - 2 * M_PI * M_PI / bend);
        }
        double result = top + vlog(splat(sum / whole))[0], ratio = alternating / sum;
        double error = ratio * ratio / 4 + (worst > 0 ? 2 + worst : 2 * vexp(splat(worst))[0]);
        if (error < tolerance * (1 + larger(-result - known, 0)) || 2 * n > MOST_ANOMALIES || halvings == MOST_HALVINGS)
            return result;

        char halved[MOST_ANOMALIES / 2];
        double old[2][MOST_ANOMALIES / 2];
        int added = 0;
        for (int i = 0; i < n; i++) {
            int after = i + 1 < n ? i + 1 : 0;
            halved[i] = ADJACENT(i, after) && larger(rise[i], rise[after]) > -ANOMALY_DEPTH;
            old[0][i] = 2 * place[i], old[1][i] = value[i];
            fresh[added] = 2 * place[i] + 1, added += halved[i];
        }
#undef ADJACENT
        if (!added) return result;
        s->step /= 2, whole *= 2, s->count = 0;
        series_at(s, fresh, added, nodes), remove_phase(nodes, added, rule);
        for (int i = 0, k = 0; i < n; i++) {
            if (halved[i] || halved[i ? i - 1 : n - 1]) place[s->count] = old[0][i], value[s->count++] = old[1][i];
            if (halved[i]) place[s->count] = fresh[k], value[s->count++] = nodes->value[k++];
        }
    }
}

#endif

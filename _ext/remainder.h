/* A pulsar's residuals less a signal that may cover much of the grid, such as all the harmonics of
 * an eccentric orbit. The grid is cut into blocks of eight points. Only the blocks that the signal
 * touches are kept, and the products of a block with the remainder are found when they are first
 * wanted.
 *
 * Cost: 256 multiply-adds for each pair of a block of the signal and a block that is wanted. */
#ifndef CW_REMAINDER_H
#define CW_REMAINDER_H

#include "chirp.h"

#define BLOCK 8

typedef struct {
    int count, *blocks;    /* that the signal touches; none stands for no signal */
    char *touched, *known; /* by block */
    double *signal, *rest; /* [2 size]: its coefficients, and the grid's products with the remainder */
} remainder_of;

INLINE void forget_products(remainder_of *r, const cw_array *array)
{
    memset(r->known, 0, array->size / BLOCK + 1);
}

INLINE void clear_signal(remainder_of *r, const cw_array *array)
{
    r->count = 0, memset(r->touched, 0, array->size / BLOCK + 1), forget_products(r, array);
}

/* Adds Re(z w) to the signal, which must end within the grid's whole blocks. */
INLINE void add_to_signal(remainder_of *r, const cw_array *array, wave w, double zr, double zi)
{
    double *cosines = r->signal, *sines = cosines + array->size;
    for (int b = w.first / BLOCK; b * BLOCK < w.first + w.width; b++) {
        if (r->touched[b]) continue;
        r->touched[b] = 1, r->blocks[r->count++] = b;
        memset(cosines + b * BLOCK, 0, BLOCK * sizeof *sines), memset(sines + b * BLOCK, 0, BLOCK * sizeof *sines);
    }
    for (int j = 0, at = w.first; j < w.width; j += LANES, at += LANES) {
        vd re = load(w.c + j), im = load(w.c + w.width + j);
        store(cosines + at, load(cosines + at) + zr * re - zi * im);
        store(sines + at, load(sines + at) - zr * im - zi * re);
    }
}

/* The signal of `to` becomes the sum of both. */
static void add_signal(remainder_of *to, const remainder_of *from, const cw_array *array)
{
    for (int i = 0; i < from->count; i++) {
        double c[2 * BLOCK];
        int first = from->blocks[i] * BLOCK;
        for (int j = 0; j < BLOCK; j++) c[j] = from->signal[first + j], c[BLOCK + j] = -from->signal[array->size + first + j];
        add_to_signal(to, array, (wave){first, BLOCK, c}, 1, 0);
    }
}

/* Makes `rest` valid from the grid point `first` to just before `end`. */
static void find_products(remainder_of *r, const cw_array *array, const cw_pulsar *pulsar, int first, int end)
{
    const size_t size = array->size, stride = 2 * size;
    for (int b = first / BLOCK; b * BLOCK < end; b++) {
        if (r->known[b]) continue;
        r->known[b] = 1;
        size_t start = b * BLOCK + BLOCK <= (int)size ? (size_t)b * BLOCK : size - BLOCK;
        for (int part = 0; part < 2 * BLOCK; part += LANES) {
            size_t row = start + part % BLOCK + part / BLOCK * size;
            vd sums[LANES] = {0};
            for (int i = 0; i < r->count; i++)
                for (int j = 0; j < BLOCK; j += LANES) {
                    const double *signal = r->signal + r->blocks[i] * BLOCK + j;
                    const double *gram = pulsar->gram + row * stride + r->blocks[i] * BLOCK + j;
                    vd cosines = load(signal), sines = load(signal + size);
                    for (int k = 0; k < LANES; k++, gram += stride) sums[k] += cosines * load(gram) + sines * load(gram + size);
                }
            store(r->rest + row, load(pulsar->data + row) - sum_each(sums));
        }
    }
}

/* The signal's (r|s) and (s|s). */
static v2 signal_products(remainder_of *r, const cw_array *array, const cw_pulsar *pulsar)
{
    vd data = {0}, power = {0};
    for (int i = 0; i < r->count; i++) {
        int first = r->blocks[i] * BLOCK;
        find_products(r, array, pulsar, first, first + BLOCK);
        for (int part = 0; part < 2 * BLOCK; part += LANES) {
            size_t at = first + part % BLOCK + part / BLOCK * (size_t)array->size;
            vd signal = load(r->signal + at), own = load(pulsar->data + at);
            data += signal * own, power += signal * (own - load(r->rest + at));
        }
    }
    return sum_pair(data, power);
}

#endif

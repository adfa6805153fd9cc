/* One thread's work arrays. A "node" is one source, pulsar and distance; each
 * stage of the kernel runs over a whole list of them, so that it vectorises. */
#ifndef CW_SCRATCH_H
#define CW_SCRATCH_H

#include <stdlib.h>

#include "api.h"
#include "simd.h"

#define SOURCES (CW_CHUNK + PAD)

/* A stretch of the distance integral, with ln Lambda at five even steps. */
typedef struct {
    double low, high, value[5], log_mass, error;
} panel;

typedef struct {
    /* Each source: its place on the frequency grid, its axes and amplitudes. */
    double y[SOURCES], x[SOURCES], weights[SOURCES][CW_WIDTH], chirp[SOURCES];
    int cell[SOURCES];
    double m[2][SOURCES], n[3][SOURCES], direction[3][SOURCES];
    double plus[2][SOURCES], cross[2][SOURCES];

    /* Each source in the current pulsar: z, chi^8 - 1 per kpc, and the Earth term. */
    double z[2][SOURCES], rate[SOURCES], data[2][SOURCES], self[3][SOURCES];
    double earth[SOURCES], power[SOURCES], result[SOURCES];

    /* Each node. ln Lambda = c0 + Re(a e^{i phi}) + Re(b e^{2 i phi}). */
    int capacity;
    int *source, *members[4];
    double *chi, *grid, *c0, *a[2], *b[2];
    double *p, *q, *beta, *mean, *value, *error;
    double *packed[4];
    float *single[7];
    panel *panels;
} scratch;

static void *allocate(int cells)
{
    /* The finest scan has four nodes in a cell; a chunk starts with three for each source. */
    size_t capacity = 4 * (size_t)cells + 4 * CW_CHUNK, length = capacity + 2 * PAD;
    size_t bytes = length * (17 * sizeof(double) + 7 * sizeof(float) + 5 * sizeof(int));
    scratch *s = malloc(sizeof(scratch) + capacity / 4 * sizeof(panel) + bytes);
    if (!s) return NULL;
    s->capacity = (int)capacity;
    s->panels = (panel *)(s + 1);
    double *d = (double *)(s->panels + capacity / 4);
    double **doubles[17] = {&s->chi, &s->grid, &s->c0, s->a, s->a + 1, s->b, s->b + 1,
                            &s->p, &s->q, &s->beta, &s->mean, &s->value, &s->error,
                            s->packed, s->packed + 1, s->packed + 2, s->packed + 3};
    for (int i = 0; i < 17; i++, d += length) *doubles[i] = d;
    float *f = (float *)d;
    for (int i = 0; i < 7; i++, f += length) s->single[i] = f;
    s->source = (int *)f;
    for (int i = 0; i < 4; i++) s->members[i] = s->source + (i + 1) * length;
    return s;
}

/* Fills the lanes past the end of a list, so that no vector meets an undefined value. */
INLINE void pad(double *list, int n, double value) { store(list + n, splat(value)); }
INLINE void padf(float *list, int n) { storef(list + n, (vf){0}); }

#endif

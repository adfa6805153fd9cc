/* One thread's work arrays. A "node" is one source, pulsar and distance; each
 * stage of the kernel runs over a whole list of them, so that it vectorises. */
#ifndef CW_SCRATCH_H
#define CW_SCRATCH_H

#include <stdlib.h>

#include "remainder.h"

#define SOURCES (CW_CHUNK + PAD)
#define GROUP 32        /* distance integrals that advance together */
#define GROUP_NODES 512 /* a group takes no further integral beyond this */
#define REST_BATCH 256  /* grid products that are written before any is read */
#define ROUND_SPLITS 8  /* of one integral's panels, in one round */
#define MOST_SPLITS 200 /* and in all */

_Static_assert(4 * GROUP * ROUND_SPLITS <= 3 * CW_CHUNK && GROUP_NODES <= 3 * CW_CHUNK,
               "every list of nodes must fit");

/* Stretches of distance integrals, each with a quartic for ln Lambda. */
typedef struct {
    int count, *owner;
    double *centre, *half, *c[5], *error, *log_mass, *share;
} panel_list;

typedef struct {
    /* Each source, in order of frequency: its place on the grid, its axes and amplitudes. */
    double y[SOURCES], x[SOURCES], weights[SOURCES][CW_WIDTH], chirp[SOURCES];
    int cell[SOURCES];
    const ptrdiff_t *row; /* in the job */
    double m[2][SOURCES], n[3][SOURCES], direction[3][SOURCES];
    double plus[2][SOURCES], cross[2][SOURCES];

    /* Its chirp, about the grid's time origin. A plain source has an eps of 0. `top` is the highest
     * cell that it reaches, `fast` a frequency that allows for that, and `gain` by how much a chirp
     * may fit the data better than any sinusoid. `outside` is its share of CW_OUTSIDE. */
    const cw_fits *fits;
    double negligible, narrow; /* drifts */
    double eps[SOURCES], fast[SOURCES], gain[SOURCES], outside[SOURCES];
    double bent[SOURCES]; /* |z|^2 at most, times the share of M that the chirp can change */
    int top[SOURCES];
    wave earth_wave[SOURCES];
    double *coefficients;

    /* Each source in the current pulsar: z, chi^8 - 1 per kpc, and the Earth term. */
    double pattern[2][SOURCES]; /* F+ and Fx */
    double z[2][SOURCES], rate[SOURCES], data[2][SOURCES], self[3][SOURCES];
    double hopeless[SOURCES]; /* 1 once it may skip its pulsar terms, and else 0 */
    double earth[SOURCES], power[SOURCES], result[SOURCES];
    double bound[SOURCES]; /* on the SNR² of a term with amplitude z, at any lower frequency */

    /* Each node. ln Lambda = c0 + Re(a e^{i phi}) + Re(b e^{2 i phi}). */
    double accuracy; /* that Laplace's method must reach */
    int longest; /* the most panels that one integral starts with */
    int *source, *members[6];
    double *chi, *grid, *c0, *a[2], *b[2];
    double *p, *q, *beta, *mean, *value, *error;
    double *shape, *jacobian; /* of the distance prior */
    float *single[7];

    int subtracted;           /* whether the pulsar's `data` already lack every Earth term */
    double *rest, *wide_rest; /* the grid's products with the residuals less a source's Earth term */
    panel_list panels;

    /* NULL for circular sources. A remainder that has a signal replaces its source's Earth term. */
    struct eccentric_work *eccentric;
    remainder_of *left;
} scratch;

INLINE void *take(char **next, size_t bytes)
{
    void *start = *next;
    *next += ((bytes + 63) / 64 | 1) * 64; /* an odd number of lines spreads over the cache */
    return start;
}

/* The finest first scan has five nodes in a cell. */
INLINE size_t longest_scan(int cells) { return cells + cells / 4 + 16; }
INLINE size_t most_nodes(int cells) { return 4 * longest_scan(cells) + 3 * CW_CHUNK + 64; }
INLINE size_t most_panels(int cells) { return most_nodes(cells) / 4 + GROUP * (MOST_SPLITS + 2 * ROUND_SPLITS); }

INLINE size_t scratch_bytes(int cells)
{
    size_t lists = most_nodes(cells) * (15 * 8 + 14 * 4) + most_panels(cells) * (10 * 8 + 4);
    return sizeof(scratch) + lists + 32 * (cells + CW_WIDTH + REST_BATCH) + 64 * 128;
}

static scratch *lay_out_scratch(char **next, int cells)
{
    size_t nodes = most_nodes(cells), panels = most_panels(cells), row = cells + CW_WIDTH + REST_BATCH;
    scratch *s = take(next, sizeof(scratch));
    panel_list *list = &s->panels;
    s->longest = (int)longest_scan(cells), s->eccentric = NULL, s->left = NULL;
    double **by_node[15] = {&s->chi, &s->grid, &s->c0, s->a, s->a + 1, s->b, s->b + 1,
                            &s->p, &s->q, &s->beta, &s->mean, &s->value, &s->error,
                            &s->shape, &s->jacobian};
    double **by_panel[10] = {&list->centre, &list->half, list->c, list->c + 1, list->c + 2,
                             list->c + 3, list->c + 4, &list->error, &list->log_mass, &list->share};
    for (int i = 0; i < 15; i++) *by_node[i] = take(next, 8 * nodes);
    for (int i = 0; i < 7; i++) s->single[i] = take(next, 4 * nodes);
    for (int i = 0; i < 6; i++) s->members[i] = take(next, 4 * nodes);
    s->source = take(next, 4 * nodes);
    s->rest = take(next, 16 * row), s->wide_rest = take(next, 16 * row);
    for (int i = 0; i < 10; i++) *by_panel[i] = take(next, 8 * panels);
    list->owner = take(next, 4 * panels);
    return s;
}

/* Fills the lanes past the end of a list, so that no vector meets an undefined value. */
INLINE void pad(double *list, int n, double value) { store(list + n, splat(value)); }
INLINE void padf(float *list, int n) { storef(list + n, (vf){0}); }
INLINE void padi(int *list, int n) { memset(list + n, 0, LANES * sizeof *list); }

#endif

/* Samplers try many sources that are far too loud, and those have the dearest distance integrals.
 * Once the pulsars so far put a source below the job's floor, by more than the lines in the others
 * could make up, it keeps its Earth terms alone. Those take a sinusoid's power even for a chirp,
 * which is far too little where the timing model absorbs the sinusoid. So they may only lower it.
 *
 * The worst pulsar does not count, so that a dropout can still leave it out. Neighbours at one
 * position are one pulsar at several noise values, and count by their best. */
#ifndef CW_SCREEN_H
#define CW_SCREEN_H

#include "distance.h"

typedef struct {
    double left, line; /* the excess of the pulsars that are still to come, and of this one */
    double sum[CW_CHUNK], worst[CW_CHUNK], best[CW_CHUNK];
} screen;

INLINE int ends_pulsar(const cw_array *array, int p)
{
    const cw_pulsar *at = array->pulsars + p;
    return p + 1 == array->count || memcmp(at[0].position, at[1].position, sizeof at->position);
}

static void open_screen(screen *seen, const cw_array *array, int n)
{
    double most = seen->left = 0;
    for (int p = array->count - 1; p >= 0; p--) {
        if (ends_pulsar(array, p)) seen->left += most, most = 0;
        most = larger(most, excess(array->pulsars + p));
    }
    seen->left += most, seen->line = 0;
    for (int i = 0; i < n; i++) seen->sum[i] = seen->worst[i] = 0, seen->best[i] = -INFINITY;
}

/* Takes pulsar p's values. */
static void update_screen(screen *seen, scratch *s, const cw_array *array, int p, const double *value,
                          double floor, int n)
{
    seen->line = larger(seen->line, excess(array->pulsars + p));
    for (int i = 0; i < n; i++) seen->best[i] = larger(seen->best[i], value[i]);
    if (!ends_pulsar(array, p)) return;
    seen->left -= seen->line, seen->line = 0;
    for (int i = 0; i < n; i++) {
        seen->sum[i] += seen->best[i], seen->worst[i] = smaller(seen->worst[i], seen->best[i]);
        seen->best[i] = -INFINITY;
        if (seen->sum[i] - seen->worst[i] + seen->left < floor) s->hopeless[i] = 1, s->bent[i] = 0;
    }
}

#endif

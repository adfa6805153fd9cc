/* ln Lambda along *rays*: sources that differ only in their strain. At one frequency a pulsar sees a
 * source through three numbers: the size and the angle of z, and the rate that sets the pulsar term's
 * frequency. So a table of those holds its ln Lambda for every source. The strains of a ray are evenly
 * spaced in the logarithm, as are the table's sizes, so a whole ray is one shifted row of it.
 *
 * The values only steer draws, so rough logarithms suffice, and 16 bits for an entry. Reading the
 * table is the largest cost.
 *
 * Cost for each ray and pulsar: about 45 operations for the geometry, and 2 x CW_RAY_CELLS. */
#ifndef CW_RAYS_H
#define CW_RAYS_H

#include "projection.h"

#define RAY_TILE CW_RAY_TILE
#define RAY_LOOP for (int i = 0; i < n; i += PAD)

/* The steps of a Kronecker sequence that fills six dimensions evenly: the inverse powers of the
 * root of x^7 = x + 1. */
static const double RAY_STEPS[CW_RAY_AXES] = {0.8986537126286993, 0.8075784952213448, 0.7257334129697598,
                                              0.6521830259439717, 0.5860866975779695, 0.5266889867007359};

typedef struct {
    float rate[RAY_TILE], m[2][RAY_TILE], n[3][RAY_TILE], direction[3][RAY_TILE];
    float plus[2][RAY_TILE], cross[2][RAY_TILE];
} ray_tile;

INLINE vf splatf(float x) { return x - (vf){0}; }
INLINE vf pickf(vi mask, vf yes, vf no) { return (vf)((mask & (vi)yes) | (~mask & (vi)no)); }
INLINE vf clipf(vf x, float low, float high) { return -vmaxf(-vmaxf(x, splatf(low)), splatf(-high)); }

INLINE vf load_short(const short *p)
{
#if LANES == 8 && defined(NATIVE)
    return _mm512_cvtepi32_ps(_mm512_cvtepi16_epi32(_mm256_loadu_si256((const __m256i *)p)));
#elif LANES == 4 && defined(NATIVE)
    return _mm256_cvtepi32_ps(_mm256_cvtepi16_epi32(_mm_loadu_si128((const __m128i *)p)));
#else
    vf v;
    for (int i = 0; i < PAD; i++) v[i] = p[i];
    return v;
#endif
}

/* log2 x for positive x, to 0.008. */
INLINE vf log2_rough(vf x)
{
    vf mantissa = (vf)(((vi)x & 0x007fffff) | 0x3f800000) - 1.0f;
    vf exponent = __builtin_convertvector(((vi)x >> 23) - 127, vf);
    return exponent + mantissa * (1.3466f - 0.3466f * mantissa);
}

/* The angle of x + iy in turns, from 0 to 1, to 0.001. */
INLINE vf turns_rough(vf x, vf y)
{
    vf ax = (vf)((vi)x & INT32_MAX), ay = (vf)((vi)y & INT32_MAX);
    vf t = (ay - ax) * vrecipf(ax + ay + 1e-30f), turns = 0.125f + t * (0.15625f - 0.03125f * t * t);
    turns = pickf(x < 0, 0.5f - turns, turns);
    return pickf(y < 0, 1.0f - turns, turns);
}

/* What no pulsar changes, for the points u of the unit cube. It follows `prepare_sources`. */
INLINE void prepare_rays(const cw_rays *job, double (*u)[RAY_TILE], int n, ray_tile *t)
{
    for (int i = 0; i < (n + PAD - 1) / PAD * PAD; i += LANES) {
        vd v[CW_RAY_AXES], sp, cp, s2, c2, im, re;
        for (int a = 0; a < CW_RAY_AXES; a++) v[a] = job->low[a] + job->width[a] * load(u[a] + i);
        vd ct = v[1], st = vsqrt(1 - ct * ct), odd = 2 * v[3], even = 1 + v[3] * v[3];
        vsincos(v[2], &sp, &cp), vsincos(2 * v[4], &s2, &c2), vsincos(v[5], &im, &re);
        narrow(t->rate + i, v[0]), narrow(t->m[0] + i, sp), narrow(t->m[1] + i, -cp);
        narrow(t->n[0] + i, -ct * cp), narrow(t->n[1] + i, -ct * sp), narrow(t->n[2] + i, st);
        narrow(t->direction[0] + i, st * cp), narrow(t->direction[1] + i, st * sp);
        narrow(t->direction[2] + i, ct);
        narrow(t->plus[0] + i, re * odd * s2 + im * even * c2);
        narrow(t->plus[1] + i, im * odd * s2 - re * even * c2);
        narrow(t->cross[0] + i, re * odd * c2 - im * even * s2);
        narrow(t->cross[1] + i, im * odd * c2 + re * even * s2);
    }
}

/* Adds pulsar p's row of the table to each ray's values. */
INLINE void add_pulsar(const cw_rays *job, int p, const ray_tile *t, int n, float (*values)[CW_RAY_CELLS])
{
    const double *at = job->pulsars + 4 * p;
    float x = at[0], y = at[1], z = at[2], rate = at[3], between[RAY_TILE];
    float per_octave = 0.5 / job->octaves, last = job->length - CW_RAY_CELLS - 1;
    int32_t place[RAY_TILE], step[RAY_TILE];
    RAY_LOOP {
        vf mp = loadf(t->m[0] + i) * x + loadf(t->m[1] + i) * y;
        vf np = loadf(t->n[0] + i) * x + loadf(t->n[1] + i) * y + loadf(t->n[2] + i) * z;
        vf cosine = loadf(t->direction[0] + i) * x + loadf(t->direction[1] + i) * y +
                    loadf(t->direction[2] + i) * z;
        /* 1 / (1 - cos mu) is (1 + cos mu) / sin^2 mu. */
        vf inverse = (1.0f + cosine) * vrecipf(mp * mp + np * np + 1e-20f);
        vf plus = 0.5f * (mp * mp - np * np) * inverse, cross = mp * np * inverse;
        vf zr = plus * loadf(t->plus[0] + i) + cross * loadf(t->cross[0] + i);
        vf zi = plus * loadf(t->plus[1] + i) + cross * loadf(t->cross[1] + i);
        /* The size of z is at most 2, which takes the end of a row. */
        vf shift = clipf(last + (log2_rough(zr * zr + zi * zi + 1e-30f) - 2.0f) * per_octave, 0, last);
        vf own = loadf(t->rate + i) + rate + (float)job->per_lag * log2_rough(vmaxf(1.0f - cosine, splatf(1e-9f)));
        vi first = __builtin_convertvector(shift, vi);
        vi turn = __builtin_convertvector(clipf(turns_rough(zr, zi) * (float)job->turns, 0, job->turns - 1), vi);
        vi row = turn * job->length + first, fine = __builtin_convertvector(clipf(own, 0, job->steps - 1), vi);
        memcpy(place + i, &row, sizeof row), memcpy(step + i, &fine, sizeof fine);
        storef(between + i, shift - __builtin_convertvector(first, vf));
    }
    int block = job->turns * job->length;
    const short *table = job->table + (size_t)p * job->rates * block;
    for (int i = 0; i < n; i++) {
        place[i] += job->rate_at[step[i]] * block;
        __builtin_prefetch(table + place[i]), __builtin_prefetch(table + place[i] + CW_RAY_CELLS);
    }
    for (int i = 0; i < n; i++)
        for (int k = 0; k < CW_RAY_CELLS; k += PAD) {
            vf below = load_short(table + place[i] + k), above = load_short(table + place[i] + k + 1);
            storef(values[i] + k, loadf(values[i] + k) + below + between[i] * (above - below));
        }
}

INLINE void trace_rays(const cw_rays *job, double (*u)[RAY_TILE], int n, float (*values)[CW_RAY_CELLS])
{
    ray_tile tile;
    prepare_rays(job, u, n, &tile);
    memset(values, 0, n * sizeof *values);
    for (int p = 0; p < job->count; p++) add_pulsar(job, p, &tile, n, values);
    for (int i = 0; i < n; i++)
        for (int k = 0; k < CW_RAY_CELLS; k += PAD)
            storef(values[i] + k, exp2_single(clipf(loadf(values[i] + k) * (1.0f / CW_RAY_UNITS), -60, 60)));
}

static void follow_rays(const cw_rays *job, const double *rays, int n, float *out)
{
    double u[CW_RAY_AXES][RAY_TILE] = {{0}};
    for (int i = 0; i < n; i++)
        for (int a = 0; a < CW_RAY_AXES; a++) u[a][i] = rays[i * CW_RAY_AXES + a];
    trace_rays(job, u, n, (void *)out);
}

/* The tries of one draw are a Kronecker sequence from a random start. Most are then moved into the
 * bins of their slots, on each axis by itself, as in the VEGAS algorithm. */
static void choose_rays(const cw_rays *job, const cw_ray_draws *draws, ptrdiff_t first, ptrdiff_t end)
{
    double u[CW_RAY_AXES][RAY_TILE] = {{0}}, density[CW_RAY_AXES][CW_RAY_BINS] = {{0}};
    double proposal[RAY_TILE], sums[RAY_TILE];
    float values[RAY_TILE][CW_RAY_CELLS] __attribute__((aligned(64)));
    enum { UNIFORMS = CW_RAY_AXES + 2 };
    int tries = draws->tries;
    for (int i = 0; i < CW_RAY_AXES * CW_RAY_SLOTS; i++)
        density[i / CW_RAY_SLOTS][draws->bins[i]] += (double)CW_RAY_BINS / CW_RAY_SLOTS;
    for (int count; first < end; first += count) {
        count = end - first < RAY_TILE / tries ? (int)(end - first) : RAY_TILE / tries;
        const double *uniforms = draws->uniforms + first * UNIFORMS;
        for (int i = 0; i < count * tries; i++) proposal[i] = 1 - 1. / CW_RAY_PERIOD;
        for (int a = 0; a < CW_RAY_AXES; a++)
            for (int k = 0, i = 0; k < count; k++)
                for (int j = 0; j < tries; j++, i++) {
                    double along = CW_RAY_SLOTS * (uniforms[k * UNIFORMS + a] + j * RAY_STEPS[a]);
                    int whole = (int)along, slot = whole & (CW_RAY_SLOTS - 1), plain = j % CW_RAY_PERIOD == 0;
                    int bin = plain ? slot / (CW_RAY_SLOTS / CW_RAY_BINS) : draws->bins[a * CW_RAY_SLOTS + slot];
                    u[a][i] = (bin + (along - whole)) * (1. / CW_RAY_BINS), proposal[i] *= density[a][bin];
                }
        trace_rays(job, u, count * tries, values);
        for (int i = 0; i < count * tries; i++) {
            vf sum = {0};
            float parts[PAD];
            for (int k = 0; k < CW_RAY_CELLS; k += PAD) sum += loadf(values[i] + k) * loadf(draws->weights + k);
            storef(parts, sum);
            vd both = widen(parts) + widen(parts + LANES);
            sums[i] = sum_pair(both, both)[0] / (proposal[i] + 1. / CW_RAY_PERIOD);
        }
        for (int k = 0; k < count; k++) {
            double *below = sums + k * tries;
            for (int j = 1; j < tries; j++) below[j] += below[j - 1];
            int taken = k * tries + reaching(below, tries, uniforms[k * UNIFORMS + CW_RAY_AXES]);
            for (int a = 0; a < CW_RAY_AXES; a++) draws->rays[(first + k) * CW_RAY_AXES + a] = u[a][taken];
            draws->means[first + k] = below[tries - 1] / tries;
            double along[CW_RAY_CELLS], sum = 0;
            for (int c = 0; c < CW_RAY_CELLS; c++) along[c] = sum += (double)values[taken][c] * draws->weights[c];
            draws->cells[first + k] = reaching(along, CW_RAY_CELLS, uniforms[k * UNIFORMS + CW_RAY_AXES + 1]);
            memcpy(draws->values + (first + k) * CW_RAY_CELLS, values[taken], sizeof *values);
        }
    }
}

#undef RAY_TILE
#undef RAY_LOOP

#endif

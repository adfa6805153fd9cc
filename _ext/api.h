/* What the Cython modules see of the kernels: plain structs, and one table of
 * entry points for each instruction set. */
#ifndef CW_API_H
#define CW_API_H

#include <stddef.h>
#include <stdint.h>

#define CW_WIDTH 8        /* grid neighbours in one interpolation */
#define CW_BINARY 8       /* parameters of a circular binary */
#define CW_ECCENTRIC 11   /* and of an eccentric one: then its eccentricity, anomaly and mass ratio */
#define CW_TABLE_TERMS 16 /* a product of two weights of degree 7, and a zero */
#define CW_CHUNK 1024     /* most sources in one call of `evaluate` */
#define CW_MOST_SOURCES 8 /* at once; summing over their orders takes 2^8 steps */
#define CW_TILE 128       /* most points in one call of `density` or `moments` */
#define CW_TILE_SIDE 3    /* of the tiles in which cholesky.h works */
#define CW_MOST_LANES 8
#define CW_FIT_WIDEST 1024 /* grid points under one chirp */
#define CW_FITS 16
#define CW_HARMONICS 128    /* of an eccentric orbit, at most */
#define CW_HARMONIC_TERMS 24 /* of the polynomial for a harmonic's amplitude; they give it to 1e-6 */
#define CW_ORBIT_NODES 8   /* at which an orbit is followed through the span */
#define CW_PROBES 8        /* points in each cell at which a cache's bounds are sampled */
#define CW_MOST_DRAWS 16   /* of a pulsar term, in the mean field; two of the widest vectors */
#define CW_RAY_AXES 6      /* of a source whose frequency and strain are set apart */
#define CW_RAY_CELLS 32    /* strains along a ray; two of the widest vectors of floats */
#define CW_RAY_UNITS 64    /* of a table's entries, in one of log2 Lambda */
#define CW_RAY_TILE 256    /* rays that pass through one pulsar's table together */
#define CW_RAY_BINS 16     /* on each axis of the rays' proposal */
#define CW_RAY_SLOTS 256   /* of equal chance, that those bins share */
#define CW_RAY_PERIOD 4    /* one ray in so many comes from the prior instead */
/* A binary is outside the prior once the time from tref to the last TOA is this share of that to
 * its merger: its frequency then doubles. Each pulsar's ln Lambda is CW_OUTSIDE times the share,
 * which is finite, so that a sampler finds its way back. */
#define CW_DOUBLING 0.84250986876314085
#define CW_OUTSIDE (-1e7)

/* How the pulsar phase is removed from the five coefficients. */
enum { CW_PHASE_AUTO, CW_PHASE_KRONROD, CW_PHASE_MAX, CW_PHASE_BESSEL, CW_PHASE_GIVEN };

/* Which pulsar term the template has. */
enum {
    CW_TERM_NONE,      /* the Earth term alone */
    CW_TERM_STEADY,    /* at the Earth term's frequency */
    CW_TERM_ISOTROPIC, /* the same, with M replaced by half its trace */
    CW_TERM_CATALOGUE, /* evolving, at the catalogue distance */
    CW_TERM_GIVEN,     /* evolving, at a distance given with each source */
    CW_TERM_MARGINAL   /* evolving, integrated over the distance prior */
};

/* A prior on X = L (kpc) or X = 1/L: flat within `flat` sigmas of `centre`,
 * Gaussian outside, and cut at X > 0. */
typedef struct {
    double inverse, centre, sigma, flat;
    double log_norm;           /* ln of the integral of that shape over X */
    double edge;               /* density at the cut, per sigma */
    double catalogue;          /* kpc */
    double node[3], weight[3]; /* the prior's own three-point Gauss rule, by rising L */
} cw_prior;

typedef struct {
    const double *gram;     /* [2 size][2 size], cosines before sines */
    const double *data;     /* [2 size], products with the residuals */
    const double *table;    /* [cells][CW_TABLE_TERMS][4], M as a polynomial in each cell */
    const double *envelope; /* [cells], the largest tr M / 2 up to each cell */
    const double *contrast; /* [cells], see `contrast` in cwcore/likelihood/cache.py */
    double position[3];
    double span;    /* s */
    double loudest; /* this pulsar's largest Fp at any frequency */
    cw_prior prior;
} cw_pulsar;

typedef struct {
    const cw_pulsar *pulsars;
    int count, cells, size;       /* size = cells + CW_WIDTH - 1 grid frequencies */
    double step;                  /* Hz */
    double offset;                /* the grid's time origin minus tref, s */
    double weights[CW_WIDTH][CW_WIDTH]; /* [power][neighbour] */
} cw_array;

/* The tables of eccentric orbits, which cwcore/likelihood/harmonics.py describes. */
typedef struct {
    int pieces;
    double first, density;
    const double *track;     /* [pieces][4][2] */
    const double *nodes;     /* [CW_ORBIT_NODES], Chebyshev's */
    const double *to_powers; /* [node][power]: from a polynomial's values there to its coefficients */
    const double *by_line;   /* [3][CW_HARMONICS][CW_HARMONIC_TERMS] */
    const double *by_term;   /* the same, with its last two axes swapped */
} cw_orbits;

/* What turns a chirp's values at `width` times into coefficients on as many grid points. Its even
 * part gives the sums of the coefficients that mirror each other, and its odd part i times their
 * differences. */
typedef struct {
    const cw_orbits *orbits;       /* NULL, unless the sources are eccentric */
    int count, width[CW_FITS];     /* rising multiples of 8 from 8, none beyond the grid's size */
    const double *nodes[CW_FITS];  /* [width]: times from 0 to 1, the span's end; then their negatives */
    const double *matrix[CW_FITS]; /* [width / 2 times][even, odd][width / 2 pairs, from the middle] */
} cw_fits;

typedef struct {
    const cw_fits *fits; /* NULL, unless the sources chirp */
    int term, phase;
    int columns;             /* of a row of sources; the circular binary's come first */
    double tolerance;        /* of the distance integral, for each pulsar */
    double floor;            /* a source that is sure to stay below this ln Lambda may skip it */
    const double *sources;   /* [n][columns] */
    const double *phases;    /* [n][count], or NULL; an eccentric source has a phase and an anomaly */
    const double *distances; /* [n][count], or NULL; or [count][available], as for cw_projection */
    int available;           /* of those quantiles, which only an eccentric "marginal" takes; or 0 */
    double *total;           /* [n] */
    double *each;            /* [n][count], or NULL */
} cw_job;

/* The products of signals with `width` functions in each pulsar. With `uniforms`, each pulsar term
 * is drawn `draws` times, and `distances` lists `available` even quantiles of each prior. */
typedef struct {
    const cw_fits *fits;
    int term, columns, width, draws, available;
    int stride;              /* of the lattice of draws; it shares no factor with their number */
    const double *sources;   /* [n][columns] */
    const double *functions; /* [count][2 size][width], their products with the grid's */
    const double *uniforms;  /* [n][count][4], or NULL */
    const double *phases;    /* [n][count], without uniforms */
    const double *distances; /* [count][available], rising; or [n][count] without uniforms */
    double *out;             /* [n][count][draws][width] */
    double *mean;            /* [n][count]: with uniforms, ln Lambda over the distances tried */
    double *work;            /* [4][width], of zeros */
} cw_projection;

/* Rows of `count` sources that are all in the data. `distances` lists `available` even quantiles of
 * each prior. Each pulsar's terms are drawn `draws` times from their posterior, which may be 0. */
typedef struct {
    const cw_fits *fits;
    int term, columns, count, draws, available;
    double tolerance;
    uint64_t seed;
    const double *sources;   /* [n][count][columns] */
    const double *distances; /* [pulsars][available], rising */
    double *each;            /* [n][pulsars]: ln of an unbiased estimate of Lambda */
    double *kpc;             /* [n][pulsars][draws] */
    double *phases;          /* [n][pulsars][draws][count], at tref */
    double *work;            /* [3][2 size], of zeros */
} cw_several;

/* The common basis of `width` functions, at `count` values of some pulsars' own noise. */
typedef struct {
    int width;
    ptrdiff_t count;
    const double *inner;      /* [count][width][width], the basis's products with itself */
    const double *data;       /* [count][width], the scaled basis's products with the residuals */
    const double *scale;      /* [width], the root of the common spectrum */
    const double *precisions; /* [priors][width][width], of the scaled basis's coefficients */
    const ptrdiff_t *owners;  /* [count], which of those priors each takes */
    double *log_like;         /* [count] */
} cw_noise;

/* The functions of one Gram matrix, as `inner` ones to integrate out and then `outer` ones to keep.
 * Those are `grid` functions, the residuals, and any others. Both lists are padded, with a scale of
 * zero: the inner ones to a multiple of CW_SCHUR_ROWS, and the whole by CW_SCHUR_SLACK. */
#define CW_SCHUR_ROWS 4
#define CW_SCHUR_SLACK (3 * CW_MOST_LANES)
typedef struct {
    const double *gram;
    const double *residuals; /* it replaces their row of `gram`, so that several sets can share that */
    ptrdiff_t stride;
    int inner, outer, grid;
    const ptrdiff_t *index; /* each function's row in `gram` */
    const double *scale;    /* the root of an inner coefficient's variance, and 1 for the outer */
    double *grams;          /* [grid][grid] of the complement */
    double *edges;          /* [outer - grid][outer], its other rows */
} cw_schur;

/* The points of a cell at which `extremes` samples a table. */
typedef struct {
    int cells;
    const double *powers;  /* [CW_TABLE_TERMS][CW_PROBES], of their positions in the cell */
    const double *weights; /* [CW_WIDTH][CW_PROBES], of the neighbours there */
    double *work;          /* aligned, for [cells][5][CW_PROBES] */
} cw_probes;

/* Each pulsar's log2 Lambda at one frequency. A ray is a point of the unit cube, whose axes are the
 * pulsar term's rate in steps, cos_gwtheta, gwphi, cos_inc, psi, and the phase at the grid's origin. */
typedef struct {
    int count, rates, turns, length, steps;
    double octaves;         /* between two strains of a ray, and two sizes of the table */
    double per_lag;         /* steps of the rate for each factor of two in 1 - cos mu */
    const double *low, *width; /* [CW_RAY_AXES], of each axis */
    const double *pulsars;  /* [count][4]: the position, and the steps that the distance adds */
    const int *rate_at;     /* [steps], the nearest of the table's rates */
    const short *table;     /* [count][rates][turns][length], by z's angle and then its size */
} cw_rays;

/* Draws of rays. Each tries so many, and takes one in proportion to its weighted sum over the cells. */
typedef struct {
    int tries;              /* a multiple of CW_RAY_PERIOD, up to CW_RAY_TILE */
    const float *weights;   /* [CW_RAY_CELLS] */
    const int *bins;        /* [CW_RAY_AXES][CW_RAY_SLOTS], the bin that each slot belongs to */
    const double *uniforms; /* [n][CW_RAY_AXES + 2] */
    double *rays;           /* [n][CW_RAY_AXES] */
    float *values;          /* [n][CW_RAY_CELLS], Lambda along those */
    ptrdiff_t *cells;       /* [n], one of each ray's, again in proportion to its weighted Lambda */
    double *means;          /* [n]: an unbiased estimate of the prior's mean of that sum */
} cw_ray_draws;

/* A mixture of Student-t distributions. */
typedef struct {
    int axes, count;
    double freedom;
    const double *periodic; /* [axes], 1 or 0 */
    const double *mean;     /* [count][axes] */
    const double *whiten;   /* [count][axes][axes], lower triangular */
    const double *height;   /* [count], the density at the mean times the weight */
    const double *power;    /* [count], degrees of freedom plus the axes that are not flat */
} cw_mixture;

typedef struct {
    /* Scratch for one thread, with room for so many sources; free() releases it. */
    void *(*allocate)(int cells, const cw_fits *, ptrdiff_t sources);
    void (*order)(const cw_array *, const cw_job *, ptrdiff_t n, ptrdiff_t *rows);
    void (*evaluate)(const cw_array *, const cw_job *, void *scratch, const ptrdiff_t *rows, int n);
    void (*project)(const cw_array *, const cw_projection *, void *scratch, const ptrdiff_t *rows,
                    int n);
    void (*several)(const cw_array *, const cw_several *, void *scratch, const ptrdiff_t *order, int n);
    void (*phase)(int rule, const double *five, double *value, double *error, void *scratch, int n);
    void (*earth)(const cw_array *, double frequency, double *out /* [count][5] */);
    void (*cross)(const cw_array *, double earth, double pulsar, double *out /* [count][4] */,
                  const double *zeros);
    /* `work` holds 2 (axes + count) tiles. Each component's `sums` are of its share, that
     * squared, and its robust share times 1, the offsets and their lower outer product. */
    void (*density)(const cw_mixture *, const double *points, int n, double *work, double *out);
    void (*moments)(const cw_mixture *, const double *points, const double *weights, int n,
                    double *work, double *sums);
    /* `work` is aligned, and holds (width + 2 CW_TILE_SIDE)^2 vectors. */
    void (*noise)(const cw_noise *, double *work);
    /* ln L of the residuals, or -inf. `factor` holds inner * (inner + outer + CW_SCHUR_SLACK). */
    double (*schur)(const cw_schur *, double *factor, double *reciprocals /* [inner] */);
    /* `products` has a polynomial for each pair of neighbours i <= j: the product of their weights,
     * halved where they are the same. */
    void (*tabulate)(const double *gram, int size, const double *products, double *table);
    /* Writes the envelope, and returns the largest Fp. */
    double (*extremes)(const cw_probes *, const double *table, const double *data, double *envelope);
    void (*own_gains)(const double *signals, const double *matrix, int draws, int width, double *work,
                      double *gains);
    void (*weigh_draws)(const double *signals, const double *gains, const double *field, int draws,
                        int width, double *chances, double *mean);
    /* Lambda in each cell, for at most CW_RAY_TILE rays. */
    void (*follow_rays)(const cw_rays *, const double *rays, int n, float *out);
    void (*choose_rays)(const cw_rays *, const cw_ray_draws *, ptrdiff_t first, ptrdiff_t end);
} cw_kernels;

extern const cw_kernels cw_baseline;

#if defined(__x86_64__)
extern const cw_kernels cw_avx2, cw_avx512;
#endif

/* Level 0 is the baseline, 1 AVX2 and 2 AVX-512. NULL if this processor lacks it. */
static inline const cw_kernels *cw_dispatch(int level)
{
#if defined(__x86_64__)
    int avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    if (level == 1 && avx2) return &cw_avx2;
    if (level == 2 && avx2 && __builtin_cpu_supports("avx512f") &&
        __builtin_cpu_supports("avx512dq"))
        return &cw_avx512;
#endif
    return level == 0 ? &cw_baseline : NULL;
}

#ifdef _OPENMP
#define CW_OPENMP 1
#else
#define CW_OPENMP 0
#endif

#endif

# The declarations of api.h.

cdef extern from "api.h" nogil:
    enum:
        CW_WIDTH, CW_TABLE_TERMS, CW_CHUNK, CW_TILE, CW_OPENMP, CW_FIT_WIDEST, CW_FITS
        CW_TILE_SIDE, CW_MOST_LANES, CW_BINARY, CW_SCHUR_ROWS, CW_SCHUR_SLACK
        CW_PROBES, CW_MOST_DRAWS, CW_MOST_SOURCES, CW_RAY_AXES, CW_RAY_CELLS
        CW_RAY_TILE, CW_RAY_BINS, CW_RAY_SLOTS, CW_RAY_PERIOD, CW_RAY_UNITS
        CW_ECCENTRIC, CW_HARMONICS, CW_HARMONIC_TERMS, CW_ORBIT_NODES
        CW_PHASE_AUTO, CW_PHASE_KRONROD, CW_PHASE_MAX, CW_PHASE_BESSEL, CW_PHASE_GIVEN
        CW_TERM_NONE, CW_TERM_STEADY, CW_TERM_ISOTROPIC
        CW_TERM_CATALOGUE, CW_TERM_GIVEN, CW_TERM_MARGINAL

    ctypedef struct cw_prior:
        pass

    ctypedef struct cw_pulsar:
        const double *gram
        const double *data
        const double *table
        const double *envelope
        const double *contrast
        double position[3]
        double span, loudest
        cw_prior prior

    ctypedef struct cw_array:
        const cw_pulsar *pulsars
        int count, cells, size
        double step, offset
        double weights[8][8]

    ctypedef struct cw_orbits:
        int pieces
        double first, density
        const double *track
        const double *nodes
        const double *to_powers
        const double *by_line
        const double *by_term

    ctypedef struct cw_fits:
        const cw_orbits *orbits
        int count
        int width[16]
        const double *nodes[16]
        const double *matrix[16]

    ctypedef struct cw_job:
        const cw_fits *fits
        int term, phase, columns, available
        double tolerance, floor
        const double *sources
        const double *phases
        const double *distances
        double *total
        double *each

    ctypedef struct cw_projection:
        const cw_fits *fits
        int term, columns, width, draws, available, stride
        const double *sources
        const double *functions
        const double *uniforms
        const double *phases
        const double *distances
        double *out
        double *mean
        double *work

    ctypedef struct cw_several:
        const cw_fits *fits
        int term, columns, count, draws, available
        double tolerance
        uint64_t seed
        const double *sources
        const double *distances
        double *each
        double *kpc
        double *phases
        double *work

    ctypedef struct cw_noise:
        int width
        ptrdiff_t count
        const double *inner
        const double *data
        const double *scale
        const double *precisions
        const ptrdiff_t *owners
        double *log_like

    ctypedef struct cw_schur:
        const double *gram
        const double *residuals
        ptrdiff_t stride
        int inner, outer, grid
        const ptrdiff_t *index
        const double *scale
        double *grams
        double *edges

    ctypedef struct cw_probes:
        int cells
        const double *powers
        const double *weights
        double *work

    ctypedef struct cw_rays:
        int count, rates, turns, length, steps
        double octaves, per_lag
        const double *low
        const double *width
        const double *pulsars
        const int *rate_at
        const short *table

    ctypedef struct cw_ray_draws:
        int tries
        const float *weights
        const int *bins
        const double *uniforms
        double *rays
        float *values
        ptrdiff_t *cells
        double *means

    ctypedef struct cw_mixture:
        int axes, count
        double freedom
        const double *periodic
        const double *mean
        const double *whiten
        const double *height
        const double *power

    ctypedef struct cw_kernels:
        void *(*allocate)(int, const cw_fits *, ptrdiff_t) noexcept nogil
        void (*order)(const cw_array *, const cw_job *, ptrdiff_t, ptrdiff_t *) noexcept nogil
        void (*evaluate)(const cw_array *, const cw_job *, void *, const ptrdiff_t *,
                         int) noexcept nogil
        void (*project)(const cw_array *, const cw_projection *, void *, const ptrdiff_t *,
                        int) noexcept nogil
        void (*several)(const cw_array *, const cw_several *, void *, const ptrdiff_t *,
                        int) noexcept nogil
        void (*phase)(int, const double *, double *, double *, void *, int) noexcept nogil
        void (*earth)(const cw_array *, double, double *) noexcept nogil
        void (*cross)(const cw_array *, double, double, double *, const double *) noexcept nogil
        void (*density)(const cw_mixture *, const double *, int, double *, double *) noexcept nogil
        void (*moments)(const cw_mixture *, const double *, const double *, int, double *,
                        double *) noexcept nogil
        void (*noise)(const cw_noise *, double *) noexcept nogil
        double (*schur)(const cw_schur *, double *, double *) noexcept nogil
        void (*tabulate)(const double *, int, const double *, double *) noexcept nogil
        double (*extremes)(const cw_probes *, const double *, const double *,
                           double *) noexcept nogil
        void (*own_gains)(const double *, const double *, int, int, double *,
                          double *) noexcept nogil
        void (*weigh_draws)(const double *, const double *, const double *, int, int, double *,
                            double *) noexcept nogil
        void (*follow_rays)(const cw_rays *, const double *, int, float *) noexcept nogil
        void (*choose_rays)(const cw_rays *, const cw_ray_draws *, ptrdiff_t,
                            ptrdiff_t) noexcept nogil

    const cw_kernels *cw_dispatch(int level)

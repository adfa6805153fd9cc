"""The kernels: shape checks, the choice of instruction set, and threads."""

import numpy as np

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBUF_FORMAT, PyBuffer_Release, PyObject_GetBuffer
from cython.parallel cimport parallel, prange
from libc.math cimport INFINITY, sqrt
from libc.stddef cimport ptrdiff_t
from libc.stdlib cimport calloc, free, malloc
from libc.string cimport memcpy, strcmp


cdef extern from "api.h" nogil:
    enum:
        CW_WIDTH, CW_TABLE_TERMS, CW_CHUNK, CW_TILE, CW_OPENMP, CW_FIT_WIDEST, CW_FITS
        CW_TILE_SIDE, CW_MOST_LANES, CW_BINARY, CW_SCHUR_ROWS, CW_SCHUR_SLACK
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

    ctypedef struct cw_fits:
        int count
        int width[16]
        const double *nodes[16]
        const double *matrix[16]

    ctypedef struct cw_job:
        const cw_fits *fits
        int term, phase, columns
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
        ptrdiff_t stride
        int inner, outer, grid
        const ptrdiff_t *index
        const double *scale
        double *grams
        double *edges

    ctypedef struct cw_mixture:
        int axes, count
        double freedom
        const double *periodic
        const double *mean
        const double *whiten
        const double *height
        const double *power

    ctypedef struct cw_kernels:
        void *(*allocate)(int, size_t) noexcept nogil
        void (*order)(const cw_array *, const cw_job *, ptrdiff_t, ptrdiff_t *) noexcept nogil
        void (*evaluate)(const cw_array *, const cw_job *, void *, const ptrdiff_t *,
                         int) noexcept nogil
        void (*project)(const cw_array *, const cw_projection *, void *, const ptrdiff_t *,
                        int) noexcept nogil
        void (*phase)(int, const double *, double *, double *, void *, int) noexcept nogil
        void (*earth)(const cw_array *, double, double *) noexcept nogil
        void (*cross)(const cw_array *, double, double, double *, const double *) noexcept nogil
        void (*density)(const cw_mixture *, const double *, int, double *, double *) noexcept nogil
        void (*moments)(const cw_mixture *, const double *, const double *, int, double *,
                        double *) noexcept nogil
        void (*noise)(const cw_noise *, double *) noexcept nogil
        double (*schur)(const cw_schur *, double *, double *) noexcept nogil

    const cw_kernels *cw_dispatch(int level)


OPENMP, FIT_WIDEST = bool(CW_OPENMP), CW_FIT_WIDEST

cdef dict LEVELS = {"baseline": 0, "avx2": 1, "avx512": 2}
cdef dict PHASES = {
    "auto": CW_PHASE_AUTO,
    "gauss-kronrod": CW_PHASE_KRONROD,
    "max": CW_PHASE_MAX,
    "bessel": CW_PHASE_BESSEL,
    "given": CW_PHASE_GIVEN,
}
cdef dict TERMS = {
    "none": CW_TERM_NONE,
    "steady": CW_TERM_STEADY,
    "isotropic": CW_TERM_ISOTROPIC,
    "catalogue": CW_TERM_CATALOGUE,
    "given": CW_TERM_GIVEN,
    "marginal": CW_TERM_MARGINAL,
}


def instruction_sets():
    """The instruction sets that this processor runs, slowest first."""
    return [name for name, level in LEVELS.items() if cw_dispatch(level) != NULL]


cdef const cw_kernels *kernels_for(str name) except NULL:
    cdef const cw_kernels *kernels = cw_dispatch(LEVELS[name])
    if kernels == NULL:
        raise ValueError(f"this processor lacks {name}")
    return kernels


cdef const double *address(object array, tuple shape) except NULL:
    """The data of an array of doubles, which the caller keeps alive."""
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT)
    cdef const double *start = <const double *>view.buf
    cdef bint usable = view.len > 0 and not strcmp(view.format, "d") and <size_t>start % 8 == 0
    PyBuffer_Release(&view)
    if not usable or array.shape != shape:
        raise ValueError(f"expected a contiguous array of shape {shape}, not {array.shape}")
    return start


cdef int columns_of(object sources) except -1:
    if sources.ndim != 2 or sources.shape[1] < CW_BINARY:
        raise ValueError("expected rows that start with a circular binary's parameters")
    return sources.shape[1]


cdef object aligned_space(Py_ssize_t size):
    """Room for so many doubles, that starts on a cache line."""
    space = np.empty(size + 8)
    cdef Py_ssize_t first = (64 - <size_t>address(space, (size + 8,)) % 64) // 8
    return space[first:first + size]


cdef object aligned(object array):
    copy = aligned_space(array.size).reshape(array.shape)
    copy[...] = array
    return copy


def first_outside(const double[:, ::1] rows, const double[::1] low, const double[::1] high):
    """The flat index of the first entry outside its column's bounds (NaN is), or -1."""
    cdef Py_ssize_t i, j, columns = rows.shape[1]
    if low.shape[0] != columns or high.shape[0] != columns:
        raise ValueError("one pair of bounds is needed for each column")
    for i in range(rows.shape[0]):
        for j in range(columns):
            if not low[j] <= rows[i, j] <= high[j]:
                return i * columns + j
    return -1


def remove_phase(const double[:, ::1] five, str rule, str instructions):
    """ln Lambda and its error estimate from rows of (c0, a1, b1, a2, b2)."""
    cdef const cw_kernels *kernels = kernels_for(instructions)
    cdef Py_ssize_t first = 0, n = five.shape[0]
    cdef int code = PHASES[rule]
    if five.shape[1] != 5 or code == CW_PHASE_GIVEN:
        raise ValueError("expected five coefficients in each row, and a rule that needs no phase")
    cdef double[::1] value = np.empty(n), error = np.empty(n)
    cdef void *scratch = kernels.allocate(0, 0)
    if scratch == NULL:
        raise MemoryError()
    with nogil:
        while first < n:
            kernels.phase(code, &five[first, 0], &value[first], &error[first], scratch,
                          min(<Py_ssize_t>CW_CHUNK, n - first))
            first += CW_CHUNK
    free(scratch)
    return np.asarray(value), np.asarray(error)


def common_likelihoods(const double[:, :, ::1] inner, const double[:, ::1] data,
                       const double[::1] scale, const double[:, :, ::1] precisions,
                       const Py_ssize_t[::1] owners, str instructions):
    """The `log_like` of api.h's cw_noise. A matrix that cannot be factorised gets -inf."""
    cdef const cw_kernels *kernels = kernels_for(instructions)
    cdef Py_ssize_t k, count = owners.shape[0], n = scale.shape[0]
    if (inner.shape[0] != count or inner.shape[1] != n or inner.shape[2] != n
            or data.shape[0] != count or data.shape[1] != n
            or precisions.shape[1] != n or precisions.shape[2] != n):
        raise ValueError("expected a matrix, a vector and a prior for each value of the noise")
    for k in range(count):
        if not 0 <= owners[k] < precisions.shape[0]:
            raise ValueError("a value of the noise has no prior")
    cdef double[::1] out = np.zeros(count)
    if n == 0 or count == 0:
        return np.asarray(out)
    cdef double[::1] work = aligned_space(CW_MOST_LANES * (n + 2 * CW_TILE_SIDE) ** 2)
    cdef cw_noise job = cw_noise(n, count, &inner[0, 0, 0], &data[0, 0], &scale[0],
                                 &precisions[0, 0, 0], <const ptrdiff_t *>&owners[0], &out[0])
    with nogil:
        kernels.noise(&job, &work[0])
    return np.asarray(out)


def marginalise(list matrices, const Py_ssize_t[::1] widths, const Py_ssize_t[::1] owners,
                const double[:, ::1] variances, int size, int common, double negligible,
                str instructions):
    """Integrates the Fourier coefficients out, for each row of variances in its own pulsar.

    A pulsar's matrix holds the products of [basis | residuals | grid], and `widths` counts its
    basis, which starts with the `common` functions. This returns ln L of the residuals, the Gram
    matrix of the grid's first `size` frequencies, and the products of [residuals | common basis]
    with [that grid | residuals | common basis]. ln L counts from the model without these
    processes. A function whose variance times its own product is `negligible` is left out.
    Variances too large to compute get ln L = -inf, and products of zero.
    """
    cdef const cw_kernels *kernels = kernels_for(instructions)
    cdef Py_ssize_t k, p, whole, count = owners.shape[0]
    cdef int i, n, width, widest = variances.shape[1], grid = 2 * size, outer = grid + 1 + common
    cdef const double[:, ::1] view
    cdef size_t[::1] addresses = np.empty(len(matrices), np.uintp)
    cdef Py_ssize_t[::1] strides = np.empty(len(matrices), np.intp)
    if variances.shape[0] != count or widths.shape[0] != len(matrices) or min(size, common) < 0:
        raise ValueError("expected a width for each matrix, and an owner for each row of variances")
    for p, matrix in enumerate(matrices):
        view = matrix
        if (view.shape[0] != view.shape[1] or view.shape[0] < widths[p] + 1 + grid
                or not common <= widths[p] <= widest):
            raise ValueError("a Gram matrix does not hold the basis and the grid")
        addresses[p], strides[p] = <size_t>&view[0, 0], view.shape[0]
    for k in range(count):
        if not 0 <= owners[k] < widths.shape[0]:
            raise ValueError("a row of variances has no pulsar")

    cdef Py_ssize_t rows = widest + CW_SCHUR_ROWS, columns = rows + outer + CW_SCHUR_SLACK
    cdef double[::1] log_like = np.empty(count), scale = np.zeros(columns)
    cdef double[::1] factor = aligned_space(rows * columns), reciprocals = np.empty(rows)
    cdef Py_ssize_t[::1] index = np.zeros(columns, np.intp)
    cdef double[:, :, ::1] grams = np.empty((count, grid, grid))
    cdef double[:, :, ::1] edges = np.empty((count, 1 + common, outer))
    cdef cw_schur job = cw_schur(NULL, 0, 0, outer, grid, <const ptrdiff_t *>&index[0], &scale[0],
                                 NULL, NULL)
    with nogil:
        for k in range(count):
            p, n = owners[k], 0
            job.gram, job.stride, width = <const double *>addresses[p], strides[p], widths[p]
            for i in range(width):
                if variances[k, i] * job.gram[i * (job.stride + 1)] > negligible:
                    index[n], scale[n] = i, sqrt(variances[k, i])
                    n += 1
            while n % CW_SCHUR_ROWS:
                index[n], scale[n] = 0, 0
                n += 1
            whole = (job.stride - width - 1) // 2
            for i in range(size):
                index[n + i], index[n + size + i] = width + 1 + i, width + 1 + whole + i
            for i in range(1 + common):
                index[n + grid + i] = i - 1 if i else width
            for i in range(outer + CW_SCHUR_SLACK):
                scale[n + i] = i < outer
            for i in range(CW_SCHUR_SLACK):
                index[n + outer + i] = 0
            job.inner, job.grams, job.edges = n, &grams[k, 0, 0], &edges[k, 0, 0]
            log_like[k] = kernels.schur(&job, &factor[0], &reciprocals[0])
            if log_like[k] == -INFINITY:
                grams[k, :, :] = 0
                edges[k, :, :] = 0
    return np.asarray(log_like), np.asarray(grams), np.asarray(edges)


cdef cw_mixture unpack(int axes, tuple mixture) except *:
    periodic, mean, whiten, height, power, freedom = mixture
    count = len(height)
    return cw_mixture(axes, count, freedom, address(periodic, (axes,)),
                      address(mean, (count, axes)), address(whiten, (count, axes, axes)),
                      address(height, (count,)), address(power, (count,)))


def mixture_density(const double[:, ::1] points, tuple mixture, str instructions):
    """A Student-t mixture's density at each point."""
    cdef const cw_kernels *kernels = kernels_for(instructions)
    cdef cw_mixture m = unpack(points.shape[1], mixture)
    cdef Py_ssize_t first = 0, n = points.shape[0]
    cdef double[::1] out = np.empty(n), work = aligned_space(2 * CW_TILE * (m.axes + m.count))
    with nogil:
        while first < n:
            kernels.density(&m, &points[first, 0], min(<Py_ssize_t>CW_TILE, n - first), &work[0],
                            &out[first])
            first += CW_TILE
    return np.asarray(out)


def mixture_moments(const double[:, ::1] points, const double[::1] weights, tuple mixture,
                    str instructions):
    """A row for each component, of the sums that api.h lists."""
    cdef const cw_kernels *kernels = kernels_for(instructions)
    cdef cw_mixture m = unpack(points.shape[1], mixture)
    cdef Py_ssize_t first = 0, n = points.shape[0]
    if weights.shape[0] != n:
        raise ValueError("one weight is needed for each point")
    cdef double[:, ::1] sums = np.zeros((m.count, 3 + m.axes + m.axes * m.axes))
    cdef double[::1] work = aligned_space(2 * CW_TILE * (m.axes + m.count))
    with nogil:
        while first < n:
            kernels.moments(&m, &points[first, 0], &weights[first],
                            min(<Py_ssize_t>CW_TILE, n - first), &work[0], &sums[0, 0])
            first += CW_TILE
    return np.asarray(sums)


cdef class Fits:
    """api.h's cw_fits, from pairs of nodes and matrix."""

    cdef cw_fits fits
    cdef list owned

    def __cinit__(self, list pairs):
        self.owned, self.fits.count = [tuple(pair) for pair in pairs], len(pairs)
        if not 0 < len(pairs) <= CW_FITS:
            raise ValueError("too few or too many fits")
        last = 0
        for i, (nodes, matrix) in enumerate(self.owned):
            width = len(nodes)
            if width % 8 or not last < width <= CW_FIT_WIDEST:
                raise ValueError("the widths must be rising multiples of 8")
            self.fits.width[i] = last = width
            self.fits.nodes[i] = address(nodes, (len(nodes),))
            self.fits.matrix[i] = address(matrix, (width // 2, 2, width // 2))


cdef class Kernel:
    """A read-only view of the pulsars' caches. Any number of threads may share one."""

    cdef cw_array array
    cdef list owned, tables

    def __cinit__(self, list pulsars, weights, int cells, double step, double offset):
        if cells < 1 or not pulsars:
            raise ValueError("a kernel needs a pulsar and a cell")
        cdef int size = cells + CW_WIDTH - 1
        cdef cw_pulsar *pulsar = <cw_pulsar *>calloc(len(pulsars), sizeof(cw_pulsar))
        if pulsar == NULL:
            raise MemoryError()
        self.array.pulsars, self.array.count = pulsar, len(pulsars)
        self.array.cells, self.array.size = cells, size
        self.array.step, self.array.offset = step, offset
        self.owned, self.tables = [tuple(parts) for parts in pulsars], []
        memcpy(self.array.weights, address(weights, (CW_WIDTH, CW_WIDTH)),
               sizeof(self.array.weights))
        for gram, data, table, bounds, position, prior, span, loudest in self.owned:
            pulsar.gram = address(gram, (2 * size, 2 * size))
            pulsar.data = address(data, (2 * size,))
            if <size_t>address(table, (cells, CW_TABLE_TERMS, 4)) % 64:
                table = aligned(table)
            self.tables.append(table)
            pulsar.table = address(table, (cells, CW_TABLE_TERMS, 4))
            pulsar.envelope = address(bounds, (2, cells))
            pulsar.contrast = pulsar.envelope + cells
            memcpy(pulsar.position, address(position, (3,)), sizeof(pulsar.position))
            memcpy(&pulsar.prior, address(prior, (sizeof(cw_prior) // 8,)), sizeof(cw_prior))
            pulsar.span, pulsar.loudest = span, loudest
            pulsar += 1

    def __dealloc__(self):
        free(<void *>self.array.pulsars)

    cdef Py_ssize_t room(self, Fits fits, Py_ssize_t sources) except -1:
        """The coefficients that a chunk's chirps may need."""
        if fits is None:
            return 0
        if fits.fits.width[fits.fits.count - 1] > self.array.size:
            raise ValueError("a fit is wider than the grid")
        return fits.fits.width[fits.fits.count - 1] * min(sources, <Py_ssize_t>CW_CHUNK)

    def evaluate(self, sources, str term, str phase, double tolerance, int threads,
                 str instructions, bint each=False, phases=None, distances=None,
                 Fits fits=None, double floor=-INFINITY):
        """ln Lambda for rows of a waveform's parameters: the sum, or with `each` every pulsar's."""
        cdef const cw_kernels *kernels = kernels_for(instructions)
        cdef Py_ssize_t n = len(sources), index
        cdef cw_job job
        cdef void *scratch = NULL
        cdef int failed = 0
        total = np.empty(n)
        parts = np.empty((n, self.array.count)) if each else None
        if n == 0:
            return parts if each else total
        job.term, job.phase, job.tolerance = TERMS[term], PHASES[phase], tolerance
        job.floor = floor
        if job.term == CW_TERM_MARGINAL and job.phase == CW_PHASE_GIVEN:
            raise ValueError("the distance integral needs the phase removed")
        job.columns, job.fits = columns_of(sources), NULL if fits is None else &fits.fits
        job.sources = address(sources, (n, job.columns))
        cdef size_t room = self.room(fits, n)
        job.total = <double *>address(total, (n,))
        job.each = <double *>address(parts, (n, self.array.count)) if each else NULL
        job.phases = job.distances = NULL
        if job.phase == CW_PHASE_GIVEN:
            job.phases = address(phases, (n, self.array.count))
        if job.term == CW_TERM_GIVEN:
            job.distances = address(distances, (n, self.array.count))

        # Several chunks for each thread even out sources of unequal cost.
        threads = max(threads, 1)
        cdef Py_ssize_t chunk = CW_CHUNK
        if threads > 1:
            chunk = min(chunk, 8 * max(2, n // (32 * threads)))
        cdef Py_ssize_t chunks = (n + chunk - 1) // chunk
        cdef ptrdiff_t *rows = <ptrdiff_t *>malloc(n * sizeof(ptrdiff_t))
        if rows == NULL:
            raise MemoryError()
        with nogil:
            kernels.order(&self.array, &job, n, rows)
        if chunks == 1:  # a parallel region would add a tenth to a call with one source
            with nogil:
                scratch = kernels.allocate(self.array.cells, room)
                failed = self.run(kernels, &job, scratch, rows, n)
                free(scratch)
        else:
            threads = min(threads, chunks)
            with nogil, parallel(num_threads=threads):
                scratch = kernels.allocate(self.array.cells, room)
                for index in prange(chunks, schedule="dynamic"):
                    failed += self.run(kernels, &job, scratch, rows + index * chunk,
                                       min(chunk, n - index * chunk))
                free(scratch)
        free(rows)
        if failed:
            raise MemoryError()
        return parts if each else total

    cdef int run(self, const cw_kernels *kernels, const cw_job *job, void *scratch,
                 const ptrdiff_t *rows, int n) noexcept nogil:
        if scratch != NULL:
            kernels.evaluate(&self.array, job, scratch, rows, n)
        return scratch == NULL

    def project(self, sources, str term, functions, str instructions, distances, phases=None,
                uniforms=None, int draws=1, int stride=1, Fits fits=None):
        """The `out` and `mean` of api.h's cw_projection."""
        cdef const cw_kernels *kernels = kernels_for(instructions)
        cdef Py_ssize_t first = 0, n = len(sources), count = self.array.count
        cdef cw_projection job
        job.term, job.width, job.draws, job.stride = TERMS[term], functions.shape[2], draws, stride
        out, mean = np.empty((n, count, draws, job.width)), np.empty((n, count))
        if out.size == 0:
            return out, mean
        job.mean = <double *>address(mean, mean.shape)
        job.columns, job.out = columns_of(sources), <double *>address(out, out.shape)
        job.sources = address(sources, (n, job.columns))
        job.functions = address(functions, (count, 2 * self.array.size, job.width))
        job.uniforms = job.phases = NULL
        job.fits = NULL if fits is None else &fits.fits
        if uniforms is None:
            job.available, job.phases = 1, address(phases, (n, count))
            job.distances = address(distances, (n, count))
        else:
            job.available = min(distances.shape[1], CW_CHUNK)
            job.uniforms = address(uniforms, (n, count, 4))
            job.distances = address(distances, (count, job.available))
        cdef Py_ssize_t[::1] rows = np.arange(n, dtype=np.intp)
        cdef void *scratch = kernels.allocate(self.array.cells, self.room(fits, n))
        if scratch == NULL:
            raise MemoryError()
        with nogil:
            while first < n:
                kernels.project(&self.array, &job, scratch, <ptrdiff_t *>&rows[first],
                                min(<Py_ssize_t>CW_CHUNK, n - first))
                first += CW_CHUNK
        free(scratch)
        return out, mean

    def earth_overlaps(self, const double[::1] frequency, str instructions):
        """(Nc, Ns, Mcc, Mcs, Mss) by frequency and pulsar, about the grid's time origin."""
        cdef const cw_kernels *kernels = kernels_for(instructions)
        cdef double[:, :, ::1] out = np.empty((frequency.shape[0], self.array.count, 5))
        cdef Py_ssize_t i
        with nogil:
            for i in range(frequency.shape[0]):
                kernels.earth(&self.array, frequency[i], &out[i, 0, 0])
        return np.asarray(out)

    def cross_overlaps(self, const double[::1] earth, const double[::1] pulsar, str instructions):
        """(Qcc, Qcs, Qsc, Qss) by pair of frequencies and pulsar."""
        cdef const cw_kernels *kernels = kernels_for(instructions)
        if earth.shape[0] != pulsar.shape[0]:
            raise ValueError("the frequencies must come in pairs")
        cdef double[:, :, ::1] out = np.empty((earth.shape[0], self.array.count, 4))
        cdef double[::1] zeros = np.zeros(2 * self.array.size)
        cdef Py_ssize_t i
        with nogil:
            for i in range(earth.shape[0]):
                kernels.cross(&self.array, earth[i], pulsar[i], &out[i, 0, 0], &zeros[0])
        return np.asarray(out)

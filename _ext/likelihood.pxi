# A source's likelihood, and its products with other functions.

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


def remove_phase(const double[:, ::1] five, str rule, str instructions):
    """ln Lambda and its error estimate from rows of (c0, a1, b1, a2, b2)."""
    cdef const cw_kernels *kernels = kernels_for(instructions)
    cdef Py_ssize_t first = 0, n = five.shape[0]
    cdef int code = PHASES[rule]
    if five.shape[1] != 5 or code == CW_PHASE_GIVEN:
        raise ValueError("expected five coefficients in each row, and a rule that needs no phase")
    cdef double[::1] value = np.empty(n), error = np.empty(n)
    cdef void *scratch = kernels.allocate(0, NULL, 0)
    if scratch == NULL:
        raise MemoryError()
    with nogil:
        while first < n:
            kernels.phase(code, &five[first, 0], &value[first], &error[first], scratch,
                          min(<Py_ssize_t>CW_CHUNK, n - first))
            first += CW_CHUNK
    free(scratch)
    return np.asarray(value), np.asarray(error)


cdef class Orbits:
    """api.h's cw_orbits."""

    cdef cw_orbits orbits
    cdef tuple owned

    def __cinit__(self, double first, double density, track, nodes, to_powers, by_line, by_term):
        self.owned = track, nodes, to_powers, by_line, by_term
        self.orbits.pieces, self.orbits.first, self.orbits.density = len(track), first, density
        self.orbits.track = address(track, (len(track), 4, 2))
        self.orbits.nodes = address(nodes, (CW_ORBIT_NODES,))
        self.orbits.to_powers = address(to_powers, (CW_ORBIT_NODES, CW_ORBIT_NODES))
        self.orbits.by_line = address(by_line, (3, CW_HARMONICS, CW_HARMONIC_TERMS))
        self.orbits.by_term = address(by_term, (3, CW_HARMONIC_TERMS, CW_HARMONICS))


cdef class Fits:
    """api.h's cw_fits, from pairs of nodes and matrix."""

    cdef cw_fits fits
    cdef list owned
    cdef Orbits orbits

    def __cinit__(self, list pairs, Orbits orbits=None):
        self.orbits, self.fits.orbits = orbits, NULL if orbits is None else &orbits.orbits
        self.owned, self.fits.count = [tuple(pair) for pair in pairs], len(pairs)
        if not 1 < len(pairs) <= CW_FITS:
            raise ValueError("too few or too many fits")
        last = 0
        for i, (nodes, matrix) in enumerate(self.owned):
            width = len(nodes)
            if width % 8 or not last < width <= CW_FIT_WIDEST:
                raise ValueError("the widths must be rising multiples of 8")
            self.fits.width[i] = last = width
            self.fits.nodes[i] = address(nodes, (len(nodes),))
            self.fits.matrix[i] = address(matrix, (width // 2, 2, width // 2))


cdef int columns_of(object sources, const cw_fits *fits) except -1:
    cdef int wanted = CW_ECCENTRIC if fits != NULL and fits.orbits != NULL else CW_BINARY
    if sources.ndim != 2 or sources.shape[1] < wanted:
        raise ValueError("expected rows that start with the waveform's parameters")
    return sources.shape[1]


cdef tuple angles_of(const cw_fits *fits):
    """The further axes of an array of pulsar phases."""
    return (2,) if fits != NULL and fits.orbits != NULL else ()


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

    cdef const cw_fits *checked(self, Fits fits) except? NULL:
        if fits is None:
            return NULL
        if fits.fits.width[fits.fits.count - 1] > self.array.size:
            raise ValueError("a fit is wider than the grid")
        return &fits.fits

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
        job.fits = self.checked(fits)
        job.columns = columns_of(sources, job.fits)
        job.sources = address(sources, (n, job.columns))
        job.total = <double *>address(total, (n,))
        job.each = <double *>address(parts, (n, self.array.count)) if each else NULL
        job.phases = job.distances = NULL
        if job.phase == CW_PHASE_GIVEN:
            job.phases = address(phases, (n, self.array.count) + angles_of(job.fits))
        if job.term == CW_TERM_GIVEN:
            job.distances = address(distances, (n, self.array.count))
        job.available = 0
        if job.term == CW_TERM_MARGINAL and distances is not None:
            if job.fits == NULL or job.fits.orbits == NULL:
                raise ValueError("only eccentric sources take quantiles of the distance")
            job.available = min(distances.shape[1], CW_CHUNK)
            job.distances = address(distances, (self.array.count, job.available))

        # Several chunks for each thread even out sources of unequal cost.
        threads = max(threads, 1)
        cdef Py_ssize_t chunk = CW_CHUNK
        if threads > 1:
            chunk = min(chunk, 8 * max(2, n // (32 * threads)))
            if job.fits != NULL and job.fits.orbits != NULL:  # their costs differ a thousandfold
                chunk = chunk // 4
        cdef Py_ssize_t chunks = (n + chunk - 1) // chunk
        cdef ptrdiff_t *rows = <ptrdiff_t *>malloc(n * sizeof(ptrdiff_t))
        if rows == NULL:
            raise MemoryError()
        with nogil:
            kernels.order(&self.array, &job, n, rows)
        if chunks == 1:  # a parallel region would add a tenth to a call with one source
            with nogil:
                scratch = kernels.allocate(self.array.cells, job.fits, n)
                failed = self.run(kernels, &job, scratch, rows, n)
                free(scratch)
        else:
            threads = min(threads, chunks)
            with nogil, parallel(num_threads=threads):
                scratch = kernels.allocate(self.array.cells, job.fits, n)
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
        job.fits = self.checked(fits)
        job.columns, job.out = columns_of(sources, job.fits), <double *>address(out, out.shape)
        job.sources = address(sources, (n, job.columns))
        job.functions = address(functions, (count, 2 * self.array.size, job.width))
        cdef double[::1] work = np.zeros(4 * job.width)
        job.uniforms, job.phases, job.work = NULL, NULL, &work[0]
        if uniforms is None:
            job.available, job.phases = 1, address(phases, (n, count) + angles_of(job.fits))
            job.distances = address(distances, (n, count))
        elif angles_of(job.fits):
            raise ValueError("an eccentric source's terms are drawn by `several`")
        else:
            job.available = min(distances.shape[1], CW_CHUNK)
            job.uniforms = address(uniforms, (n, count, 4))
            job.distances = address(distances, (count, job.available))
        cdef Py_ssize_t[::1] rows = np.arange(n, dtype=np.intp)
        cdef void *scratch = kernels.allocate(self.array.cells, job.fits, n)
        if scratch == NULL:
            raise MemoryError()
        with nogil:
            while first < n:
                kernels.project(&self.array, &job, scratch, <ptrdiff_t *>&rows[first],
                                min(<Py_ssize_t>CW_CHUNK, n - first))
                first += CW_CHUNK
        free(scratch)
        return out, mean

    def several(self, sources, str term, double tolerance, str instructions, distances,
                uint64_t seed, int draws=0, Fits fits=None):
        """The `each`, `kpc` and `phases` of api.h's cw_several."""
        cdef const cw_kernels *kernels = kernels_for(instructions)
        cdef Py_ssize_t n = sources.shape[0], count = self.array.count
        cdef cw_several job
        job.fits = self.checked(fits)
        job.count, job.columns = sources.shape[1], columns_of(sources[0], job.fits)
        if not 0 < job.count <= CW_MOST_SOURCES or n * job.count > CW_CHUNK:
            raise ValueError("too many sources for one call")
        job.term, job.tolerance, job.seed, job.draws = TERMS[term], tolerance, seed, draws
        each, kpc = np.empty((n, count)), np.empty((n, count, draws))
        phases = np.empty((n, count, draws, job.count) + angles_of(job.fits))
        job.sources = address(sources, sources.shape)
        job.available = min(distances.shape[1], CW_CHUNK)
        job.distances = address(distances, (count, job.available))
        job.each = <double *>address(each, each.shape)
        job.kpc = <double *>address(kpc, kpc.shape) if draws else NULL
        job.phases = <double *>address(phases, phases.shape) if draws else NULL
        cdef double[::1] work = np.zeros(6 * self.array.size)
        job.work = &work[0]
        cdef Py_ssize_t[::1] order = np.arange(n * job.count, dtype=np.intp)
        cdef void *scratch = kernels.allocate(self.array.cells, job.fits, n * job.count)
        if scratch == NULL:
            raise MemoryError()
        with nogil:
            kernels.several(&self.array, &job, scratch, <ptrdiff_t *>&order[0], n)
        free(scratch)
        return each, kpc, phases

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

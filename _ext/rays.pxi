# Sources along rays of strain, from a table of each pulsar's likelihood.

RAY_CELLS, RAY_BINS, RAY_SLOTS, MOST_TRIES = CW_RAY_CELLS, CW_RAY_BINS, CW_RAY_SLOTS, CW_RAY_TILE
RAY_UNITS = CW_RAY_UNITS


cdef class Tracer:
    """api.h's cw_rays."""

    cdef cw_rays job
    cdef const cw_kernels *kernels
    cdef tuple owned

    def __cinit__(self, const short[:, :, :, ::1] table, pulsars, const int[::1] rate_at,
                  double octaves, double per_lag, low, width, str instructions):
        cdef Py_ssize_t i, count = table.shape[0]
        if table.shape[3] <= CW_RAY_CELLS or not (count and table.shape[2] and rate_at.shape[0]):
            raise ValueError("expected a table whose rows are longer than a ray")
        for i in range(rate_at.shape[0]):
            if not 0 <= rate_at[i] < table.shape[1]:
                raise ValueError("a rate is not in the table")
        self.kernels, self.owned = kernels_for(instructions), (table, pulsars, rate_at, low, width)
        self.job = cw_rays(
            count, table.shape[1], table.shape[2], table.shape[3], rate_at.shape[0], octaves,
            per_lag, address(low, (CW_RAY_AXES,)), address(width, (CW_RAY_AXES,)),
            address(pulsars, (count, 4)), &rate_at[0], &table[0, 0, 0, 0])

    def follow(self, const double[:, ::1] rays):
        """[ray, cell]: Lambda along each ray."""
        cdef Py_ssize_t first = 0, n = rays.shape[0]
        if rays.shape[1] != CW_RAY_AXES:
            raise ValueError(f"a ray has {CW_RAY_AXES} axes")
        cdef float[:, ::1] out = np.empty((n, CW_RAY_CELLS), np.float32)
        with nogil:
            while first < n:
                self.kernels.follow_rays(&self.job, &rays[first, 0],
                                         min(<Py_ssize_t>CW_RAY_TILE, n - first), &out[first, 0])
                first += CW_RAY_TILE
        return np.asarray(out)

    def choose(self, const float[::1] weights, const int[:, ::1] bins, uniforms, int tries,
               int threads):
        """The `rays`, `values`, `cells` and `means` of api.h's cw_ray_draws."""
        cdef Py_ssize_t i, j, n = len(uniforms)
        if (weights.shape[0] != CW_RAY_CELLS or bins.shape[0] != CW_RAY_AXES
                or bins.shape[1] != CW_RAY_SLOTS or tries % CW_RAY_PERIOD
                or not 0 < tries <= CW_RAY_TILE):
            raise ValueError("expected a weight for each cell, a bin for each slot, and tries")
        for i in range(CW_RAY_AXES):
            for j in range(CW_RAY_SLOTS):
                if not 0 <= bins[i, j] < CW_RAY_BINS:
                    raise ValueError("a slot has no bin")
        cdef double[:, ::1] rays = np.empty((n, CW_RAY_AXES))
        cdef float[:, ::1] values = np.empty((n, CW_RAY_CELLS), np.float32)
        cdef Py_ssize_t[::1] cells = np.empty(n, np.intp)
        cdef double[::1] means = np.empty(n)
        cdef cw_ray_draws draws = cw_ray_draws(
            tries, &weights[0], &bins[0, 0], address(uniforms, (n, CW_RAY_AXES + 2)), &rays[0, 0],
            &values[0, 0], <ptrdiff_t *>&cells[0], &means[0])
        threads = max(min(threads, n * tries // CW_CHUNK), 1)
        for i in prange(threads, nogil=True, num_threads=threads):
            self.kernels.choose_rays(&self.job, &draws, n * i // threads, n * (i + 1) // threads)
        return np.asarray(rays), np.asarray(values), np.asarray(cells), np.asarray(means)

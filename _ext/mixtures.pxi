# Mixtures of Student-t distributions.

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

# The mean field of the pulsar terms. `signals` is always [source, pulsar, draw, basis].

cdef int check_signals(const double[:, :, :, ::1] signals) except -1:
    if not (0 < signals.shape[2] <= CW_MOST_DRAWS and signals.shape[3]):
        raise ValueError(f"expected a basis, and from 1 to {CW_MOST_DRAWS} draws")
    return 0


def own_gains(const double[:, :, :, ::1] signals, matrices, str instructions):
    """[source, pulsar, draw]: s'Ds / 2, where D is that pulsar's symmetric matrix."""
    cdef const cw_kernels *kernels = kernels_for(instructions)
    cdef Py_ssize_t i, p, n = signals.shape[0], count = signals.shape[1]
    cdef int draws = signals.shape[2], width = signals.shape[3]
    check_signals(signals)
    cdef const double *matrix = address(matrices, (count, width, width))
    cdef double[:, :, ::1] gains = np.empty((n, count, draws))
    cdef double[::1] work = aligned(np.zeros(width * CW_MOST_DRAWS))
    with nogil:
        for p in range(count):
            for i in range(n):
                kernels.own_gains(&signals[i, p, 0, 0], matrix + p * width * width, draws, width,
                                  &work[0], &gains[i, p, 0])
    return np.asarray(gains)


def weigh_draws(const double[:, :, :, ::1] signals, gains, fields, str instructions):
    """Each draw's chance in its pulsar's field, and each pulsar's mean signal by those chances."""
    cdef const cw_kernels *kernels = kernels_for(instructions)
    cdef Py_ssize_t i, n = signals.shape[0], count = signals.shape[1]
    cdef int draws = signals.shape[2], width = signals.shape[3]
    check_signals(signals)
    cdef const double *gain = address(gains, (n, count, draws))
    cdef const double *field = address(fields, (n, count, width))
    cdef double[:, :, ::1] chances = np.empty((n, count, draws))
    cdef double[:, :, ::1] means = np.empty((n, count, width))
    with nogil:
        for i in range(n * count):
            kernels.weigh_draws(&signals[0, 0, 0, 0] + i * draws * width, gain + i * draws,
                                field + i * width, draws, width, &chances[0, 0, 0] + i * draws,
                                &means[0, 0, 0] + i * width)
    return np.asarray(chances), np.asarray(means)


def take_draws(const double[:, :, :, ::1] signals, chances, const double[:, :, ::1] uniforms,
               start):
    """For each of a pulsar's `uniforms`, the draw at that quantile of its chances.

    Returns `start` less those draws, as [source, uniform, pulsar, basis], and for each source and
    uniform, ln of the product of their chances.
    """
    cdef Py_ssize_t i, p, c, j, a, n = signals.shape[0], count = signals.shape[1]
    cdef Py_ssize_t draws = signals.shape[2], width = signals.shape[3], picks = uniforms.shape[2]
    check_signals(signals)
    if uniforms.shape[0] != n or uniforms.shape[1] != count:
        raise ValueError("expected uniform numbers for each source and pulsar")
    cdef const double *chance = address(chances, (n, count, draws))
    cdef const double *first = address(start, (count, width))
    cdef double[:, :, :, ::1] rest = np.empty((n, picks, count, width))
    cdef double[:, ::1] log_chances = np.zeros((n, picks))
    cdef double[::1] product = np.ones(picks)
    cdef const double *taken
    cdef double *out
    cdef double edge
    with nogil:
        for i in range(n):
            for p in range(count):
                for c in range(picks):
                    j, edge = 0, 0
                    for a in range(draws - 1):
                        edge += chance[a]
                        j += uniforms[i, p, c] > edge
                    product[c] *= chance[j]
                    if product[c] < 1e-150 or p == count - 1:  # few logarithms, and no underflow
                        log_chances[i, c] += log(product[c])
                        product[c] = 1
                    taken, out = &signals[i, p, j, 0], &rest[i, c, p, 0]
                    for a in range(width):
                        out[a] = first[p * width + a] - taken[a]
                chance += draws
    return np.asarray(rest), np.asarray(log_chances)

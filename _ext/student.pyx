"""The loops over samples for a mixture of Student-t distributions.

Components lie along the last axis of every array, so that the inner loops vectorise. On a
periodic axis, of period 1, a component reaches half a turn each way.
"""

import numpy as np

from cython.parallel cimport parallel, prange
from libc.math cimport sqrt
from libc.stdlib cimport free, malloc

cdef double ROUNDING = 6755399441055744.0  # adding and taking away 1.5 * 2^52 rounds


cdef struct Parts:
    Py_ssize_t axes, count
    int freedom
    const double *periodic  # [axes], 1 or 0
    const double *mean  # [axes, count]
    const double *whiten  # [axes, axes, count], lower triangular
    const double *height  # [count], the density at the mean times the weight
    const double *power  # [count], degrees of freedom plus the axes that are not flat


cdef Parts unpack(Py_ssize_t axes, const double[::1] periodic, const double[:, ::1] mean,
                  const double[:, :, ::1] whiten, const double[::1] height,
                  const double[::1] power, int freedom) except *:
    cdef Py_ssize_t count = height.shape[0]
    if (count == 0 or axes == 0 or periodic.shape[0] != axes or power.shape[0] != count
            or (mean.shape[0], mean.shape[1]) != (axes, count)
            or (whiten.shape[0], whiten.shape[1], whiten.shape[2]) != (axes, axes, count)):
        raise ValueError("the mixture's arrays do not fit together")
    return Parts(axes, count, freedom, &periodic[0], &mean[0, 0], &whiten[0, 0, 0], &height[0],
                 &power[0])


cdef double evaluate(const Parts *m, const double *x, double *work) noexcept nogil:
    """The density. `work` gets rows of each component's: density, 1 / (1 + r² / ν), offsets."""
    cdef Py_ssize_t a, b, k, count = m.count
    cdef double *part = work
    cdef double *near = work + count
    cdef double *offset = work + 2 * count
    cdef const double *row
    cdef double total = 0, value, factor, wrap, rounding = ROUNDING
    cdef int power
    for k in range(count):
        near[k] = 0
    for a in range(m.axes):
        wrap, factor, row = m.periodic[a], x[a], m.mean + a * count
        for k in range(count):
            value = factor - row[k]
            offset[a * count + k] = value - wrap * ((value + rounding) - rounding)
            part[k] = 0
        for b in range(a + 1):
            row = m.whiten + (a * m.axes + b) * count
            for k in range(count):
                part[k] += row[k] * offset[b * count + k]
        for k in range(count):
            near[k] += part[k] * part[k]
    for k in range(count):
        near[k] = factor = m.freedom / (m.freedom + near[k])
        power = <int>m.power[k]
        value = m.height[k] * (sqrt(factor) if power & 1 else 1)
        while power > 1:
            power >>= 1
            if power & 1:
                value *= factor
            factor *= factor
        part[k] = value
        total += value
    return total


def density(const double[:, ::1] points, tuple mixture, int threads):
    """The mixture's density at each point."""
    periodic, mean, whiten, height, power, freedom = mixture
    cdef Parts m = unpack(points.shape[1], periodic, mean, whiten, height, power, freedom)
    cdef double[::1] out = np.empty(points.shape[0])
    cdef double *work = NULL
    cdef Py_ssize_t i
    cdef int failed = 0
    with nogil, parallel(num_threads=threads):
        work = <double *>malloc((m.axes + 2) * m.count * sizeof(double))
        for i in prange(points.shape[0], schedule="static"):
            if work == NULL:
                failed += 1
            else:
                out[i] = evaluate(&m, &points[i, 0], work)
        free(work)
    if failed:
        raise MemoryError()
    return np.asarray(out)


def moments(const double[:, ::1] points, const double[::1] weights, tuple mixture):
    """The sums of one step of expectation-maximisation, about each component's mean.

    Returns the sums of [share, share², robust share], of offsets, and of their outer products
    (lower triangle). The last two use the robust shares.
    """
    periodic, mean, whiten, height, power, freedom = mixture
    cdef Parts m = unpack(points.shape[1], periodic, mean, whiten, height, power, freedom)
    if weights.shape[0] != points.shape[0]:
        raise ValueError("one weight is needed for each point")
    cdef double[:, ::1] sums = np.zeros((3, m.count)), first = np.zeros((m.axes, m.count))
    cdef double[:, :, ::1] second = np.zeros((m.axes, m.axes, m.count))
    cdef double[:, ::1] work = np.empty((m.axes + 2, m.count))
    cdef Py_ssize_t i, a, b, k
    cdef double scale, share
    with nogil:
        for i in range(points.shape[0]):
            scale = weights[i] / (evaluate(&m, &points[i, 0], &work[0, 0]) + 1e-300)
            for k in range(m.count):
                share = scale * work[0, k]
                sums[0, k] += share
                sums[1, k] += share * share
                work[1, k] *= share * m.power[k] / m.freedom
                sums[2, k] += work[1, k]
            for a in range(m.axes):
                for k in range(m.count):
                    work[0, k] = work[1, k] * work[a + 2, k]
                    first[a, k] += work[0, k]
                for b in range(a + 1):
                    for k in range(m.count):
                        second[a, b, k] += work[0, k] * work[b + 2, k]
    return np.asarray(sums), np.asarray(first), np.asarray(second)

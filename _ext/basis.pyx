"""The loops over TOAs that prepare a pulsar's noise model and cache."""

import numpy as np

from libc.math cimport cos, sin, sqrt


def fill_sinusoids(const double[::1] angle, const double[::1] scale, int first,
                   double[:, :] out):
    """Fill `out` with scale cos(k angle), then scale sin(k angle), for k = first, first + 1...

    A rotation replaces all but two sines for each row; its error grows only as k times 1e-16.
    """
    cdef Py_ssize_t i, k, count = out.shape[1] // 2
    cdef double c, s, step_c, step_s
    if angle.shape[0] != out.shape[0] or scale.shape[0] != out.shape[0]:
        raise ValueError("one angle and one scale are needed for each row")
    with nogil:
        for i in range(out.shape[0]):
            step_c, step_s = cos(angle[i]), sin(angle[i])
            c, s = scale[i] * cos(first * angle[i]), scale[i] * sin(first * angle[i])
            for k in range(count):
                out[i, k], out[i, count + k] = c, s
                c, s = c * step_c - s * step_s, s * step_c + c * step_s


def find_epochs(const double[::1] toas, const Py_ssize_t[::1] groups, double window):
    """The index at which each epoch starts, then the number of TOAs.

    TOAs are sorted by group, then time. An epoch holds those of one group that lie less than
    `window` after its first.
    """
    cdef Py_ssize_t i, count = 0, n = toas.shape[0]
    if groups.shape[0] != n:
        raise ValueError("one group is needed for each TOA")
    cdef Py_ssize_t[::1] starts = np.empty(n + 1, dtype=np.intp)
    with nogil:
        for i in range(n):
            if i == 0 or groups[i] != groups[i - 1] or toas[i] - toas[starts[count - 1]] >= window:
                starts[count] = i
                count += 1
        starts[count] = n
    return np.array(starts[:count + 1])


def shrink(double[:, ::1] rows, const double[::1] direction, const Py_ssize_t[::1] starts,
           const double[::1] variance):
    """Multiply each epoch's rows in place by the inverse square root of 1 + variance d d'.

    `starts` bounds the epochs, and d is an epoch's part of `direction`.
    """
    cdef Py_ssize_t e, i, j, first, last, columns = rows.shape[1]
    cdef double total, share, factor
    cdef double[::1] mean = np.empty(columns)
    if (direction.shape[0] != rows.shape[0] or starts.shape[0] != variance.shape[0] + 1
            or np.min(starts) < 0 or np.max(starts) > rows.shape[0]):
        raise ValueError("the weights and epochs do not fit the rows")
    with nogil:
        for e in range(variance.shape[0]):
            if not variance[e] > 0:
                continue
            first, last, total = starts[e], starts[e + 1], 0
            mean[:] = 0
            for i in range(first, last):
                factor = direction[i]
                total += factor * factor
                for j in range(columns):
                    mean[j] += factor * rows[i, j]
            share = (1 - 1 / sqrt(1 + variance[e] * total)) / total
            for i in range(first, last):
                factor = share * direction[i]
                for j in range(columns):
                    rows[i, j] -= factor * mean[j]


def collapse(double[:, ::1] rows, const double[::1] weight, const Py_ssize_t[::1] starts):
    """Each epoch's rows projected on its unit vector of weights. They replace the first rows."""
    cdef Py_ssize_t e, i, j, count = starts.shape[0] - 1
    cdef double total, factor
    if (weight.shape[0] != rows.shape[0] or count < 1 or starts[0] < 0
            or np.diff(starts).min() < 1 or starts[count] > rows.shape[0]):
        raise ValueError("the weights and epochs do not fit the rows")
    with nogil:
        for e in range(count):
            total = 0
            for i in range(starts[e], starts[e + 1]):
                total += weight[i] * weight[i]
            i = starts[e]
            factor = weight[i] / sqrt(total)
            for j in range(rows.shape[1]):
                rows[e, j] = factor * rows[i, j]
            for i in range(starts[e] + 1, starts[e + 1]):
                factor = weight[i] / sqrt(total)
                for j in range(rows.shape[1]):
                    rows[e, j] += factor * rows[i, j]
    return np.asarray(rows[:count])

"""The loops that couple the pulsars through a correlated background.

cwcore/likelihood/correlation.py derives R, M, P and y.
"""

import numpy as np

from libc.math cimport INFINITY, exp, log, sqrt
from scipy.linalg.cython_blas cimport daxpy, dsymv, dsyrk, dtrsv
from scipy.linalg.cython_lapack cimport dpotrf, dpotri

# The least pivot of a pulsar's matrix, whose eigenvalues lie from 0 to 1. The timing model makes
# some of them 0, and rounding may make those negative.
cdef double LEAST_PIVOT = 1e-9
cdef double ONE = 1, ZERO = 0
cdef int STEP = 1


cdef void root_and_inverse(const double *matrix, int m, double *root,
                           double *inverse) noexcept nogil:
    """Row j of `root` is column j of the lower triangle R, with R R' = matrix."""
    cdef int i, j, k
    cdef double total
    for j in range(m):
        for i in range(m):
            root[j * m + i] = matrix[j * m + i] if i >= j else 0
        for k in range(j):
            for i in range(j, m):
                root[j * m + i] -= root[k * m + j] * root[k * m + i]
        root[j * m + j] = max(root[j * m + j], LEAST_PIVOT)
        total = 1 / sqrt(root[j * m + j])
        for i in range(j, m):
            root[j * m + i] *= total
    for i in range(m):
        for j in range(m):
            inverse[i * m + j] = i == j
        for k in range(i):
            for j in range(k + 1):
                inverse[i * m + j] -= root[k * m + i] * inverse[k * m + j]
        for j in range(i + 1):
            inverse[i * m + j] /= root[i * m + i]


def couple(const double[:, ::1] correlations, const double[:, :, :, ::1] inner,
           const double[:, :, ::1] data, bint invert):
    """For each set of noise values: the noise-alone gain, -ln det M / 2, each pulsar's inverse of
    R and, with `invert`, P. A set that cannot be computed has a gain of -inf.

    inner[set, pulsar] and data[set, pulsar] are the scaled products of the common basis with
    itself and with the residuals.
    """
    cdef Py_ssize_t s, sets = inner.shape[0]
    cdef int a, b, i, j, failed, count = inner.shape[1], m = inner.shape[2], n = count * m
    if (n == 0 or inner.shape[3] != m or np.shape(data) != (sets, count, m)
            or np.shape(correlations) != (count, count)):
        raise ValueError("expected a square matrix and a vector for each set and pulsar")
    cdef double[:, :, :, ::1] inverses = np.empty((sets, count, m, m))
    cdef double[:, :, ::1] matrices = np.empty((sets if invert else 1, n, n))
    cdef double[:, ::1] roots = np.empty((n, m))
    cdef double[::1] gains = np.zeros(sets), determinants = np.zeros(sets), y = np.empty(n)
    cdef double *matrix
    cdef double *row
    with nogil:
        for s in range(sets):
            matrix = &matrices[s if invert else 0, 0, 0]
            for a in range(count):
                root_and_inverse(&inner[s, a, 0, 0], m, &roots[a * m, 0], &inverses[s, a, 0, 0])
                for i in range(m):
                    y[a * m + i] = 0
                    for j in range(i + 1):
                        y[a * m + i] += inverses[s, a, i, j] * data[s, a, j]
                    gains[s] += y[a * m + i] * y[a * m + i] / 2
            dsyrk("L", "T", &n, &m, &ONE, &roots[0, 0], &m, &ZERO, matrix, &n)
            for i in range(n):
                a, row = i // m, matrix + <Py_ssize_t>i * n
                for j in range(i, (a + 1) * m):
                    row[j] = i == j
                for b in range(a + 1, count):
                    for j in range(b * m, (b + 1) * m):
                        row[j] *= correlations[a, b]
            dpotrf("L", &n, matrix, &n, &failed)
            if failed:
                gains[s] = determinants[s] = -INFINITY
                matrices[s if invert else 0] = 0
                continue
            dtrsv("L", "N", "N", &n, matrix, &n, &y[0], &STEP)
            for i in range(n):
                determinants[s] -= log(matrix[<Py_ssize_t>i * (n + 1)])
                gains[s] -= y[i] * y[i] / 2
            gains[s] += determinants[s]
            if invert:
                dpotri("L", &n, matrix, &n, &failed)
                complement(matrix, n)
    coupling = np.asarray(matrices) if invert else None
    return np.asarray(gains), np.asarray(determinants), np.asarray(inverses), coupling


cdef void complement(double *matrix, Py_ssize_t n) noexcept nogil:
    """Replaces a symmetric matrix's upper triangle by the whole of 1 - matrix, tile by tile."""
    cdef Py_ssize_t i, j, first, tile
    for tile in range((n + 31) // 32):
        first = 32 * tile
        for j in range(first, n):
            for i in range(first, min(first + 32, j + 1)):
                matrix[i * n + j] = (i == j) - matrix[i * n + j]
                matrix[j * n + i] = matrix[i * n + j]


def anneal(const double[:, ::1] coupling, const double[:, :, :, ::1] choices,
           const double[:, :, :, ::1] own, const Py_ssize_t[::1] steps,
           const double[:, :, ::1] uniforms):
    """ln of an unbiased estimate of the mean of exp(y' P y / 2), and the last y, for each source.

    The mean is over every way to take one of choices[source, pulsar] for each pulsar. `own` holds
    each choice times its pulsar's diagonal block of P. The exponent is switched on in `steps`
    even steps, with one Gibbs sweep over the pulsars at each (Neal 2001).
    """
    cdef Py_ssize_t s, t, sources = choices.shape[0]
    cdef int a, j, i, old, count = choices.shape[1], ways = choices.shape[2], m = choices.shape[3]
    cdef int n = count * m
    if (np.shape(coupling) != (n, n) or np.shape(own) != np.shape(choices) or ways < 1
            or steps.shape[0] != sources or np.min(steps) < 1 or uniforms.shape[0] != sources
            or uniforms.shape[1] < np.max(steps) or uniforms.shape[2] != count):
        raise ValueError("the choices, steps and random numbers do not fit the matrix")
    cdef double[:, ::1] y = np.empty((sources, n))
    cdef double[::1] estimates = np.zeros(sources), pull = np.empty(n), odds = np.empty(ways)
    cdef int[::1] taken = np.empty(count, dtype=np.intc)
    cdef double top, total, change
    with nogil:
        for s in range(sources):
            for a in range(count):
                taken[a] = min(<int>(uniforms[s, 0, a] * ways), ways - 1)
                for i in range(m):
                    y[s, a * m + i] = choices[s, a, taken[a], i]
            dsymv("L", &n, &ONE, <double *>&coupling[0, 0], &n, &y[s, 0], &STEP, &ZERO, &pull[0],
                  &STEP)
            for t in range(steps[s]):
                for a in range(count if t else 0):
                    old, top, total = taken[a], -INFINITY, 0
                    for j in range(ways):
                        change = 0
                        for i in range(m):
                            change += choices[s, a, j, i] * (
                                pull[a * m + i] - own[s, a, old, i] + own[s, a, j, i] / 2)
                        odds[j] = change * t / steps[s]
                        top = max(top, odds[j])
                    for j in range(ways):
                        total += exp(odds[j] - top)
                        odds[j] = total
                    j = 0
                    while j < ways - 1 and odds[j] < uniforms[s, t, a] * total:
                        j += 1
                    taken[a] = j
                    for i in range(m if j != old else 0):
                        change = choices[s, a, j, i] - y[s, a * m + i]
                        y[s, a * m + i] = choices[s, a, j, i]
                        daxpy(&n, &change, <double *>&coupling[a * m + i, 0], &STEP, &pull[0],
                              &STEP)
                for i in range(n):
                    estimates[s] += y[s, i] * pull[i] / (2 * steps[s])
    return np.asarray(estimates), np.asarray(y).reshape(sources, count, m)

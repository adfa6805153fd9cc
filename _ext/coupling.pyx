"""The loops that couple the pulsars through a correlated background.

cwcore/likelihood/correlation.py derives R, M, P and y.
"""

import numpy as np

from cython cimport floating
from libc.math cimport INFINITY, exp, log, sqrt
from scipy.linalg.cython_blas cimport daxpy, dsyrk, dtrsv, saxpy, ssyrk, strsv
from scipy.linalg.cython_lapack cimport dpotrf, dpotri, spotrf, spotri

# The least pivot of a pulsar's matrix, whose eigenvalues lie from 0 to 1. The timing model makes
# some of them 0, and rounding may make those negative.
cdef double LEAST_PIVOT = 1e-9
cdef double LEAST_SINGLE = 1e-7  # products of smaller entries of R would be denormal, and slow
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


def couple(const floating[:, ::1] correlations, const double[:, :, :, ::1] inner,
           const double[:, :, ::1] data, bint invert):
    """For each set of noise values: the noise-alone gain, -ln det M / 2, each pulsar's inverse of
    R and, with `invert`, P. A set that cannot be computed has a gain of -inf.

    inner[set, pulsar] and data[set, pulsar] are the scaled products of the common basis with
    itself and with the residuals. M and P take the precision of `correlations`.
    """
    cdef Py_ssize_t s, sets = inner.shape[0]
    cdef int a, b, i, j, failed, count = inner.shape[1], m = inner.shape[2], n = count * m
    if (n == 0 or inner.shape[3] != m or np.shape(data) != (sets, count, m)
            or np.shape(correlations) != (count, count)):
        raise ValueError("expected a square matrix and a vector for each set and pulsar")
    cdef double[:, :, :, ::1] inverses = np.empty((sets, count, m, m))
    precision = np.asarray(correlations).dtype
    cdef floating[:, :, ::1] matrices = np.empty((sets if invert else 1, n, n), precision)
    cdef floating[:, ::1] roots = np.empty((n, m), precision)
    cdef floating[::1] y = np.empty(n, precision)
    cdef double[:, ::1] root = np.empty((m, m))
    cdef double[::1] gains = np.zeros(sets), determinants = np.zeros(sets)
    cdef floating *matrix
    cdef floating *row
    cdef floating one = 1, zero = 0, factor
    cdef double total, least = LEAST_SINGLE if floating is float else 0
    with nogil:
        for s in range(sets):
            matrix = &matrices[s if invert else 0, 0, 0]
            for a in range(count):
                root_and_inverse(&inner[s, a, 0, 0], m, &root[0, 0], &inverses[s, a, 0, 0])
                for i in range(m):
                    total = 0
                    for j in range(m):
                        total += inverses[s, a, i, j] * data[s, a, j]
                        roots[a * m + i, j] = root[i, j] if abs(root[i, j]) > least else 0
                    y[a * m + i] = total
                    gains[s] += total * total / 2
            if floating is float:
                ssyrk("L", "T", &n, &m, &one, &roots[0, 0], &m, &zero, matrix, &n)
            else:
                dsyrk("L", "T", &n, &m, &one, &roots[0, 0], &m, &zero, matrix, &n)
            for i in range(n):
                a, row = i // m, matrix + <Py_ssize_t>i * n
                for j in range(i, (a + 1) * m):
                    row[j] = i == j
                for b in range(a + 1, count):
                    factor = correlations[a, b]
                    for j in range(b * m, (b + 1) * m):
                        row[j] *= factor
            if floating is float:
                spotrf("L", &n, matrix, &n, &failed)
            else:
                dpotrf("L", &n, matrix, &n, &failed)
            if failed:
                gains[s] = determinants[s] = -INFINITY
                matrices[s if invert else 0] = 0
                continue
            if floating is float:
                strsv("L", "N", "N", &n, matrix, &n, &y[0], &STEP)
            else:
                dtrsv("L", "N", "N", &n, matrix, &n, &y[0], &STEP)
            for i in range(n):
                determinants[s] -= log(matrix[<Py_ssize_t>i * (n + 1)])
                gains[s] -= y[i] * y[i] / 2
            gains[s] += determinants[s]
            if invert:
                if floating is float:
                    spotri("L", &n, matrix, &n, &failed)
                else:
                    dpotri("L", &n, matrix, &n, &failed)
                complement(matrix, n)
    coupling = np.asarray(matrices) if invert else None
    return np.asarray(gains), np.asarray(determinants), np.asarray(inverses), coupling


cdef void complement(floating *matrix, Py_ssize_t n) noexcept nogil:
    """Replaces a symmetric matrix's upper triangle by the whole of 1 - matrix, tile by tile."""
    cdef Py_ssize_t i, j, first, tile
    for tile in range((n + 31) // 32):
        first = 32 * tile
        for j in range(first, n):
            for i in range(first, min(first + 32, j + 1)):
                matrix[i * n + j] = (i == j) - matrix[i * n + j]
                matrix[j * n + i] = matrix[i * n + j]


def anneal(const floating[:, ::1] coupling, const double[:, :, :, ::1] choices,
           const double[:, :, :, ::1] own, int[:, ::1] taken, floating[:, ::1] pulls,
           const Py_ssize_t[::1] steps, const double[:, :, ::1] uniforms):
    """ln of an unbiased estimate of the mean of exp(y' P y / 2), for each source.

    The mean is over every way to take one of choices[source, pulsar] for each pulsar. `own` holds
    each choice times its pulsar's diagonal block of P. `taken` starts as a random way, and `pulls`
    as its P y; both are updated. The exponent is switched on in `steps` even steps, with one Gibbs
    sweep over the pulsars at each (Neal 2001).
    """
    cdef Py_ssize_t s, t, sources = choices.shape[0]
    cdef int a, j, i, old, count = choices.shape[1], ways = choices.shape[2], m = choices.shape[3]
    cdef int n = count * m
    if (np.shape(coupling) != (n, n) or np.shape(own) != np.shape(choices) or ways < 1
            or np.shape(taken) != (sources, count) or np.shape(pulls) != (sources, n)
            or not 0 <= np.min(taken) <= np.max(taken) < ways
            or steps.shape[0] != sources or np.min(steps) < 1 or uniforms.shape[0] != sources
            or uniforms.shape[1] < np.max(steps) or uniforms.shape[2] != count):
        raise ValueError("the choices, steps and random numbers do not fit the matrix")
    cdef double[::1] estimates = np.zeros(sources), odds = np.empty(ways)
    cdef double top, total, change
    cdef floating move
    cdef floating *pull
    cdef floating *row
    with nogil:
        for s in range(sources):
            pull = &pulls[s, 0]
            for t in range(steps[s]):
                for a in range(count if t else 0):
                    old, top, total = taken[s, a], -INFINITY, 0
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
                    taken[s, a] = j
                    for i in range(m if j != old else 0):
                        move = choices[s, a, j, i] - choices[s, a, old, i]
                        row = <floating *>&coupling[a * m + i, 0]
                        if floating is float:
                            saxpy(&n, &move, row, &STEP, pull, &STEP)
                        else:
                            daxpy(&n, &move, row, &STEP, pull, &STEP)
                for a in range(count):
                    for i in range(m):
                        estimates[s] += choices[s, a, taken[s, a], i] * pull[a * m + i]
            estimates[s] /= 2 * steps[s]
    return np.asarray(estimates)

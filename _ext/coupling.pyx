"""The linear algebra that couples the pulsars through a correlated background of low rank.

cwcore/likelihood/correlation.py derives U, S, A, x and H. With k columns in U and m functions in
the common basis, H has k m rows. Building it costs k^2 m^2 / 2 multiply-adds for each pulsar, and
factorising it (k m)^3 / 6 in all. LAPACK sees each array transposed, so its lower triangle is the
upper one here. All that involves H has the precision of its arguments, single or double.
"""

import numpy as np

from cython cimport floating
from libc.math cimport INFINITY, log
from libc.string cimport memcpy
from scipy.linalg.cython_blas cimport dgemm, dtrsm, sgemm, strsm
from scipy.linalg.cython_lapack cimport dpotrf, dpotri, dpotrs, spotrf, spotri

cdef int ONE_COLUMN = 1


cdef void multiply(char *turn, int rows, int columns, int inner, const floating *left,
                   const floating *right, int stride, floating kept, floating *out) noexcept nogil:
    """out = left right + kept out. `turn` is "T" to transpose `right`, and otherwise "N"."""
    cdef floating one = 1
    if floating is float:
        sgemm("N", turn, &rows, &columns, &inner, &one, <float *>left, &rows, <float *>right,
              &stride, &kept, out, &rows)
    else:
        dgemm("N", turn, &rows, &columns, &inner, &one, <double *>left, &rows, <double *>right,
              &stride, &kept, out, &rows)


cdef void divide(char *turn, int n, int count, const floating *root, floating *rows) noexcept nogil:
    """Multiplies each row by the inverse of a triangular matrix, or with "T" of its transpose."""
    cdef floating one = 1
    if floating is float:
        strsm("L", "L", turn, "N", &n, &count, &one, <float *>root, &n, rows, &n)
    else:
        dtrsm("L", "L", turn, "N", &n, &count, &one, <double *>root, &n, rows, &n)


cdef double factorise(floating *matrix, int n) noexcept nogil:
    """Replaces a matrix by its Cholesky factor. Returns half of ln det, or infinity on failure."""
    cdef int failed
    cdef double total = 0
    cdef Py_ssize_t i
    if floating is float:
        spotrf("L", &n, matrix, &n, &failed)
    else:
        dpotrf("L", &n, matrix, &n, &failed)
    if failed:
        return INFINITY
    for i in range(n):
        total += log(matrix[i * (n + 1)])
    return total if total == total else INFINITY


cdef double factorise_shifted(const double *matrix, double scale, int n,
                              double *out) noexcept nogil:
    """The same for 1 + scale matrix."""
    cdef int i
    for i in range(n * n):
        out[i] = scale * matrix[i]
    for i in range(n):
        out[i * (n + 1)] += 1
    return factorise(out, n)


cdef void pair_weights(const floating[:, ::1] loadings, int a, floating *out) noexcept nogil:
    """out[b - a, pulsar] = U[pulsar, a] U[pulsar, b], for each b from a on."""
    cdef int b, p, count = loadings.shape[0]
    for b in range(a, loadings.shape[1]):
        for p in range(count):
            out[(b - a) * count + p] = loadings[p, a] * loadings[p, b]


def separate(const double[::1] private, const double[:, :, ::1] inner, const double[:, ::1] data):
    """The pulsars' own part of the constant of the gain, and each one's A and x.

    `private` holds each pulsar's D, `inner` its S, and `data` its products with the residuals. If
    rounding has made a matrix indefinite, the constant is -inf and the rest has no meaning.
    """
    cdef int p, failed, count = private.shape[0], m = data.shape[1]
    if m == 0 or count == 0 or data.shape[0] != count or np.shape(inner) != (count, m, m):
        raise ValueError("expected a number, a square matrix and a vector for each pulsar")
    cdef double[:, :, ::1] precisions = np.array(inner)
    cdef double[:, ::1] x = np.array(data), factor = np.empty((m, m))
    cdef double before, after, constant = 0
    with nogil:
        for p in range(count):
            before = factorise_shifted(&inner[p, 0, 0], 1, m, &factor[0, 0])
            dpotrs("L", &m, &ONE_COLUMN, &factor[0, 0], &m, &x[p, 0], &m, &failed)
            after = factorise_shifted(&inner[p, 0, 0], private[p], m, &factor[0, 0])
            dpotrs("L", &m, &m, &factor[0, 0], &m, &precisions[p, 0, 0], &m, &failed)
            constant += before - after if before + after < INFINITY else -INFINITY
    return constant, np.asarray(precisions), np.asarray(x)


def couple(const floating[:, ::1] loadings, const floating[:, :, ::1] precisions):
    """Half of ln det H, or infinity on failure, and its Cholesky factor, from each pulsar's A."""
    cdef int a, b, i, count = loadings.shape[0], k = loadings.shape[1], m = precisions.shape[1]
    cdef int n = k * m
    if n == 0 or count == 0 or np.shape(precisions) != (count, m, m):
        raise ValueError("expected a row of loadings and a square matrix for each pulsar")
    kind = np.asarray(loadings).dtype
    cdef floating[:, ::1] matrix = np.zeros((n, n), kind), weights = np.empty((k, count), kind)
    cdef floating[:, ::1] row = np.empty((k, m * m), kind)
    cdef double half
    with nogil:
        for a in range(k):
            pair_weights[floating](loadings, a, &weights[0, 0])
            multiply[floating]("N", m * m, k - a, count, &precisions[0, 0, 0], &weights[0, 0],
                               count, 0, &row[0, 0])
            for i in range(m):
                for b in range(a, k):
                    memcpy(&matrix[a * m + i, b * m], &row[b - a, i * m], m * sizeof(floating))
                matrix[a * m + i, a * m + i] += 1
        half = factorise(&matrix[0, 0], n)
    return half, np.asarray(matrix)


def solve(const floating[:, ::1] factor, floating[:, ::1] rows, bint twice):
    """Replaces each row y by R^-1 y, where H = R R'. With `twice`, it becomes H^-1 y."""
    cdef int n = factor.shape[0], count = rows.shape[0]
    if factor.shape[1] != n or rows.shape[1] != n:
        raise ValueError("the rows do not fit the factor")
    if count:
        with nogil:
            divide[floating]("N", n, count, &factor[0, 0], &rows[0, 0])
            if twice:
                divide[floating]("T", n, count, &factor[0, 0], &rows[0, 0])


def covariances(const floating[:, ::1] loadings, const floating[:, ::1] factor):
    """[pulsar, basis, basis]: U_p' H^-1 U_p, the posterior covariance of the shared background."""
    cdef int a, b, i, j, failed, count = loadings.shape[0], k = loadings.shape[1]
    cdef int n = factor.shape[0], m = n // max(k, 1)
    if n == 0 or count == 0 or n != k * m or factor.shape[1] != n:
        raise ValueError("the factor does not fit the loadings")
    kind = np.asarray(loadings).dtype
    cdef floating[:, ::1] inverse = np.array(factor), weights = np.empty((k, count), kind)
    cdef floating[:, ::1] row = np.empty((k, m * m), kind)
    cdef floating[:, :, ::1] upper = np.zeros((count, m, m), kind)
    with nogil:
        if floating is float:
            spotri("L", &n, &inverse[0, 0], &n, &failed)
        else:
            dpotri("L", &n, &inverse[0, 0], &n, &failed)
        for a in range(k):
            for i in range(m):
                for b in range(a, k):
                    memcpy(&row[b - a, i * m], &inverse[a * m + i, b * m], m * sizeof(floating))
                # Adding the transpose below restores the rest of the block on the diagonal.
                row[0, i * m + i] /= 2
                for j in range(i):
                    row[0, i * m + j] = 0
            pair_weights[floating](loadings, a, &weights[0, 0])
            multiply[floating]("T", m * m, count, k - a, &row[0, 0], &weights[0, 0], count, 1,
                               &upper[0, 0, 0])
    return np.add(upper, np.swapaxes(upper, 1, 2), dtype=float)

"""The tables of a cache, at many values of the noise. LAPACK sees each array transposed."""

import numpy as np

from libc.math cimport INFINITY, fabs
from scipy.linalg.cython_blas cimport dgemm

cdef enum:
    WIDTH = 8  # grid neighbours in one interpolation
    TERMS = 16  # of a polynomial in the table
    PROBES = 8  # points in each cell at which the bounds are sampled

cdef double ZERO = 0, ONE = 1


def tabulate(const double[:, :, ::1] grams, const double[:, ::1] products):
    """Each Gram matrix's `table`, in the layout of api.h.

    products[pair of neighbours, power] is the product of their weights, as a polynomial.
    """
    cdef Py_ssize_t k, cell, size = grams.shape[1] // 2, cells = size - WIDTH + 1
    cdef int i, j, pairs = WIDTH * WIDTH, terms = TERMS, rows = 3 * cells
    if cells < 1 or grams.shape[2] != 2 * size or np.shape(products) != (pairs, terms):
        raise ValueError("expected square Gram matrices of a grid, and its weights' products")
    space = np.zeros(grams.shape[0] * cells * TERMS * 4 + 8)
    first = (64 - space.ctypes.data % 64) // 8  # the kernels want a table on a cache line
    cdef double[:, :, :, ::1] tables = space[first:first - 8 or None].reshape(-1, cells, TERMS, 4)
    cdef double[:, :, ::1] blocks = np.empty((cells, 3, pairs)), sums = np.empty((cells, 3, terms))
    cdef double cc, ss
    with nogil:
        for k in range(grams.shape[0]):
            for cell in range(cells):
                for i in range(WIDTH):
                    for j in range(WIDTH):
                        cc = grams[k, cell + i, cell + j]
                        ss = grams[k, size + cell + i, size + cell + j]
                        blocks[cell, 0, i * WIDTH + j] = (cc + ss) / 2
                        blocks[cell, 1, i * WIDTH + j] = (cc - ss) / 2
                        blocks[cell, 2, i * WIDTH + j] = grams[k, cell + i, size + cell + j]
            dgemm("N", "N", &terms, &rows, &pairs, &ONE, <double *>&products[0, 0], &terms,
                  &blocks[0, 0, 0], &pairs, &ZERO, &sums[0, 0, 0], &terms)
            for cell in range(cells):
                for i in range(TERMS):
                    for j in range(3):
                        tables[k, cell, i, j] = sums[cell, j, i]
    return np.asarray(tables)


def extremes(const double[:, :, :, ::1] tables, const double[:, ::1] data,
             const double[:, ::1] weights):
    """Each table's `envelope`, and the largest Fp that it gives with its row of `data`."""
    cdef Py_ssize_t k, cell, count = tables.shape[0], cells = tables.shape[1]
    cdef Py_ssize_t size = cells + WIDTH - 1
    if (np.shape(tables)[2:] != (TERMS, 4) or np.shape(data) != (count, 2 * size)
            or np.shape(weights) != (WIDTH, WIDTH)):
        raise ValueError("expected tables, a row of data for each, and the grid's weights")
    powers = np.vander(np.linspace(1. / PROBES - 0.5, 0.5, PROBES), TERMS, increasing=True)
    cdef double[:, ::1] x = powers.T.copy(), near = (powers[:, :WIDTH] @ weights).T.copy()
    cdef double[:, :, ::1] probes = np.empty((cells, 5, PROBES))
    cdef double[:, ::1] envelopes = np.empty((count, cells))
    cdef double[::1] loudest = np.zeros(count)
    cdef double top, size_of_top, mean, difference, mixed, c, s
    cdef int i, j, p
    with nogil:
        for k in range(count):
            probes[...] = 0
            top, size_of_top = -INFINITY, 0
            for cell in range(cells):
                for p in range(TERMS):
                    for j in range(3):
                        c = tables[k, cell, p, j]
                        for i in range(PROBES):
                            probes[cell, j, i] += c * x[p, i]
                for p in range(WIDTH):
                    for j in range(2):
                        c = data[k, j * size + cell + p]
                        for i in range(PROBES):
                            probes[cell, 3 + j, i] += c * near[p, i]
                for i in range(PROBES):
                    top = max(top, probes[cell, 0, i])
                    size_of_top = max(size_of_top, fabs(probes[cell, 0, i]))
                envelopes[k, cell] = top
            for cell in range(cells):
                for i in range(PROBES):
                    # Where the timing model absorbs a whole sinusoid, its overlap is only
                    # rounding error. This floor keeps the statistic from dividing by that.
                    mean = probes[cell, 0, i] + 1e-10 * size_of_top + 1e-100
                    difference, mixed = probes[cell, 1, i], probes[cell, 2, i]
                    c, s = probes[cell, 3, i], probes[cell, 4, i]
                    top = (mean - difference) * c * c + (mean + difference) * s * s
                    top = (top - 2 * mixed * c * s) / (
                        2 * (mean * mean - difference * difference - mixed * mixed))
                    loudest[k] = max(loudest[k], top)
    return np.asarray(envelopes), np.asarray(loudest)

"""The kernels for Python: the choice of instruction set, and what all their wrappers share.

The wrappers check shapes and release the GIL. They are included here, and not modules of their own,
so that the compiled kernels are linked once.
"""

import numpy as np

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBUF_FORMAT, PyBuffer_Release, PyObject_GetBuffer
from cython.parallel cimport parallel, prange
from libc.math cimport INFINITY, log, sqrt
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport uint64_t
from libc.stdlib cimport calloc, free, malloc
from libc.string cimport memcpy, strcmp


include "api.pxi"

OPENMP, FIT_WIDEST, MOST_SOURCES = bool(CW_OPENMP), CW_FIT_WIDEST, CW_MOST_SOURCES
HARMONIC_TERMS, ORBIT_NODES = CW_HARMONIC_TERMS, CW_ORBIT_NODES

cdef dict LEVELS = {"baseline": 0, "avx2": 1, "avx512": 2}


def instruction_sets():
    """The instruction sets that this processor runs, slowest first."""
    return [name for name, level in LEVELS.items() if cw_dispatch(level) != NULL]


cdef const cw_kernels *kernels_for(str name) except NULL:
    cdef const cw_kernels *kernels = cw_dispatch(LEVELS[name])
    if kernels == NULL:
        raise ValueError(f"this processor lacks {name}")
    return kernels


cdef const double *address(object array, tuple shape) except NULL:
    """The data of an array of doubles, which the caller keeps alive."""
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT)
    cdef const double *start = <const double *>view.buf
    cdef bint usable = view.len > 0 and not strcmp(view.format, "d") and <size_t>start % 8 == 0
    PyBuffer_Release(&view)
    if not usable or array.shape != shape:
        raise ValueError(f"expected a contiguous array of shape {shape}, not {array.shape}")
    return start


cdef object aligned_space(Py_ssize_t size):
    """Room for so many doubles, that starts on a cache line."""
    space = np.empty(size + 8)
    cdef Py_ssize_t first = (64 - <size_t>address(space, (size + 8,)) % 64) // 8
    return space[first:first + size]


cdef object aligned(object array):
    copy = aligned_space(array.size).reshape(array.shape)
    copy[...] = array
    return copy


def first_outside(const double[:, ::1] rows, const double[::1] low, const double[::1] high):
    """The flat index of the first entry outside its column's bounds (NaN is), or -1."""
    cdef Py_ssize_t i, j, columns = rows.shape[1]
    if low.shape[0] != columns or high.shape[0] != columns:
        raise ValueError("one pair of bounds is needed for each column")
    for i in range(rows.shape[0]):
        for j in range(columns):
            if not low[j] <= rows[i, j] <= high[j]:
                return i * columns + j
    return -1


include "likelihood.pxi"
include "noise.pxi"
include "field.pxi"
include "mixtures.pxi"
include "rays.pxi"

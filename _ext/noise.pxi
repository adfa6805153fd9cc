# The likelihood of sampled noise, and the caches at its values.

def common_likelihoods(const double[:, :, ::1] inner, const double[:, ::1] data,
                       const double[::1] scale, const double[:, :, ::1] precisions,
                       const Py_ssize_t[::1] owners, str instructions):
    """The `log_like` of api.h's cw_noise. A matrix that cannot be factorised gets -inf."""
    cdef const cw_kernels *kernels = kernels_for(instructions)
    cdef Py_ssize_t k, count = owners.shape[0], n = scale.shape[0]
    if (inner.shape[0] != count or inner.shape[1] != n or inner.shape[2] != n
            or data.shape[0] != count or data.shape[1] != n
            or precisions.shape[1] != n or precisions.shape[2] != n):
        raise ValueError("expected a matrix, a vector and a prior for each value of the noise")
    for k in range(count):
        if not 0 <= owners[k] < precisions.shape[0]:
            raise ValueError("a value of the noise has no prior")
    cdef double[::1] out = np.zeros(count)
    if n == 0 or count == 0:
        return np.asarray(out)
    cdef double[::1] work = aligned_space(CW_MOST_LANES * (n + 2 * CW_TILE_SIDE) ** 2)
    cdef cw_noise job = cw_noise(n, count, &inner[0, 0, 0], &data[0, 0], &scale[0],
                                 &precisions[0, 0, 0], <const ptrdiff_t *>&owners[0], &out[0])
    with nogil:
        kernels.noise(&job, &work[0])
    return np.asarray(out)


def marginalise(list matrices, list residuals, const Py_ssize_t[::1] widths,
                const Py_ssize_t[::1] owners, const double[:, ::1] variances, int size, int common,
                double negligible, str instructions, space=np.empty):
    """Integrates the Fourier coefficients out, for each row of variances in its own pulsar.

    A pulsar's matrix holds the products of [basis | residuals | grid], and `widths` counts its
    basis, which starts with the `common` functions. Its entry of `residuals` stands in for their
    row and column of that matrix. This returns ln L of the residuals, the Gram
    matrix of the grid's first `size` frequencies, and the products of [residuals | common basis]
    with [that grid | residuals | common basis]. ln L counts from the model without these
    processes. A function whose variance times its own product is `negligible` is left out.
    Variances too large to compute get ln L = -inf, and products of zero. `space` gives the
    memory for the Gram matrices, from their shape.
    """
    cdef const cw_kernels *kernels = kernels_for(instructions)
    cdef Py_ssize_t k, p, whole, count = owners.shape[0]
    cdef int i, n, width, widest = variances.shape[1], grid = 2 * size, outer = grid + 1 + common
    cdef const double[:, ::1] view
    cdef const double[::1] row
    cdef size_t[:, ::1] addresses = np.empty((len(matrices), 2), np.uintp)
    cdef Py_ssize_t[::1] strides = np.empty(len(matrices), np.intp)
    if variances.shape[0] != count or widths.shape[0] != len(matrices) or min(size, common) < 0:
        raise ValueError("expected a width for each matrix, and an owner for each row of variances")
    for p, matrix in enumerate(matrices):
        view, row = matrix, residuals[p]
        if (not view.shape[0] == view.shape[1] == row.shape[0] >= widths[p] + 1 + grid
                or not common <= widths[p] <= widest):
            raise ValueError("a Gram matrix does not hold the basis and the grid")
        addresses[p, 0], addresses[p, 1] = <size_t>&view[0, 0], <size_t>&row[0]
        strides[p] = view.shape[0]
    for k in range(count):
        if not 0 <= owners[k] < widths.shape[0]:
            raise ValueError("a row of variances has no pulsar")

    cdef Py_ssize_t rows = widest + CW_SCHUR_ROWS, columns = rows + outer + CW_SCHUR_SLACK
    cdef double[::1] log_like = np.empty(count), scale = np.zeros(columns)
    cdef double[::1] factor = aligned_space(rows * columns), reciprocals = np.empty(rows)
    cdef Py_ssize_t[::1] index = np.zeros(columns, np.intp)
    cdef double[:, :, ::1] grams = space((count, grid, grid))
    cdef double[:, :, ::1] edges = np.empty((count, 1 + common, outer))
    cdef cw_schur job = cw_schur(NULL, NULL, 0, 0, outer, grid, <const ptrdiff_t *>&index[0],
                                 &scale[0], NULL, NULL)
    with nogil:
        for k in range(count):
            p, n = owners[k], 0
            job.gram, job.stride, width = <const double *>addresses[p, 0], strides[p], widths[p]
            job.residuals = <const double *>addresses[p, 1]
            for i in range(width):
                if variances[k, i] * job.gram[i * (job.stride + 1)] > negligible:
                    index[n], scale[n] = i, sqrt(variances[k, i])
                    n += 1
            while n % CW_SCHUR_ROWS:
                index[n], scale[n] = 0, 0
                n += 1
            whole = (job.stride - width - 1) // 2
            for i in range(size):
                index[n + i], index[n + size + i] = width + 1 + i, width + 1 + whole + i
            for i in range(1 + common):
                index[n + grid + i] = i - 1 if i else width
            for i in range(outer + CW_SCHUR_SLACK):
                scale[n + i] = i < outer
            for i in range(CW_SCHUR_SLACK):
                index[n + outer + i] = 0
            job.inner, job.grams, job.edges = n, &grams[k, 0, 0], &edges[k, 0, 0]
            log_like[k] = kernels.schur(&job, &factor[0], &reciprocals[0])
            if log_like[k] == -INFINITY:
                grams[k, :, :] = 0
                edges[k, :, :] = 0
    return np.asarray(log_like), np.asarray(grams), np.asarray(edges)


def tabulate(const double[:, :, ::1] grams, const double[:, ::1] products, str instructions):
    """Each Gram matrix's `table`. api.h gives its layout, and that of `products`."""
    cdef const cw_kernels *kernels = kernels_for(instructions)
    cdef Py_ssize_t k, count = grams.shape[0]
    cdef int size = grams.shape[1] // 2, cells = size - CW_WIDTH + 1
    if (cells < 1 or grams.shape[2] != 2 * size or products.shape[1] != CW_TABLE_TERMS
            or products.shape[0] != CW_WIDTH * (CW_WIDTH + 1) // 2):
        raise ValueError("expected square Gram matrices of a grid, and its weights' products")
    out = aligned_space(count * cells * CW_TABLE_TERMS * 4).reshape(count, cells, CW_TABLE_TERMS, 4)
    cdef double[:, :, :, ::1] tables = out
    with nogil:
        for k in range(count):
            kernels.tabulate(&grams[k, 0, 0], size, &products[0, 0], &tables[k, 0, 0, 0])
    return out


def extremes(const double[:, :, :, ::1] tables, const double[:, ::1] data, powers, weights,
             str instructions):
    """Each table's `envelope`, and the largest Fp that it gives with its row of `data`."""
    cdef const cw_kernels *kernels = kernels_for(instructions)
    cdef Py_ssize_t k, count = tables.shape[0], cells = tables.shape[1]
    if (cells < 1 or tables.shape[2] != CW_TABLE_TERMS or tables.shape[3] != 4
            or data.shape[0] != count or data.shape[1] != 2 * (cells + CW_WIDTH - 1)):
        raise ValueError("expected tables, and a row of data for each")
    cdef double[::1] work = aligned_space(5 * CW_PROBES * cells), loudest = np.empty(count)
    cdef double[:, ::1] envelopes = np.empty((count, cells))
    cdef cw_probes job = cw_probes(cells, address(powers, (CW_TABLE_TERMS, CW_PROBES)),
                                   address(weights, (CW_WIDTH, CW_PROBES)), &work[0])
    with nogil:
        for k in range(count):
            loudest[k] = kernels.extremes(&job, &tables[k, 0, 0, 0], &data[k, 0], &envelopes[k, 0])
    return np.asarray(envelopes), np.asarray(loudest)

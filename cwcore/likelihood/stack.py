"""The cache at a few values of each pulsar's own noise, and one common spectrum.

The kernels take every such *node* for a pulsar. Summing a pulsar's nodes then integrates its noise
out of the likelihood, like its phase and distance.
"""

import numpy as np
from numpy.typing import NDArray

from .cache import Grid, from_products
from .evaluator import Evaluator
from .free_noise import Space, marginalise
from .pool import Pool


class Stack:
    """`nodes` lists values of the pool in rising order, with at least one of each pulsar.

    `roots` is the root of the common spectrum. The likelihood `like` has a column for each node,
    serves the frequencies of `grid`, and leaves out any correlations. It keeps its Gram matrices in
    the memory that `space` gives.
    """

    def __init__(
        self,
        like: Evaluator,
        grid: Grid,
        pool: Pool,
        roots: NDArray,
        nodes: NDArray,
        space: Space = np.empty,
    ) -> None:
        self.core = core = pool.core
        self.grid, self.pool, self.roots, self.nodes = grid, pool, roots, nodes
        self.owners, variances = pool.owners[nodes], pool.variances[nodes]
        variances[:, : len(roots)] += roots**2
        found = marginalise(core.free, self.owners, variances, grid.size, True, space)
        self.caches = from_products(found.grams, found.data, found.chi_squared, grid)
        self.like = like.changed(core.with_caches(self.owners, self.caches, grid))
        self._common_grid = found.common_grid

    @classmethod
    def at(cls, like: Evaluator, point: NDArray, grid: Grid | None = None) -> "Stack":
        """With one node of each pulsar, at a point of all the noise cubes."""
        pool, roots = Pool.at(like.core, point)
        return cls(like, grid or like.core.grid, pool, roots, pool.starts)

    def functions(self, chosen: NDArray | slice = slice(None)) -> NDArray:
        """[node, grid, basis]: the products of the grid with the scaled common basis."""
        return np.multiply(self._common_grid[chosen], self.roots, order="C")

    def narrowed(self, chosen: NDArray) -> Evaluator:
        """The likelihood at one node of each pulsar, given as indices into `nodes`."""
        caches = [self.caches[i] for i in chosen]
        return self.like.changed(self.core.with_caches(range(len(chosen)), caches, self.grid))

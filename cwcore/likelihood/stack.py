"""Each pulsar's cache at several values of its own noise, and one common spectrum.

The kernels take every such *node* for a pulsar. Summing a pulsar's nodes then integrates its noise
out of the likelihood, like its phase and distance.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .cache import Grid, from_products
from .core import ArrayCore
from .correlation import Coupling
from .distances import distances_at
from .evaluator import Evaluator

QUANTILES = 1024  # of each distance prior, among which distances are drawn
ROWS_AT_ONCE = 2048  # bounds the memory of a large batch of sources
GOLDEN = 0.38  # of the draws: the stride that spreads a lattice most evenly


class Stack:
    """`own` has rows of each pulsar's cube, and `log_terms` each row's share of its likelihood."""

    def __init__(
        self,
        like: Evaluator,
        grid: Grid,
        common: NDArray,
        own: Sequence[NDArray],
        log_terms: Sequence[NDArray],
    ) -> None:
        self.core = core = like.core
        self.own, self.grid = own, grid
        counts = [len(points) for points in own]
        self.starts = np.cumsum([0, *counts[:-1]])
        grams = np.empty((sum(counts), 2 * grid.size, 2 * grid.size))
        self.nodes = [
            free.nodes(common[None], points, grams[first : first + len(points)])
            for free, points, first in zip(core.free, own, self.starts, strict=True)
        ]
        data, chi_squared = zip(*((x.data, x.chi_squared) for x in self.nodes), strict=True)
        self.caches = from_products(grams, np.vstack(data), np.concatenate(chi_squared), grid)
        self.owners = np.repeat(np.arange(len(core)), counts)
        self.log_terms = np.concatenate(log_terms)
        self.like = like.changed(core.with_caches(self.owners, self.caches, grid))

    def by_pulsar(self, values: NDArray) -> NDArray:
        """ln of the sum over each pulsar's nodes, from ln values with nodes on the last axis."""
        top = np.maximum.reduceat(values, self.starts, axis=-1)
        sums = np.add.reduceat(np.exp(values - top[..., self.owners]), self.starts, axis=-1)
        return top + np.log(sums)

    def choose(self, log_weights: NDArray, rng: np.random.Generator) -> NDArray:
        """[row, pulsar]: one node of each pulsar, in proportion to each row's weights."""
        scores = log_weights + rng.gumbel(size=log_weights.shape)
        best = scores == np.maximum.reduceat(scores, self.starts, axis=1)[:, self.owners]
        return np.maximum.reduceat(best * np.arange(len(self.owners)), self.starts, axis=1)

    def own_points(self, chosen: NDArray) -> NDArray:
        """The pulsars' cubes side by side, for rows of chosen nodes."""
        return np.hstack([x[i] for x, i in zip(self.own, (chosen - self.starts).T, strict=True)])

    def correlated(self, chosen: NDArray, exact: bool = True) -> "Correlated":
        """The correlated array at one node of each pulsar. A sampler need not have it `exact`."""
        core = self.core.with_caches(
            range(len(chosen)), [self.caches[i] for i in chosen], self.grid
        )
        pairs = list(zip(self.nodes, chosen - self.starts, strict=True))
        inner, data, functions = (
            np.array([getattr(nodes, name)[i] for nodes, i in pairs])
            for name in ("common_inner", "common_data", "common_grid")
        )
        correlations = self.core.correlations if exact else self.core.sampling_correlations
        coupling = Coupling(correlations, inner, data)
        return Correlated(
            self.like.changed(core), coupling, coupling.whitened(functions), _quantiles(self.core)
        )


def fixed_stack(like: Evaluator) -> Stack:
    """The one stack of an array whose noise is fixed."""
    core, none = like.core, np.empty((1, 0))
    log_terms = [one.fit(none, none)[0] for one in core.free]
    return Stack(like, core.grid, none[0], [none] * len(core), log_terms)


def _quantiles(core: ArrayCore) -> NDArray:
    if "quantiles" not in core.memory:
        middles = np.tile((np.arange(QUANTILES)[:, None] + 0.5) / QUANTILES, len(core))
        core.memory["quantiles"] = distances_at(core.pulsars, middles).T.copy()
    return core.memory["quantiles"]


@dataclass(frozen=True, eq=False)
class Correlated:
    """An array with fixed, correlated noise. `like` is its likelihood without the correlations."""

    like: Evaluator
    coupling: Coupling
    functions: NDArray  # [pulsar, grid, common basis]: what each of the grid's takes from y
    quantiles: NDArray  # [pulsar, QUANTILES]: distances (kpc)

    def given(
        self,
        rows: NDArray,
        pulsar_phase: NDArray | None = None,
        pulsar_distance: NDArray | None = None,
    ) -> NDArray:
        """What the correlations add to ln Λ of a method that leaves nothing to integrate."""
        like, zeros = self.like, np.zeros((len(rows), len(self.functions)))
        kpc, phases = (zeros if x is None else x for x in (pulsar_distance, pulsar_phase))
        if len(rows) > ROWS_AT_ONCE:
            parts = (np.array_split(x, len(rows) // ROWS_AT_ONCE + 1) for x in (rows, phases, kpc))
            return np.concatenate(list(map(self.given, *parts)))
        signals = like.core.kernel.project(
            rows, like.method.term, self.functions, like.instructions, kpc, phases, fits=like.fits
        )[0]
        return (
            self.coupling.gain(self.coupling.residuals - signals[:, :, 0])
            - self.coupling.noise_gain
        )

    def draw(
        self, rows: NDArray, draws: int, uniforms: NDArray, distances: int = QUANTILES
    ) -> tuple[NDArray, NDArray]:
        """y for `draws` pulsar terms from each pulsar's posterior without correlations.

        `uniforms` is [source, pulsar, 4], and shifts the lattice that they are drawn on. The second
        value is ln Λ over the distances that were tried, which the draws are to be weighted by.
        Those are at most `distances`.
        """
        like, term = self.like, self.like.method.term
        step = QUANTILES // distances
        kpc = np.ascontiguousarray(self.quantiles[:, step // 2 :: step])
        if term not in ("marginal", "given"):
            kpc = np.array(
                [[pulsar.distance.kpc * like.method.evolves] for pulsar in like.core.pulsars]
            )
        stride = next(k for k in range(round(GOLDEN * draws), draws + 1) if math.gcd(k, draws) == 1)
        signals, means = like.core.kernel.project(
            rows,
            term,
            self.functions,
            like.instructions,
            kpc,
            None,
            uniforms,
            draws,
            stride,
            like.fits,
        )
        return np.subtract(self.coupling.residuals[:, None], signals, out=signals), means.sum(
            axis=1
        )

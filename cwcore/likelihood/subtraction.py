"""The data less some sources, each with its mean pulsar terms.

A mean is taken over the posterior of the pulsars' phases and distances, with all those sources in
the data. That is the mean-field approximation to integrating them out. A *signal* here is
[pulsar, grid]: its coefficients on the cache's grid.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..base.accuracy import ACCURACY
from . import cache
from .core import ArrayCore
from .evaluator import Evaluator
from .several import SeveralEvaluator

DRAWS = 32  # of each pulsar's terms; their mean then misses by 3% of a term's power, at most
TOAS_AT_ONCE = 4096  # bounds the memory of the grid's functions


def mean_signals(like: Evaluator, rows: NDArray, rng: np.random.Generator) -> NDArray:
    """The signal of each of these sources, for a likelihood of fixed noise."""
    core, together, width = like.core, SeveralEvaluator.of(like), 2 * like.core.grid.size
    unit, found = np.eye(width)[None], np.zeros((len(rows), len(core), width))
    for i in range(len(core) if len(rows) else 0):
        alone = together.changed(core.keeping([i]))
        signals = alone.signals_apart(unit, rows.reshape(1, -1), DRAWS, rng)[0]
        found[:, i] = signals[:, 0, 0].mean(axis=1)
    return found


def products_without(core: ArrayCore, signal: NDArray) -> ArrayCore:
    """The array less a signal, for every likelihood. Its pulsars keep their own residuals."""
    free = [one.less_signal(x) for one, x in zip(core.free, signal, strict=False)]
    return replace(core, caches=list(map(cache.less_signal, core.caches, signal)), free=free)


def array_without(core: ArrayCore, signal: NDArray) -> ArrayCore:
    """The same with new residuals, which costs as much as building the array."""
    residuals = []
    for covariance, coefficients in zip(core.covariances, signal, strict=True):
        toas, waves = covariance.pulsar.toas, []
        for part in np.array_split(toas, len(toas) // TOAS_AT_ONCE + 1):
            core.grid.fill(part, functions := np.empty((len(part), len(coefficients))))
            waves.append(functions @ coefficients)
        residuals.append(covariance.pulsar.residuals - covariance.refit(np.concatenate(waves)))
    return core.with_residuals(residuals)


class Relative(SeveralEvaluator):
    """On an array less a signal: the likelihood of sources in the whole data, over the signal's.

    Sampled noise absorbs a loud source that the model lacks. So the noise of the whole data alone
    is far from the noise beside the sources, and few draws could serve both. The noise of the data
    less a typical signal is close to it, and makes a far better baseline.
    """

    removed: dict[str, NDArray]  # by pulsar: [cosine or sine, grid], up to the last that is used

    @classmethod
    def to(cls, signal: NDArray, like: Evaluator) -> "Relative":
        """`like` has the array from `products_without`."""
        new, halves = cls.of(like), signal.reshape(len(signal), 2, -1)
        used = np.flatnonzero(halves.any(axis=(0, 1))).max(initial=0) + 1
        new.removed = dict(zip(like.core.names, halves[:, :, :used], strict=True))
        return new

    def reach_of(self, rows: NDArray) -> NDArray:
        used = next(iter(self.removed.values())).shape[1]
        return np.maximum(super().reach_of(rows), used * self.core.grid.step)

    def _whole(self) -> tuple[SeveralEvaluator, NDArray, NDArray]:
        """The likelihood of the whole data, the signal on this array's grid, and its ln Λ."""
        core = self.core
        if "whole" not in core.memory:
            parts = np.array([self.removed[name] for name in core.names])
            signal = np.pad(parts, [(0, 0), (0, 0), (0, core.grid.size - parts.shape[2])])
            whole = products_without(core, -(signal := signal.reshape(len(core), -1)))
            data = np.mean([[x.data for x in one.caches] for one in (core, whole)], axis=0)
            like = SeveralEvaluator.of(self.changed(whole))
            core.memory["whole"] = like, signal, np.einsum("pg,pg->p", data, signal)
        return core.memory["whole"]

    def draw_terms(
        self,
        rows: NDArray,
        draws: int,
        rng: np.random.Generator,
        tolerance: float = ACCURACY.distance,
    ) -> tuple[NDArray, NDArray, NDArray]:
        like, _, log_ratios = self._whole()
        each, kpc, phases = like.draw_terms(rows, draws, rng, tolerance)
        return each - log_ratios, kpc, phases

    def draw_signals(
        self, functions: NDArray, rows: NDArray, draws: int, rng: np.random.Generator
    ) -> tuple[NDArray, NDArray]:
        signals, each = super().draw_signals(functions, rows, draws, rng)
        return signals - self._whole()[1][:, None] @ functions, each

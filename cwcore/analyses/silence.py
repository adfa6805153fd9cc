"""The evidences of fewer sources, from the draws of a model that has some to spare.

The strain's prior usually reaches far below what the array can see. A source there is *silent*: it
leaves the likelihood as it is. A draw of k sources of which j are silent is therefore also a draw
of k − j sources, as in the Savage-Dickey ratio.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import comb

from ..inference.draws import normalised
from ..inference.replicas import Replicas
from ..likelihood.evaluator import Evaluator
from ..models.source import SourceModel
from ..signals import inspiral
from ..signals.parameters import FGW, STRAIN
from .fitted import signal_power

# The mean SNR² of the loudest silent sources. The silent ones must span SILENT_DECADES of strain,
# so their own mean is under 0.06. Averaged over the phase, their Λ differs from 1 by half of that
# times the data's relative excess of power, which is below 0.01 where the model fits.
LOUDEST, SILENT_DECADES = 0.25, 1.0
BANDS, PROBES = 16, 64  # of frequency, and the sources in each whose mean gives its sensitivity
LATTICE = 2**15  # points of the prior, which give its silent share to about 0.001
LATTICE_STEPS = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31]) % 1
# Fewer sources are derived only from this share of the posterior or more. Their variance is then at
# most three times as large, and a search of their own would cost more.
LEAST_SHARE = 1 / 3


@dataclass(frozen=True, eq=False)
class Silence:
    """The silent sources of a `model` lie below the strains `log10_h` at these frequencies."""

    model: SourceModel
    log10_fgw: NDArray
    log10_h: NDArray
    share: float = 0.0  # of the prior's cube

    @classmethod
    def find(
        cls, model: SourceModel, like: Evaluator, rng: np.random.Generator
    ) -> "Silence | None":
        """At the fixed noise of `like`. It is None if too little of the prior is silent."""
        rows = model.sources(rng.random((BANDS * PROBES, model.axes)))
        rows = rows[_inside(model, rows)]
        rows, quantiles = rows[np.argsort(rows[:, FGW])], like.term_distances
        if len(rows) < BANDS:
            return None
        weakest, rows[:, STRAIN] = rows[:, STRAIN].min(), rows[:, STRAIN].max()
        shape = len(rows), len(quantiles)
        kpc = quantiles[np.arange(shape[1]), rng.integers(quantiles.shape[1], size=shape)]
        phases = rng.uniform(0, 2 * np.pi, shape + (2,) * like.waveform.eccentric)
        powers = signal_power(like, rows, phases, kpc).sum(axis=1)
        fgw, power = (
            np.array([band.mean() for band in np.array_split(x, BANDS)])
            for x in (rows[:, FGW], powers)
        )
        strains = rows[0, STRAIN] + np.log10(LOUDEST / np.maximum(power, 1e-30)) / 2
        if strains.min() < weakest + SILENT_DECADES:
            return None
        lattice = (np.arange(LATTICE)[:, None] + 0.5) * LATTICE_STEPS[: model.axes] % 1
        region = cls(model, fgw, strains)
        return replace(region, share=float(region.holds(lattice).mean()))

    def holds(self, points: NDArray) -> NDArray:
        """Whether each of these points of one source is silent."""
        rows = self.model.sources(points)
        below = rows[:, STRAIN] < np.interp(rows[:, FGW], self.log10_fgw, self.log10_h)
        return below & _inside(self.model, rows)

    def fewer(self, found: Replicas, count: int) -> Iterator[Replicas]:
        """From the replicas of so many sources: those of one fewer, two fewer and so on.

        They end before no source is left, or too few draws are.
        """
        sources, noise = np.hsplit(found.points, [count * self.model.axes])
        sources = sources.reshape(len(sources), count, -1)
        silent = self.holds(sources.reshape(-1, self.model.axes)).reshape(-1, count)
        numbers, weights = silent.sum(axis=1), normalised(found.log_weights)
        sources = np.take_along_axis(sources, np.argsort(silent, kind="stable")[:, :, None], 1)
        for gone in range(1, count):
            if weights[numbers >= gone].sum() < LEAST_SHARE:
                return
            # Each choice of the sources that go is as good as another, so their mean is taken.
            choices = comb(numbers[kept := numbers >= gone], gone) / math.comb(count, gone)
            points = np.hstack([sources[kept, : count - gone].reshape(kept.sum(), -1), noise[kept]])
            part = replace(found.keeping(kept), points=points)
            yield part.reweighted(np.log(choices) - gone * math.log(self.share))


def _inside(model: SourceModel, rows: NDArray) -> NDArray:
    """A binary that is left out of the prior has no likelihood, however faint it is."""
    return ~(model.like.waveform.chirps & inspiral.outside(rows, model.like.core.duration))

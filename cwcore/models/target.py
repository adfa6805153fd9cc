"""One question about a source: its model, when to stop, and what exploration found."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..inference import nested
from ..inference.draws import Draws
from ..inference.engine import Goal
from ..inference.lattice import Lattice
from ..inference.model import Chart, Shortcut, Unchanged
from ..inference.proposals import Cube, Lesson
from ..signals.parameters import STRAIN
from .block import Sources
from .source import SourceModel

# Shares of the draws. The defensive part covers minor modes and the valleys between modes. The
# spread part keeps the frequency and strain that were found, and takes the angles from the prior,
# because equally good modes may lie anywhere along them.
PRIOR_SHARE, DEFENSIVE_SHARE, SPREAD_SHARE = 0.08, 0.2, 0.22
# A source that replaces the common process has an SNR above 10 and several narrow modes. Draws from
# the prior hardly ever meet them, and they need more components than a target among several has.
REPLACING_PRIOR_SHARE, REPLACING_SPREAD_SHARE, REPLACING_COMPONENTS = 0.02, 0.1, 20
LogLike = Callable[..., NDArray]  # the rough `log_like` of a `SourceModel`
SILENT = -30.0  # log10 of the strain of a draw that has no weight, which then costs nothing
# The explorations of twins. The first takes about 35,000 likelihoods, and meets a patch with a
# fifth of the posterior. One with 4%, which only a small error would show, needs the second.
ROUGH_SHEETS, PRECISE_SHEETS = nested.Options(200, steps=6), nested.Options(500, steps=10)


@dataclass(frozen=True)
class Effort:
    """The size of a target's mixture. The numbers of draws serve fixed, uncorrelated noise."""

    components: int
    round: int  # draws between two adaptations: about a hundred for each component
    least: int  # draws that must count; with fewer, a rare run was seen to miss by four errors
    sheets: nested.Options = ROUGH_SHEETS
    block: int = 256  # sources in a block of sampled noise; they cost about as much as its caches
    samples: int = 16  # of those, that get their correlated likelihood; they cost a factorisation
    fewest: tuple[int, int] = 40, 6  # of both, for each of many targets that share a block
    replica: int = 32  # independent draws in a replica; a small batch keeps the tests cheap


# A search to a small error follows thin ridges with many components. A rough one has fewer, and so
# more uneven weights, which need more draws to show.
PRECISE_EFFORT, ROUGH_EFFORT = Effort(48, 4000, 16_000, PRECISE_SHEETS), Effort(16, 4000, 24_000)
DROPOUT_EFFORT = Effort(16, 2500, 10_000)  # it starts from a posterior that is nearly right
# With its frequency known a source has fewer modes, and with its position known too, fewer still.
# A limit's error is set by its number of samples, and about 600 of them give 5%.
LIMIT_EFFORT = Effort(20, 2500, 12_500, samples=64, fewest=(24, 10))
PLACE_EFFORT = Effort(10, 1400, 7000, samples=64, fewest=(12, 7))
FAMILY_COMPONENTS = 12  # at most, for a target among several, which has fewer draws in a round
# Rays reach every part of the prior, so they need little more than the engine's least replicas.
TRACED_EFFORT = Effort(10, 1400, 880, replica=22)
# A rival with few axes has one broad mode, and a likelihood that may cost a hundred of a source's.
RIVAL_EFFORT = Effort(6, 640, 1280, block=40)


@dataclass(frozen=True, eq=False)
class Replacing:
    """The part of a posterior in which the source takes the place of the common process.

    It is far louder and narrower than the rest, so it has a cube and a proposal of its own. Those
    give most of the sources in blocks whose spectrum lies where the lattice `spectra` has a chance.
    """

    spectra: Lattice
    log_like: LogLike  # without a common process


@dataclass
class Target:
    source: SourceModel
    goal: Goal
    effort: Effort
    known: Lesson | None = None  # its posterior so far, for the goal's emphasis
    explored: Draws | None = None
    shortcut: Shortcut | None = None
    log_like: LogLike | None = None  # at typical noise
    chart: Chart = Unchanged
    replacing: Replacing | None = None
    # The `floor` of the model that was explored. That of `source` does not hold for sampled noise,
    # since its caches may leave out a background which any slow source would then seem to fit.
    floor: float = -math.inf
    absent: int = -1  # with sampled noise: a pulsar that is left out, from the baseline too

    @property
    def cube(self) -> Cube:
        angles = self.source.multimodal.copy()
        angles[-1] &= self.chart is Unchanged  # a carrier fixes the phase, wherever the source is
        return Cube(
            self.source.periodic,
            self.effort.components,
            PRIOR_SHARE,
            DEFENSIVE_SHARE,
            [(angles, SPREAD_SHARE)],
            self.shortcut,
            self.explored,
            self.log_like,
            self.chart,
        )

    @property
    def replacing_cube(self) -> Cube:
        """That of `Replacing`. It is unused without one, but keeps every cube in its place."""
        log_like = self.replacing.log_like if self.replacing else None
        spread = [(self.source.multimodal, REPLACING_SPREAD_SHARE)]
        cube = Cube(
            self.source.periodic, REPLACING_COMPONENTS, REPLACING_PRIOR_SHARE, DEFENSIVE_SHARE
        )
        return replace(cube, spread=spread, log_like=log_like, chart=self.chart)

    def sources(self, points: NDArray, log_weights: NDArray) -> Sources:
        """For a proposal's draws, which are [batch, source, ...]."""
        shape = log_weights.shape
        flat = points.reshape(log_weights.size, -1)
        rows = self.source.sources(flat)
        log_weights = log_weights.ravel() + self.source.log_tilt(rows) - math.log(shape[1])
        rows[log_weights == -np.inf, STRAIN] = SILENT
        emphasis = self.goal.emphasis(flat, self.known) if self.known else np.zeros(len(flat))
        columns = log_weights.reshape(shape), emphasis.reshape(shape), np.full(shape, self.absent)
        return Sources(rows.reshape(*shape, -1), *columns)

    def lesson(self, points: NDArray, log_weights: NDArray) -> Lesson:
        """What its proposal is to learn from a round's posterior, which also becomes `known`."""
        self.known = Lesson(points, log_weights)
        return Lesson(points, log_weights + self.goal.emphasis(points, self.known))

"""What gets explored where the noise is sampled: a source at one common spectrum.

Noise alone absorbs a source, so its posterior avoids the values that a source needs. Those values
count only once a source has taken nearly all of the excess, and a sampler then finds no slope to
climb. So the source is explored in several *scenarios*: at the usual common spectrum, at lower
ones, and with a pulsar's own noise held low wherever that uncovers a line.
"""

import copy
import math

import numpy as np
from numpy.typing import NDArray

from ..base.accuracy import ACCURACY
from ..inference.draws import Groups
from ..likelihood.evaluator import Evaluator
from ..likelihood.sinusoids import fp_by_pulsar
from ..likelihood.stack import Stack
from .source import SourceModel

# A line is hidden if the noise values that show it cost this much in ln L, so that exploration
# would not favour them, and its Fp passes that cost by what noise rarely reaches.
LEAST_COST, LEAST_GAIN = 2, 6
MOST_LINES = 4  # the strongest; each costs an exploration
POINTS_IN_A_BIN = 6  # of the search for lines, which then loses under 5% of a peak
REACH = 0.75  # frequency bins around a line that are explored: its main lobe


class Scenario(SourceModel):
    """Each pulsar is summed over its nodes in the stack, which have these terms.

    Only frequencies up to `highest` (Hz) are explored.
    """

    def __init__(
        self, source: SourceModel, stack: Stack, terms: NDArray, threads: int, highest: float
    ) -> None:
        # The second look at strata reads the array's own caches, at typical noise values.
        super().__init__(source.like, source.prior, source.linear)
        self.nodes, self.pulsars = stack.like.changed(threads=threads), Groups(stack.owners)
        self.log_shares = self.pulsars.log_shares(terms)
        self._band = self.on_axis(np.array([0.0, highest]))

    def columns_of_pulsars(self) -> tuple[Evaluator, Groups, NDArray]:
        return self.nodes, self.pulsars, self.log_shares

    def by_node(self, rows: NDArray, rng: np.random.Generator, rough: bool = True) -> NDArray:
        """[source, node]: ln Λ, times the node's share in its pulsar."""
        tolerance = self.like.exploring if rough else ACCURACY.distance
        return self.nodes.evaluate(rows, rng, True, tolerance, floor=self.floor) + self.log_shares

    def log_like(
        self, points: NDArray, rng: np.random.Generator, rough: bool = False, each: bool = False
    ) -> NDArray:
        rows = self.sources(points)
        values = self.pulsars.log_sum(self.by_node(rows, rng, rough))
        values[:, 0] += self.log_tilt(rows)
        return values if each else values.sum(axis=1)

    def strata(self) -> NDArray:
        edges, (low, high) = super().strata(), self._band
        inside = (edges > low) & (edges < high) & (low == 0)  # a line's band is one stratum
        return np.concatenate([[low], edges[inside], [high]])

    def hidden_lines(self) -> list["Scenario"]:
        """The part of this scenario at each of the strongest hidden lines."""
        (low, high), owners = self.prior.bounds("log10_fgw"), self.pulsars.owners
        top = self.frequencies(self._band[1:, None])[0]
        count = math.ceil(POINTS_IN_A_BIN * (top - 10**low) * self.like.core.span) + 1
        fgw = np.linspace(10**low, min(top, 10**high), count)
        gains = fp_by_pulsar(self.nodes.core, fgw) + self.log_shares
        gains[:, self.log_shares > -LEAST_COST] = 0
        parts: list[Scenario] = []
        while len(parts) < MOST_LINES and gains.max() > LEAST_GAIN:
            cell, node = np.unravel_index(gains.argmax(), gains.shape)
            bins = np.abs(fgw - fgw[cell]) * self.nodes.core.covariances[node].span  # that pulsar's
            own = owners == owners[node]
            gains[np.ix_(bins <= 2 * REACH, own)] = 0
            parts.append(part := copy.copy(self))
            part.log_shares = np.where(own, -np.inf, self.log_shares)
            part.log_shares[node] = self.log_shares[node]
            part._band = self.on_axis(fgw[bins <= REACH][[0, -1]])
        return parts

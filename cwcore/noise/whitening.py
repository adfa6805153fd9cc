"""A square root of the inverse white noise, with ECORR, that takes one pass over the TOAs.

TOAs are ordered so that each *epoch*, a set that ECORR ties together, is contiguous. W first
divides by each TOA's error. Each ECORR of an epoch then adds one rank-one step, the square root of
Sherman and Morrison's formula. An epoch has several where ECORRs overlap, as by band and across
bands.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._ext import basis
from ..data.pulsar import Pulsar, backends
from .terms.white import EPOCH, Ecorr, WhiteNoise


@dataclass(frozen=True, eq=False)
class Epochs:
    """The order of the TOAs, and each epoch's ECORRs."""

    order: NDArray
    starts: NDArray  # of the epochs in that order, then the number of TOAs
    members: NDArray  # [step, TOA]: whether it shares that step's ECORR
    variances: NDArray  # [step, epoch]

    @classmethod
    def find(cls, pulsar: Pulsar, white: WhiteNoise) -> "Epochs":
        toas, backend = pulsar.toas, backends(pulsar)[1]
        masks = np.array([one.toas for one in white.ecorrs]).reshape(-1, len(toas))
        plain = masks.sum(axis=0).max() <= 1
        everywhere = len(masks) == 1 and masks.all()
        if not everywhere and not (plain and all(_is_backend(x, backend) for x in masks)):
            return cls._overlapping(toas, white.ecorrs)
        groups = np.zeros_like(backend) if everywhere else backend
        order = np.lexsort((toas, groups))
        starts = basis.find_epochs(toas[order], groups[order], EPOCH)
        first = masks[:, order[starts[:-1]]]
        values = np.array([one.value for one in white.ecorrs]) @ first
        least = np.array([one.least for one in white.ecorrs]) @ first
        variances = np.where(np.diff(starts) >= least, values**2, 0.0)
        return cls(order, starts, np.ones((1, len(toas)), dtype=bool), variances[None])

    @classmethod
    def _overlapping(cls, toas: NDArray, ecorrs: list[Ecorr]) -> "Epochs":
        order = np.argsort(toas, kind="stable")
        times = toas[order]
        fresh = np.diff(times, prepend=-np.inf) >= EPOCH
        starts, epoch = np.append(np.flatnonzero(fresh), len(toas)), np.cumsum(fresh) - 1
        used, entries = np.zeros(len(starts) - 1, dtype=int), []
        for one in ecorrs:
            rows = np.flatnonzero(one.toas[order])
            bounds = basis.find_epochs(times[rows], np.zeros(len(rows), dtype=np.intp), EPOCH)
            large = np.diff(bounds) >= one.least
            places = epoch[rows[bounds[:-1][large]]]  # rising; an epoch may hold several
            steps = used[places] + np.arange(len(places)) - np.searchsorted(places, places)
            used += np.bincount(places, minlength=len(used))
            rows = rows[np.repeat(large, np.diff(bounds))]
            entries.append(
                (one.value, steps, places, np.repeat(steps, np.diff(bounds)[large]), rows)
            )
        members = np.zeros((max(used.max(), 1), len(toas)), dtype=bool)
        variances = np.zeros((len(members), len(used)))
        for value, steps, places, row_steps, rows in entries:
            variances[steps, places], members[row_steps, rows] = value**2, True
        return cls(order, starts, members, variances)

    def __len__(self) -> int:
        return len(self.starts) - 1

    def sums(self, values: NDArray) -> NDArray:
        return np.add.reduceat(values, self.starts[:-1], axis=-1)

    def spread(self, values: NDArray) -> NDArray:
        """Each epoch's value at each of its TOAs."""
        return np.repeat(values, np.diff(self.starts), axis=-1)


def _is_backend(mask: NDArray, backend: NDArray) -> bool:
    return np.array_equal(mask, backend == backend[mask.argmax()])


class Whitening:
    """W, with WᵀW the inverse white noise, for TOAs in the epochs' order."""

    def __init__(self, epochs: Epochs, errors: NDArray) -> None:
        self.epochs, self.weight = epochs, 1 / errors[epochs.order]
        # A step's direction is its ECORR's vector of ones, after the steps before it.
        columns = np.vstack([epochs.members, np.ones(len(errors))]).T * self.weight[:, None]
        columns, self.directions = np.ascontiguousarray(columns), []
        for step, variances in enumerate(epochs.variances):
            self.directions.append(columns[:, step].copy())
            basis.shrink(columns, self.directions[-1], epochs.starts, variances)
        self.ones = columns[:, -1].copy()  # W times a vector of ones

    @property
    def log_determinant(self) -> float:
        """ln of the determinant of W."""
        powers = self.epochs.sums(np.square(self.directions))
        return np.log(self.weight).sum() - 0.5 * np.log1p(self.epochs.variances * powers).sum()

    def apply(self, rows: NDArray, epochs: slice, transpose: bool = False) -> None:
        """Multiply the rows of those epochs in place, by W or its transpose."""
        starts = self.epochs.starts[epochs.start : epochs.stop + 1]
        part, steps = slice(starts[0], starts[-1]), range(len(self.directions))
        if not transpose:
            rows *= self.weight[part, None]
        for step in reversed(steps) if transpose else steps:
            variances = self.epochs.variances[step, epochs]
            basis.shrink(rows, self.directions[step][part], starts - starts[0], variances)
        if transpose:
            rows *= self.weight[part, None]

    def draw(self, rng: np.random.Generator) -> NDArray:
        """One realisation of the white noise (s)."""
        epochs = self.epochs
        noise = rng.standard_normal(len(self.weight)) / self.weight
        jitter = rng.standard_normal(epochs.variances.shape) * np.sqrt(epochs.variances)
        return noise + (epochs.spread(jitter) * epochs.members).sum(axis=0)

"""The inside of a `PulsarArray`, which the rest of the package works with."""

import copy
import logging
import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._ext.kernels import Kernel
from ..base.cautions import Caution
from ..base.errors import InputError
from ..base.runtime import serial_blas, thread_map
from ..base.units import YEAR
from ..data.joining import data_sets
from ..data.pulsar import Pulsar, digest
from ..noise import conventions
from ..noise.assembly import pulsar_noise, with_stored_common
from ..noise.correlations import correlation_matrix
from ..noise.covariance import Covariance
from ..noise.joined import without_data_sets
from ..noise.model import NoiseModel
from ..signals.parameters import BINARY
from . import cache
from .distances import packed_prior
from .free_noise import FreeNoise, NoiseCube
from .size import FMAX_CURE, check_memory

log = logging.getLogger(__name__)
GAP = 30 * YEAR  # pulsars whose data lie further apart than this count time from two origins
POLE = np.array([0.0, 0.0, 1.0])
NOISE_KEYS = "noise", "given noise"  # of an array's memory; they hold for a wider cache too
HOW_TO_FIX = (
    "To fix the noise, load the pulsars with noise_values=cwcore.fit_noise(array).noise_values, "
    "and build the array with no noise model."
)


@dataclass(frozen=True, eq=False)
class ArrayCore:
    """Each pulsar's covariance and cache. `span` and `tref` are in seconds, `fmax` in Hz."""

    noise: NoiseModel
    fmax: float
    span: float
    tref: float
    grid: cache.Grid
    conventions: dict[str, str]
    notes: list[Caution]  # on conventions that depart from the keys
    covariances: list[Covariance]
    caches: list[cache.PulsarCache]  # of sampled noise: at typical values, without correlations
    free: list[FreeNoise]  # empty if all noise is fixed and uncorrelated
    at_pole: bool = False  # whether the kernel puts every pulsar at the north celestial pole

    @classmethod
    def build(
        cls, pulsars: list[Pulsar], noise: NoiseModel, fmax: float, tref: float | None, threads: int
    ) -> "ArrayCore":
        start = min(float(p.toas.min()) for p in pulsars)
        end = max(float(p.toas.max()) for p in pulsars)
        span = end - start
        if span > 1.5 * sum(np.ptp(p.toas) for p in pulsars) + GAP:
            raise InputError(
                f"The pulsars' toas lie {span / YEAR:.0f} years apart. Count them all from "
                "one origin: MJD × 86400."
            )
        if tref is not None and 1e4 < tref < 1e5 and start > 1e8:
            raise InputError(f"tref = {tref:g} looks like an MJD. Give seconds: MJD × 86400.")
        grid = cache.Grid.covering(start, end, fmax)
        noise = with_stored_common(noise, pulsars)
        terms = [pulsar_noise(pulsar, noise, span) for pulsar in pulsars]
        check_memory(grid, terms, bool(noise.correlation), threads)
        covariances, chosen, notes = conventions.settle(pulsars, terms, noise, threads)
        named = {
            "equad": chosen.equad or "as written",
            "dm_amplitude": chosen.dm_amplitude or "as written",
        }
        caches, free = _products(covariances, grid, threads)
        log.info("Cached %d pulsars up to %.3g Hz", len(pulsars), fmax)
        tref = grid.origin if tref is None else tref
        return cls(noise, fmax, span, tref, grid, named, notes, covariances, caches, free)

    def __len__(self) -> int:
        return len(self.caches)

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value for name, value in self.__dict__.items() if name not in ("kernel", "memory")
        }

    @property
    def pulsars(self) -> list[Pulsar]:
        return [covariance.pulsar for covariance in self.covariances]

    @property
    def names(self) -> list[str]:
        return [pulsar.name for pulsar in self.pulsars]

    @property
    def positions(self) -> NDArray:
        return np.array([pulsar.pos for pulsar in self.pulsars])

    @property
    def sampled(self) -> bool:
        return any(one.common.axes + one.own.axes for one in self.free)

    @property
    def noise_cubes(self) -> list[NoiseCube]:
        """The common process's, then each pulsar's own. Any of them may have no axis."""
        return [self.free[0].common, *(one.own for one in self.free)] if self.free else []

    @cached_property
    def precisions(self) -> NDArray:
        """Each pulsar's sum of 1 / error², in 1 / s²."""
        return np.array([np.sum(pulsar.toaerrs**-2.0) for pulsar in self.pulsars])

    @cached_property
    def correlations(self) -> NDArray:
        return correlation_matrix(self.noise.correlation, self.positions)

    @cached_property
    def memory(self) -> dict[Any, Any]:
        """What analyses have worked out from this array alone, for others to reuse."""
        return {}

    @cached_property
    def digests(self) -> dict[str, str]:
        return {pulsar.name: digest(pulsar) for pulsar in self.pulsars}

    @cached_property
    def kernel(self) -> Kernel:
        parts = [
            (
                *(part.gram, part.data, part.table, part.bounds),
                np.ascontiguousarray(POLE if self.at_pole else covariance.pulsar.pos),
                packed_prior(covariance.pulsar.distance),
                covariance.span,
                part.loudest,
            )
            for covariance, part in zip(self.covariances, self.caches, strict=True)
        ]
        grid, weights = self.grid, cache.weight_polynomials()
        return Kernel(parts, weights, grid.cells, grid.step, grid.origin - self.tref)

    @property
    def duration(self) -> float:
        """From tref to the last TOA, in seconds."""
        return self.grid.origin + self.span / 2 - self.tref

    def reaching(self, frequency: float, threads: int, cure: str = FMAX_CURE) -> "ArrayCore":
        """The same array with a cache that reaches this frequency (Hz), built once.

        `cure` is what the error says, if that would take too much memory.
        """
        cells = int(frequency / self.grid.step) + 1
        known = self.memory.get("wider", self)
        if cells <= self.grid.cells or cells <= known.grid.cells:
            return self if cells <= self.grid.cells else known
        grid, terms = replace(self.grid, cells=cells), [c.noise for c in self.covariances]
        check_memory(grid, terms, bool(self.noise.correlation), threads, cure)
        caches, free = _products(self.covariances, grid, threads)
        self.memory["wider"] = wider = replace(self, grid=grid, caches=caches, free=free)
        wider.memory.update({k: x for k, x in self.memory.items() if k in NOISE_KEYS})
        return wider

    def keeping(self, indices: Sequence[int]) -> "ArrayCore":
        """Those pulsars alone, with the same span, tref and cache."""
        covariances = [self.covariances[i] for i in indices]
        caches, free = (
            [self.caches[i] for i in indices],
            [self.free[i] for i in indices if self.free],
        )
        return replace(self, covariances=covariances, caches=caches, free=free)

    def with_caches(
        self, owners: Iterable[int], caches: list[cache.PulsarCache], grid: cache.Grid
    ) -> "ArrayCore":
        """An array of fixed noise with these caches, each for the pulsar that owns it."""
        covariances = [self.covariances[i] for i in owners]
        return replace(self, covariances=covariances, caches=caches, grid=grid, free=[])

    def without(self, index: int) -> "ArrayCore":
        return self.keeping([i for i in range(len(self)) if i != index])

    @property
    def data_sets(self) -> list[str]:
        """Those that `combine` joined into these pulsars."""
        return list(dict.fromkeys(x for pulsar in self.pulsars for x in data_sets(pulsar)))

    def without_data_sets(self, names: Collection[str], threads: int) -> "ArrayCore":
        """With the same span and tref. The pulsars that lose only some TOAs are cached again."""
        left = [without_data_sets(pulsar, names) for pulsar in self.pulsars]
        fewer = self.keeping([i for i, pulsar in enumerate(left) if pulsar])
        pairs = zip(filter(None, left), fewer.pulsars, strict=True)
        changed = {i: new for i, (new, old) in enumerate(pairs) if new is not old}
        built = thread_map(
            lambda x: Covariance(x, pulsar_noise(x, self.noise, self.span)),
            changed.values(),
            threads,
        )
        caches, free = _products(built, self.grid, threads, bool(self.free))
        for k, i in enumerate(changed):  # `keeping` has made these lists anew
            fewer.covariances[i], fewer.caches[i] = built[k], caches[k]
            fewer.free[i : i + 1] = free[k : k + 1]
        return fewer

    def with_residuals(self, residuals: Sequence[NDArray]) -> "ArrayCore":
        pairs = zip(self.covariances, residuals, strict=True)
        covariances = [covariance.with_residuals(values) for covariance, values in pairs]
        if self.free:
            caches, free = _products(covariances, self.grid, 1)
            return replace(self, covariances=covariances, caches=caches, free=free)
        with serial_blas():
            caches = [
                cache.refresh(part, covariance, self.grid)
                for part, covariance in zip(self.caches, covariances, strict=True)
            ]
        return replace(self, covariances=covariances, caches=caches)

    def with_pulsar_fields(self, **values: Sequence[Any]) -> "ArrayCore":
        """With other positions or distances, which the cache does not depend on."""
        covariances = [copy.copy(covariance) for covariance in self.covariances]
        for i, covariance in enumerate(covariances):
            covariance.pulsar = replace(covariance.pulsar, **{k: x[i] for k, x in values.items()})
        return replace(self, covariances=covariances)

    def check_frequency(self, highest: float) -> None:
        if highest > self.fmax * (1 + 1e-9):
            raise InputError(
                f"The frequency {highest:.4g} Hz is beyond this array's fmax of {self.fmax:.4g} Hz."
                " Build the PulsarArray with a larger fmax (--fmax), or lower the frequency."
            )

    def checked_frequencies(self, fgw: Any) -> NDArray:
        try:
            frequencies = np.asarray(fgw, dtype=float)
        except (TypeError, ValueError):
            frequencies = np.array(math.nan)
        lowest = 10.0 ** BINARY["log10_fgw"].computable[0]
        if frequencies.size == 0 or not frequencies.min() >= lowest:
            raise InputError(f"fgw must be frequencies in Hz, such as 1e-8, not {fgw!r:.60}.")
        self.check_frequency(frequencies.max())
        return frequencies


def _products(
    covariances: list[Covariance], grid: cache.Grid, threads: int, apart: bool = False
) -> tuple[list[cache.PulsarCache], list[FreeNoise]]:
    apart = apart or any(covariance.noise.free for covariance in covariances)

    def one(covariance: Covariance) -> tuple[cache.PulsarCache, FreeNoise | None]:
        part, reduced = cache.build(covariance, grid, apart)
        return part, None if reduced is None else FreeNoise(covariance, reduced)

    built = thread_map(one, covariances, threads)
    return [part for part, _ in built], [free for _, free in built if free]

"""A pulsar timing array, ready for likelihoods."""

import copy
import logging
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import cache, distance
from ._ext.kernels import OPENMP, Kernel
from .constants import YEAR
from .errors import InputError, instance, listing, real, suggestion, warn
from .noise import conventions
from .noise.covariance import Covariance
from .noise.model import NoiseModel
from .noise.terms import ABSENT_BACKEND, pulsar_noise
from .pulsar import Pulsar, canonical, digest
from .readers import as_pulsars
from .runtime import serial_blas, thread_count, thread_map

log = logging.getLogger(__name__)
MISFIT = 0.25  # of χ² per degree of freedom; it must also be five standard deviations


class PulsarArray:
    """Pulsars, their fixed noise, and the overlap cache up to `fmax` (Hz).

    `tref` (s) is when a source's frequency and phase hold; by default the middle of the span.
    An array does not change once built, and may be pickled or shared between threads.
    """

    def __init__(
        self,
        pulsars: Iterable[Any],
        noise: NoiseModel | None = None,
        fmax: float = 1e-7,
        tref: float | None = None,
        *,
        threads: int | None = None,
    ) -> None:
        self.noise = NoiseModel() if noise is None else noise
        instance("noise", self.noise, NoiseModel)
        self.fmax = real("fmax (Hz)", fmax, 1e-10)
        given, threads = as_pulsars(pulsars), thread_count(threads)
        start = min(float(p.toas.min()) for p in given)
        end = max(float(p.toas.max()) for p in given)
        self.span = end - start
        if self.span > 1.5 * sum(np.ptp(p.toas) for p in given) + 30 * YEAR:
            raise InputError(
                f"The pulsars' toas lie {self.span / YEAR:.0f} years apart. Count them all from "
                "one origin: MJD × 86400."
            )
        self.tref = (start + end) / 2 if tref is None else real("tref (s)", tref)
        if tref is not None and 1e4 < self.tref < 1e5 and start > 1e8:
            raise InputError(f"tref = {tref:g} looks like an MJD. Give seconds: MJD × 86400.")
        self._grid = cache.Grid.covering(start, end, self.fmax)
        cache.check_memory(self._grid, len(given))

        terms = [pulsar_noise(pulsar, self.noise, self.span) for pulsar in given]
        written = thread_map(lambda x: Covariance(*x), zip(given, terms, strict=True), threads)
        chosen, self._notes = conventions.choose(written, self.noise, threads)
        self.conventions = {
            "equad": chosen.equad or "as written",
            "dm_amplitude": chosen.dm_amplitude,
        }
        self._covariances = [covariance.under(chosen) for covariance in written]
        self._caches = thread_map(lambda c: cache.build(c, self._grid), self._covariances, threads)
        log.info("Cached %d pulsars up to %.3g Hz", len(given), self.fmax)
        for message in self.warnings:
            warn(message)
        if threads > 1 and not OPENMP:
            warn(
                "cwcore was built without OpenMP, so likelihoods use one thread. Install a wheel, "
                "or your compiler's OpenMP runtime and then cwcore again."
            )

    @property
    def pulsars(self) -> list[Pulsar]:
        return [covariance.pulsar for covariance in self._covariances]

    @property
    def names(self) -> list[str]:
        return [pulsar.name for pulsar in self.pulsars]

    def __len__(self) -> int:
        return len(self._caches)

    def __repr__(self) -> str:
        return (
            f"PulsarArray({len(self)} pulsars, {self.span / YEAR:.1f} yr, fmax={self.fmax:.3g} Hz)"
        )

    def describe(self) -> list[dict[str, Any]]:
        """For each pulsar: its data, the noise terms used and ignored, and how well they fit."""
        return [
            {
                "name": c.pulsar.name,
                "toas": len(c.toas),
                "span_years": float(np.ptp(c.toas)) / YEAR,
                "position": c.pulsar.pos.tolist(),
                "backends": c.pulsar._backends[0],
                "distance": str(c.pulsar.distance),
                "noise_used": c.noise.used(),
                "noise_ignored": dict(c.noise.ignored),
                "chi_squared": part.chi_squared,
                "degrees_of_freedom": len(c.toas) - c.rank,
            }
            for c, part in zip(self._covariances, self._caches, strict=True)
        ]

    @property
    def warnings(self) -> list[str]:
        """What may make any result from this array misleading."""
        misfits, strays = [], []
        for row in self.describe():
            freedom = row["degrees_of_freedom"]
            ratio = row["chi_squared"] / freedom
            # Wilson and Hilferty: the cube root of χ² is close to normal.
            if abs(ratio - 1) > MISFIT and abs(np.cbrt(ratio) - 1) > 5 * np.sqrt(2 / 9 / freedom):
                misfits.append(f"{row['name']} ({ratio:.2f})")
            strays += [key for key, why in row["noise_ignored"].items() if why == ABSENT_BACKEND]
        unknown = [p.name for p in self.pulsars if p.distance == distance.PLACEHOLDER]
        texts = [
            (
                misfits,
                "The noise model does not fit {}, by χ² per degree of freedom. Unless a very loud "
                "signal is present, the noise values are wrong, and that makes false candidates.",
            ),
            (strays, "These noise keys name a backend that no TOA has, and are not used: {}."),
            (
                unknown,
                "The distance of {} is enterprise's placeholder, 1.0 ± 0.2 kpc. "
                "Give real ones with distances= (--distances).",
            ),
        ]
        return self._notes + [text.format(listing(names, 40)) for names, text in texts if names]

    def without(self, *names: str) -> "PulsarArray":
        """The array less some pulsars, at once: the span, tref and cache stay as they are."""
        known = [canonical(name) for name in self.names]
        for name in names:
            if canonical(name) not in known:
                raise InputError(f"The array has no pulsar {name}. {suggestion(name, self.names)}")
        kept = [i for i, name in enumerate(known) if name not in map(canonical, names)]
        if not kept:
            raise InputError("That would leave no pulsar in the array. Keep at least one.")
        return self._derive([self._covariances[i] for i in kept], [self._caches[i] for i in kept])

    def with_residuals(self, residuals: Sequence[NDArray]) -> "PulsarArray":
        """The array with other residuals (s), one vector a pulsar. It reuses the cache."""
        if len(residuals) != len(self):
            raise InputError(f"Give {len(self)} vectors of residuals, one for each pulsar.")
        pairs = zip(self._covariances, residuals, strict=True)
        covariances = [covariance.with_residuals(values) for covariance, values in pairs]
        with serial_blas():
            caches = [
                cache.refresh(part, covariance, self._grid)
                for part, covariance in zip(self._caches, covariances, strict=True)
            ]
        return self._derive(covariances, caches)

    def _with_pulsar_fields(self, **fields: Sequence[Any]) -> "PulsarArray":
        """The array with other positions or distances, which the cache does not depend on."""
        covariances = [copy.copy(covariance) for covariance in self._covariances]
        for i, covariance in enumerate(covariances):
            covariance.pulsar = replace(covariance.pulsar, **{k: v[i] for k, v in fields.items()})
        return self._derive(covariances, self._caches)

    def _derive(
        self, covariances: list[Covariance], caches: list[cache.PulsarCache]
    ) -> "PulsarArray":
        other = object.__new__(PulsarArray)
        other.__dict__ |= self.__getstate__()
        other.__dict__.pop("_digests", None)
        other._covariances, other._caches = covariances, caches
        return other

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_kernel"}

    @cached_property
    def _digests(self) -> dict[str, str]:
        return {pulsar.name: digest(pulsar) for pulsar in self.pulsars}

    @cached_property
    def _kernel(self) -> Kernel:
        parts = [
            (
                *(part.gram, part.data, part.table, part.bounds),
                np.ascontiguousarray(pulsar.pos),
                distance.pack(pulsar.distance),
                float(np.ptp(pulsar.toas)),
                part.loudest,
            )
            for pulsar, part in zip(self.pulsars, self._caches, strict=True)
        ]
        grid, weights = self._grid, np.ascontiguousarray(cache.weight_polynomials())
        return Kernel(parts, weights, grid.cells, grid.step, grid.origin - self.tref)

    def _check_frequency(self, highest: float) -> None:
        if highest > self.fmax * (1 + 1e-9):
            raise InputError(
                f"The frequency {highest:.4g} Hz is beyond this array's fmax of {self.fmax:.4g} Hz."
                " Build the PulsarArray with a larger fmax (--fmax), or lower the frequency."
            )

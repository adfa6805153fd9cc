"""One method on one array, without checks of its input: what the samplers call."""

import copy
import math
import time
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from .._ext.kernels import Fits
from ..base.accuracy import ACCURACY
from ..base.cautions import Caution, warn
from ..base.checks import choice, instance
from ..base.errors import InputError, listing
from ..base.runtime import (
    check_cancelled,
    instruction_set,
    openmp_threads,
    thread_count,
    thread_map,
)
from ..signals import inspiral
from ..signals.parameters import ECCENTRICITY, FGW, MASS
from ..signals.prior import Prior, orbit_ranges
from ..signals.waveforms import MONOCHROMATIC, WAVEFORMS
from . import chirps
from .core import ArrayCore
from .distances import distances_at, even_quantiles
from .hopeless import far_too_loud
from .methods import ECCENTRIC_METHODS, METHODS, QUADRATURES
from .size import FMAX_CURE, HARMONICS_CURE

# Seconds of compiled work between chances to answer Ctrl-C. Eccentric sources take the second
# value, since so few of them would not keep the threads busy.
RESPONSES = 0.2, 1.0
# The first block of a large batch has this many pairs of source and pulsar. Later blocks grow
# until they take that long.
FIRST_PAIRS, FIRST_PAIRS_KRONROD = 100_000, 2000
FIRST_PAIRS_ECCENTRIC = 10_000
SMALLEST_BLOCK, FASTEST_GROWTH = 16, 4
ROWS_AT_ONCE = 128  # with the most sources in each, they fill one call of the kernel
GOLDEN = 0.38  # of some draws: the stride that spreads a lattice of them most evenly


def angles(terms: Mapping[str, NDArray]) -> dict[str, Any]:
    """The pulsars' own parameters, as `Evaluator.evaluate` takes them.

    An eccentric source's `pulsar_phase` there has a last axis, for its phase and its anomaly.
    """
    own = dict(terms)
    if "pulsar_anomaly" in own:
        own["pulsar_phase"] = np.stack([own["pulsar_phase"], own.pop("pulsar_anomaly")], axis=-1)
    return own


class Evaluator:
    """ln Λ for rows that hold all of the waveform's parameters."""

    def __init__(
        self,
        core: ArrayCore,
        method: str = "marginal",
        quadrature: str = "auto",
        threads: int | None = None,
        waveform: str = MONOCHROMATIC.name,
    ) -> None:
        self.core, self.waveform = core, WAVEFORMS[choice("waveform", waveform, WAVEFORMS)]
        self.name = choice("method", method, METHODS)
        self.method = METHODS[self.name]
        self.uses_mass = self.method.evolves or self.waveform.chirps
        self.names = tuple(x for x in self.waveform.names if self.uses_mass or x != "log10_mc")
        if self.waveform.eccentric and self.name not in ECCENTRIC_METHODS:
            raise InputError(
                f"The method {self.name} has no form for an eccentric orbit. Use one of: "
                f"{listing(ECCENTRIC_METHODS)}."
            )
        if self.waveform.chirps and not self.method.evolves and self.method.term != "none":
            others = [name for name, x in METHODS.items() if x.evolves or x.term == "none"]
            raise InputError(
                f"{self.name} keeps the pulsar term at the Earth term's frequency, so its binary "
                f"cannot chirp. Use one of: {listing(others)}."
            )
        self.quadrature = choice("quadrature", quadrature, QUADRATURES)
        self.threads = thread_count(threads)
        self.phase_rule = self.quadrature if self.method.phase == "integral" else self.method.phase
        self.pulsar_names = self.method.pulsar_names  # the parameters that each pulsar adds
        self.pulsar_names += ("pulsar_anomaly",) * bool(
            self.pulsar_names and self.waveform.eccentric
        )
        self.pulsar_axes = len(self.pulsar_names) * len(core)
        self.instructions = instruction_set()
        pairs = FIRST_PAIRS_ECCENTRIC if self.waveform.eccentric else FIRST_PAIRS
        pairs = FIRST_PAIRS_KRONROD if self.phase_rule == "gauss-kronrod" else pairs
        self._first_block = max(SMALLEST_BLOCK, pairs // len(core))

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__ |= state
        self.instructions = instruction_set()  # this may be another machine

    def changed(
        self, core: ArrayCore | None = None, method: str | None = None, threads: int | None = None
    ) -> Self:
        """The same with another array, method or number of threads."""
        new, settings = copy.copy(self), (self.quadrature, threads or self.threads)
        Evaluator.__init__(
            new, core or self.core, method or self.name, *settings, self.waveform.name
        )
        return new

    @property
    def fits(self) -> Fits | None:
        waveform = self.waveform
        return chirps.fits_for(self.core.grid, waveform.eccentric) if waveform.chirps else None

    @property
    def exploring(self) -> float:
        """The tolerance with which a sampler finds the modes."""
        return ACCURACY.exploring_orbit if self.waveform.eccentric else ACCURACY.rough_distance

    def corner(self, prior: Prior) -> tuple[float, float, float]:
        """The arguments of `reach` that serve all of a prior."""
        fgw, mass, e = (prior.bounds(x)[1] for x in ("log10_fgw", "log10_mc", "eccentricity"))
        return fgw, mass, e * self.waveform.eccentric

    def reach(self, log10_fgw: Any, log10_mc: Any, eccentricity: Any = 0.0) -> Any:
        """The frequency (Hz) up to which a search of sources below these values needs the cache."""
        if not self.waveform.chirps:
            return 10**log10_fgw
        core, margin = self.core, chirps.MARGIN * self.core.grid.step
        last = inspiral.band(log10_fgw, log10_mc, core.duration, core.span)[1]
        if self.waveform.eccentric:
            # Red noise hides a slow binary's first harmonics, so the faint ones then matter more.
            fine, rough = (
                inspiral.highest_line(log10_fgw, log10_mc, eccentricity, core.duration, tail)
                for tail in (ACCURACY.orbit_tail, ACCURACY.search_orbit_tail)
            )
            last = np.maximum(last, np.maximum(rough, np.minimum(fine, core.fmax)))
        return np.maximum(last, 10**log10_fgw) + margin

    def reach_of(self, rows: NDArray) -> NDArray:
        """The same for each row, which may hold several sources side by side."""
        width = len(self.waveform.names)
        columns = [FGW, MASS, ECCENTRICITY][: 2 + self.waveform.eccentric]
        return self.reach(*(rows[..., i::width] for i in columns)).max(axis=-1)

    def covering(self, log10_fgw: float, log10_mc: float, eccentricity: float = 0.0) -> Self:
        """The same on a cache that serves those sources."""
        return self.reaching(self.reach(log10_fgw, log10_mc, eccentricity))

    def reaching(self, frequency: float) -> Self:
        """The same on a cache that reaches this frequency (Hz), if the sources chirp."""
        if not self.waveform.chirps:
            return self
        cure = HARMONICS_CURE if self.waveform.eccentric else FMAX_CURE
        return self.changed(self.core.reaching(frequency, self.threads, cure))

    def check_chirp(self, log10_fgw: float, log10_mc: float) -> None:
        if self.waveform.chirps:
            first, last = inspiral.band(log10_fgw, log10_mc, self.core.duration, self.core.span)
            chirps.check_band(last - first, self.core.grid)

    def check_prior(self, prior: Prior) -> None:
        instance("prior", prior, Prior)
        if not self.waveform.eccentric and (unused := orbit_ranges(prior)):
            text = (
                f"The prior's {listing(unused)} is not used, since this waveform is circular. Give "
                'waveform="eccentric" (--waveform eccentric).'
            )
            warn(Caution("unused setting", text, settings=[f"prior.{name}" for name in unused]))
        self.core.check_frequency(10 ** prior.bounds("log10_fgw")[1])
        self.check_chirp(prior.bounds("log10_fgw")[1], prior.bounds("log10_mc")[1])

    def pulsar_parameters(self, cube: NDArray) -> dict[str, NDArray]:
        """The phases and distances of a full method, from their part of the unit cube."""
        count, names, own = len(self.core), self.pulsar_names, {}
        if "pulsar_phase" in names:
            own["pulsar_phase"] = 2 * np.pi * cube[..., :count]
        if "pulsar_distance" in names:
            own["pulsar_distance"] = distances_at(self.core.pulsars, cube[..., count : 2 * count])
        if "pulsar_anomaly" in names:
            own["pulsar_anomaly"] = 2 * np.pi * cube[..., 2 * count :]
        return own

    @property
    def term_distances(self) -> NDArray:
        """[pulsar, quantile]: the distances (kpc) over which this method averages a pulsar term."""
        core = self.core
        if self.method.term not in ("marginal", "given"):
            return np.array([[x.distance.kpc * self.method.evolves] for x in core.pulsars])
        if "quantiles" not in core.memory:
            core.memory["quantiles"] = np.array([even_quantiles(x.distance) for x in core.pulsars])
        return core.memory["quantiles"]

    def evaluate(
        self,
        rows: NDArray,
        rng: np.random.Generator,
        each: bool = False,
        tolerance: float = ACCURACY.distance,
        pulsar_phase: NDArray | None = None,
        pulsar_distance: NDArray | None = None,
        floor: float = -math.inf,
    ) -> NDArray:
        """The whole array's ln Λ, or with `each` a column for each pulsar.

        A source that is sure to stay below `floor` may get any value below it. Distances that are
        given replace the integral over them. With a rough tolerance, an eccentric source's Λ is an
        unbiased estimate from a few distances. `angles` describes the phases.
        """
        term = self.method.term
        term = "given" if term == "marginal" and pulsar_distance is not None else term
        if self.method.draws_distance and pulsar_distance is None:
            quantiles = rng.random((len(rows), len(self.core)))
            pulsar_distance = distances_at(self.core.pulsars, quantiles)
        if not (self.waveform.eccentric and term == "marginal" and floor > -math.inf):
            return self._in_blocks(
                rows, term, tolerance, each, floor, pulsar_phase, pulsar_distance
            )
        values, hopeful = np.empty((len(rows), len(self.core))), np.ones(len(rows), dtype=bool)
        places, rough = far_too_loud(self.core, rows, floor, self._in_blocks)
        values[places], hopeful[places] = rough, False
        values[hopeful] = self._in_blocks(rows[hopeful], term, tolerance, True, floor)
        return values if each else values.sum(axis=1)

    def _in_blocks(
        self,
        rows: NDArray,
        term: str,
        tolerance: float,
        each: bool = True,
        floor: float = -math.inf,
        phases: NDArray | None = None,
        kpc: NDArray | None = None,
    ) -> NDArray:
        """The kernel's values, in calls that are short enough to answer Ctrl-C between them."""
        evaluate, threads = self.core.kernel.evaluate, openmp_threads(self.threads)
        settings = term, self.phase_rule, tolerance, threads, self.instructions, each
        block, quantiles = self._first_block, None
        if self.waveform.eccentric and term == "marginal" and tolerance >= ACCURACY.rough_distance:
            quantiles = self.term_distances
        if len(rows) <= block:
            return evaluate(
                rows, *settings, phases, quantiles if kpc is None else kpc, self.fits, floor
            )
        parts, first, response = [], 0, RESPONSES[self.waveform.eccentric]
        while first < len(rows):
            part, started = slice(first, first + block), time.perf_counter()
            own = None if phases is None else phases[part], quantiles if kpc is None else kpc[part]
            parts.append(evaluate(rows[part], *settings, own[0], own[1], self.fits, floor))
            first += block
            growth = min(FASTEST_GROWTH, response / (time.perf_counter() - started))
            block = max(SMALLEST_BLOCK, int(block * growth))
        return np.concatenate(parts)

    def signals(self, functions: NDArray, rows: NDArray, kpc: NDArray, phases: NDArray) -> NDArray:
        """[source, pulsar, basis]: each source's products with some functions, at given terms.

        `functions` is [pulsar, grid, basis]. The distances and phases are [source, pulsar].
        """
        settings = self.method.term, functions, self.instructions, kpc, phases
        return self.core.kernel.project(rows, *settings, fits=self.fits)[0][:, :, 0]

    def draw_signals(
        self, functions: NDArray, rows: NDArray, draws: int, rng: np.random.Generator
    ) -> tuple[NDArray, NDArray]:
        """[source, pulsar, draw, basis]: the same at draws from each pulsar term's posterior.

        The second value is each pulsar's ln Λ over the distances that were tried.
        """
        if self.waveform.eccentric:
            signals, each = self.signals_apart(functions, rows, draws, rng)
            return np.ascontiguousarray(signals[0]), each
        first = max(round(GOLDEN * draws), 1)
        stride = next(k for k in range(first, draws + 1) if math.gcd(k, draws) == 1)
        lattice = rng.random((len(rows), len(functions), 4)), draws, stride
        settings = self.method.term, functions, self.instructions, self.term_distances, None
        return self.core.kernel.project(rows, *settings, *lattice, self.fits)

    def apart(self, rows: NDArray) -> NDArray:
        """[row, source, parameter]"""
        width = len(self.waveform.names)
        return rows.reshape(len(rows), rows.shape[1] // width, width)

    def draw_terms(
        self,
        rows: NDArray,
        draws: int,
        rng: np.random.Generator,
        tolerance: float = ACCURACY.distance,
    ) -> tuple[NDArray, NDArray, NDArray]:
        """Each pulsar's ln Λ, and draws from the posterior of its distance and phases.

        They are [row, pulsar], [row, pulsar, draw] in kpc, and [row, pulsar, draw, source] at tref.
        A row may hold several sources, and ln Λ is then a random estimate.
        """
        sources, firsts = np.ascontiguousarray(self.apart(rows)), range(0, len(rows), ROWS_AT_ONCE)
        if not len(rows):
            shape = 0, len(self.core), draws, sources.shape[1]
            pair = (2,) * self.waveform.eccentric
            return np.empty(shape[:2]), np.empty(shape[:3]), np.empty(shape + pair)
        settings = self.method.term, tolerance, self.instructions, self.term_distances
        seeds, kernel = rng.integers(2**63, size=len(firsts)).tolist(), self.core.kernel

        def some(i: int) -> tuple[NDArray, NDArray, NDArray]:
            check_cancelled()
            part = sources[firsts[i] : firsts[i] + ROWS_AT_ONCE]
            return kernel.several(part, *settings, seeds[i], draws, self.fits)

        found = thread_map(some, range(len(firsts)), min(self.threads, len(firsts)))
        each, kpc, phases = map(np.concatenate, zip(*found, strict=True))
        return each, kpc, phases

    def signals_apart(
        self, functions: NDArray, rows: NDArray, draws: int, rng: np.random.Generator
    ) -> tuple[NDArray, NDArray]:
        """As `draw_signals`, with a first axis for the sources of a row."""
        each, kpc, phases = self.draw_terms(rows, draws, rng, ACCURACY.rough_distance)
        sources, count = self.apart(rows).swapaxes(0, 1), len(self.core)
        kpc = np.ascontiguousarray(kpc.swapaxes(1, 2)).reshape(-1, count)
        phases = np.ascontiguousarray(np.moveaxis(phases.swapaxes(1, 2), 3, 0))
        phases = phases.reshape(len(sources), len(kpc), *phases.shape[3:])
        found = [
            self.signals(functions, np.repeat(one, draws, axis=0), kpc, own)
            for one, own in zip(sources, phases, strict=True)
        ]
        shape = len(sources), len(rows), draws, count, functions.shape[2]
        return np.reshape(found, shape).swapaxes(2, 3), each

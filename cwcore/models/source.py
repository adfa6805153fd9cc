"""A source's likelihood and prior as a model for the samplers."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..base.accuracy import ACCURACY
from ..base.errors import InputError
from ..inference.draws import Groups
from ..likelihood.evaluator import Evaluator, angles
from ..likelihood.sinusoids import fp_by_pulsar
from ..signals import binary, inspiral
from ..signals.parameters import (
    ANOMALY,
    COS_INC,
    COS_THETA,
    ECCENTRICITY,
    FGW,
    MASS,
    PHASE,
    PSI,
    STRAIN,
)
from ..signals.prior import Prior, PriorCube

# A source cannot matter whose ln Λ is this far below the best of so many from the prior.
HOPELESS, PROBES = 40, 24
STRATUM_BINS = 2  # the width of a stratum in frequency bins; it is also at most an octave
STRATUM_STEPS = 2000  # of the sum that places the strata's edges
LEAST_DECADES = 3  # of strain; in a narrower prior the shear along the power would wrap around
# The search for twins. A pulsar carries a source if its ln Λ exceeds CARRIER, and that share of the
# array's. Its other lines count from an Fp of the first LINE value, and fully from the second.
CARRIER, CARRIER_SHARE, LINE, LINE_POINTS = 3, 1 / 3, (3, 7), 12
# A line in any pulsar counts once its Fp passes the best source's ln Λ and STRONG, which noise
# rarely reaches. It counts fully once it passes them by MARGIN.
STRONG, MARGIN = 12, 4


def power_lift(cos_inc: NDArray) -> NDArray:
    """By how many decades a binary's rms amplitude exceeds that of the same one seen edge-on."""
    return 0.5 * np.log10(1 + cos_inc**2 * (6 + cos_inc**2))


def _fraction(values: NDArray) -> NDArray:
    """The same as values % 1, which NumPy computes several times more slowly."""
    return values - np.floor(values)


class SourceModel:
    """A likelihood and a prior on a unit cube, with one axis for each free parameter.

    The axes are sheared, with unit Jacobian, to straighten the posterior:

    - The angles are phase0 ± 2ψ. That folds (ψ + π/2, phase0 + π), which is the same signal,
      and leaves a face-on source a flat axis. An eccentric orbit lacks that symmetry. Its angles
      are ψ, and whichever of those two the data fix better at its inclination.
    - The phase and the mean anomaly refer to the middle of the span, whatever tref is.
    - The amplitude axis follows the power, which mixes strain and inclination.

    The factors of the likelihood are the pulsars. `linear` names a logarithmic parameter whose
    prior is to be uniform in its value. That is done by a weight, so the evidence is then not
    normalised.
    """

    stratified_axis = 0  # the frequency's, unless the prior fixes that

    def __init__(self, like: Evaluator, prior: Prior, linear: str | None = None) -> None:
        like.check_prior(prior)
        self.corner = like.corner(prior)
        self.like, self.prior, self.linear = like.covering(*self.corner), prior, linear
        self.cube, self.names = PriorCube(prior, like.waveform.parameters), like.waveform.names
        # The prior's share whose binaries neither merge nor double their frequency. The evidence
        # is to be divided by it.
        chirps = like.waveform.chirps and inspiral.outside(self.cube.ends[1], like.core.duration)
        self.inside = inspiral.share_inside(self.cube, like.core.duration) if chirps else 1.0
        if not self.inside:
            raise InputError(
                "Every binary in this prior merges, or more than doubles its frequency, before the "
                "last TOA. Lower log10_mc or log10_fgw"
                f"{', or eccentricity' * like.waveform.eccentric}."
            )
        free = self.cube.free()
        free[MASS] &= like.uses_mass
        self.columns = np.flatnonzero(free).tolist()
        if not self.columns:
            raise InputError("The prior fixes every parameter. Free one, or call the Likelihood.")
        self.shared_axes = len(self.columns)
        self.axes = self.shared_axes + like.pulsar_axes
        self.periodic, self.multimodal = np.zeros((2, self.axes), dtype=bool)
        self.periodic[: self.shared_axes] = [self.cube.circle(self.names[i]) for i in self.columns]
        angular = [name != "pulsar_distance" for name in like.pulsar_names]
        self.periodic[self.shared_axes :] = np.repeat(angular, len(like.core))
        # The data fix a signal's frequency and power, but its angles have many modes.
        self.multimodal[: self.shared_axes] = [
            i >= COS_THETA and i != ECCENTRICITY for i in self.columns
        ]
        both = self.cube.circle("psi") and self.cube.circle("phase0")
        self.folded = both and not like.waveform.eccentric
        self._twisted = both and not self.folded
        self.decades = self.cube.width("log10_h") if prior.log10_dist is None else 0.0

    def with_likelihood(self, like: Evaluator) -> "SourceModel":
        return SourceModel(like, self.prior, self.linear)

    def sources(self, points: NDArray, rng: np.random.Generator | None = None) -> NDArray:
        """Rows of all parameters. With `rng`, unfold the angles, and draw a mass that is unused."""
        return self.cube.sources(self.unsheared(points, rng))

    def linear_values(self, points: NDArray) -> NDArray:
        """The column of `sources` that `linear` names, without the cost of the others."""
        column = self.names.index(str(self.linear))
        if column != STRAIN or self.prior.log10_dist is not None:
            return self.sources(points)[:, column]
        low, high = self.prior.bounds("log10_h")
        return low + (high - low) * self._lifted(points, -1)

    def unsheared(self, points: NDArray, rng: np.random.Generator | None = None) -> NDArray:
        """The points on the prior's own cube."""
        shape = len(points), len(self.names)
        cube = np.zeros(shape) if rng is None else rng.random(shape)
        cube[:, self.columns] = points[:, : self.shared_axes]
        if self.decades >= LEAST_DECADES:
            cube[:, STRAIN] = self._lifted(points, -1)
        if self.cube.circle("phase0"):
            if self.folded:
                turn = 0 if rng is None else rng.integers(2, size=len(points)) / 2
                plus, minus = cube[:, PHASE].copy(), cube[:, PSI]
                cube[:, PHASE], cube[:, PSI] = (plus + minus) / 2 + turn, (plus - minus) / 2 + turn
            if self._twisted:
                cube[:, PHASE] -= np.copysign(cube[:, PSI], self._parameter(cube, COS_INC))
            cube[:, PHASE] -= self._turns_gained(cube)
            cube[:, PSI : PHASE + 1] = _fraction(cube[:, PSI : PHASE + 1])
        if self.like.waveform.eccentric and self.cube.circle("mean_anomaly"):
            cube[:, ANOMALY] = _fraction(cube[:, ANOMALY] - self._turns_gained(cube) / 2)
        return cube

    def sheared(self, cube: NDArray) -> NDArray:
        """The inverse of `unsheared`, for a circular binary without the pulsars' own axes."""
        cube = cube.copy()
        if self.cube.circle("phase0"):
            phase, psi = cube[:, PHASE] + self._turns_gained(cube), cube[:, PSI].copy()
            cube[:, PHASE] = _fraction(phase + psi * self.folded)
            cube[:, PSI] = _fraction(phase - psi) if self.folded else psi
        points = cube[:, self.columns]
        if self.decades >= LEAST_DECADES:
            points[:, self.columns.index(STRAIN)] = self._lifted(points, 1)
        return points

    def _turns_gained(self, cube: NDArray) -> NDArray | float:
        """By the phase, from tref to the middle of the span."""
        offset = self.like.core.grid.origin - self.like.core.tref
        return self.frequencies(cube) * offset if offset else 0.0

    def _lifted(self, points: NDArray, sign: int) -> NDArray:
        """The strain's axis, moved to the power's or with a negative sign back from it."""
        axis, (low, high) = points[:, self.columns.index(STRAIN)], self.prior.bounds("cos_inc")
        if self.decades < LEAST_DECADES:
            return axis
        along = points[:, self.columns.index(COS_INC)] if high > low else np.zeros(1)
        return _fraction(axis + sign * power_lift(low + (high - low) * along) / self.decades)

    def columns_of_pulsars(self) -> tuple[Evaluator, Groups, NDArray]:
        """The likelihood, its columns by pulsar, and ln of each one's share in its pulsar."""
        count = len(self.like.core)
        return self.like, Groups(np.arange(count)), np.zeros(count)

    def named(self, points: NDArray, rng: np.random.Generator) -> dict[str, NDArray]:
        """The points as a result's samples."""
        rows = self.sources(points, rng)
        named = {name: rows[:, self.names.index(name)].copy() for name in self.like.names}
        named["log10_dist"] = binary.log10_dist(rows[:, FGW], rows[:, STRAIN], rows[:, MASS])
        named["log10_zeta"] = rows[:, STRAIN] - binary.log10_gain(rows[:, FGW])
        if self.prior.log10_dist is not None:  # then the strain tells of the mass
            named["log10_mc"] = rows[:, MASS].copy()
        for kind, values in self.like.pulsar_parameters(points[:, self.shared_axes :]).items():
            for i, pulsar in enumerate(self.like.core.names):
                named[f"{pulsar}_{kind}"] = values[:, i].copy()
        return named

    def frequencies(self, points: NDArray) -> NDArray:
        """In Hz."""
        return 10 ** self._parameter(points, FGW)

    def on_axis(self, fgw: NDArray) -> NDArray:
        """A band's two ends (Hz) on the first axis, or all of that if the frequency is fixed."""
        if self.columns[0] != FGW:
            return np.array([0.0, 1.0])
        low, high = self.prior.bounds("log10_fgw")
        return (np.log10(np.clip(fgw, 10**low, 10**high)) - low) / (high - low)

    def _parameter(self, cube: NDArray, column: int) -> NDArray:
        low, high = self.prior.bounds(self.names[column])
        return low + (high - low) * cube[:, column]

    def log_like(
        self, points: NDArray, rng: np.random.Generator, rough: bool = False, each: bool = False
    ) -> NDArray:
        """ln Λ at each point. With `each`, by pulsar, and the first also carries `linear`."""
        rows = self.sources(points)
        own = angles(self.like.pulsar_parameters(points[:, self.shared_axes :]))
        tolerance = self.like.exploring if rough else ACCURACY.distance
        floor = self.floor if rough else -math.inf
        values = self.like.evaluate(rows, rng, each, tolerance, **own, floor=floor)
        first = values[:, 0] if each else values
        first += self.log_tilt(rows)
        return values

    @cached_property
    def floor(self) -> float:
        """The ln Λ below which a source cannot matter, at this model's own values of the noise."""
        if self.like.method.term != "marginal":
            return -math.inf
        rng, (like, pulsars, log_shares) = np.random.default_rng(0), self.columns_of_pulsars()
        rows = self.sources(rng.random((PROBES, self.axes)))
        values = like.evaluate(rows, rng, True, ACCURACY.rough_distance) + log_shares
        return float(pulsars.log_sum(values).sum(axis=1).max()) - HOPELESS

    def log_tilt(self, rows: NDArray) -> Any:
        """ln of the weight that makes the prior uniform in the value of `linear`."""
        return math.log(10) * rows[:, self.names.index(self.linear)] if self.linear else 0.0

    @property
    def highest_frequency(self) -> float:
        """Up to which the prior's sources need the cache, in Hz."""
        return self.like.reach(*self.corner)

    @property
    def placed(self) -> bool:
        """Whether the prior fixes the position on the sky."""
        return not (self.cube.width("cos_gwtheta") or self.cube.width("gwphi"))

    @property
    def builds_twins(self) -> bool:
        """Whether the prior and the method leave free all that `twins` needs."""
        free = self.axes == self.shared_axes == len(self.names)
        return free and self.folded and self.decades >= LEAST_DECADES and self.like.method.evolves

    def strata(self) -> NDArray:
        if self.columns[0] != FGW:
            return np.array([0.0, 1.0])
        low, high = self.prior.bounds("log10_fgw")
        u = np.linspace(0, 1, STRATUM_STEPS + 1)
        frequency = 10 ** (low + (high - low) * u)
        pace = np.maximum(frequency * self.like.core.span / STRATUM_BINS, 1 / math.log(2))
        position = np.append(0, np.cumsum(pace[1:]) * math.log(10) * (high - low) / STRATUM_STEPS)
        return np.interp(np.linspace(0, position[-1], math.ceil(position[-1]) + 1), position, u)

    def second_look(self, best: NDArray, bounds: NDArray, rng: np.random.Generator) -> NDArray:
        """Where a mode may lie that is too narrow for the first pass.

        A sinusoid in one pulsar may be the pulsar term of a heavier, faster binary, if that pulsar
        has another line to serve as the Earth term: a twin of the best source. And a line that is
        stronger than the best source fits a binary that the other pulsars hardly see.
        """
        if self.builds_twins:  # their sheets hold both kinds, and are explored far more cheaply
            return np.zeros(len(bounds))
        each, core = self.log_like(best[None], rng, rough=True, each=True)[0], self.like.core
        fgw = self.frequencies(np.linspace(bounds[:, 0], bounds[:, 1], LINE_POINTS).reshape(-1, 1))
        fp = fp_by_pulsar(core, fgw)
        chances = np.interp(fp.max(axis=1) - max(each.sum(), STRONG), [0, MARGIN], [0, 1])
        if MASS in self.columns:
            carriers = each > max(CARRIER, each.sum() * CARRIER_SHARE)
            above = (fgw - self.frequencies(best[None])) * core.span > STRATUM_BINS
            lines = (fp * carriers).max(axis=1) * above
            chances = np.maximum(chances, np.interp(lines, LINE, [0, 1]))
        return chances.reshape(LINE_POINTS, -1).max(axis=0)

"""Upper limits on the strain and on the chirp mass."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import binary, sky
from .array import PulsarArray
from .constants import PARAMETERS
from .errors import InputError, instance, real, warn, whole
from .likelihood import Likelihood
from .prior import Prior
from .runtime import thread_count, thread_map
from .samplers import importance, nested
from .samplers.importance import Goal
from .samplers.run import Progress, Run
from .samplers.target import Target, normalised
from .statistics import checked_frequencies

SINGLE_ERROR, CURVE_ERROR = 0.006, 0.025


@dataclass(frozen=True, eq=False)
class UpperLimit:
    """Limits on the strain h, and their Monte Carlo errors in the same units.

    Each field is a float for one limit, and otherwise an array. The sky position is None for
    limits over the whole sky.
    """

    fgw: Any
    strain: Any
    error: Any
    credibility: float
    cos_gwtheta: Any = None
    gwphi: Any = None

    def distance(self, chirp_mass: float) -> Any:
        """The luminosity distance (Mpc) within which such a binary (solar masses) is excluded."""
        log10_mc = math.log10(real("chirp_mass (solar masses)", chirp_mass, 1e3, 1e13))
        return 10 ** binary.log10_dist(np.log10(self.fgw), np.log10(self.strain), log10_mc)


@dataclass(frozen=True, kw_only=True)
class Quantile(Goal):
    """A goal whose `error` is the relative error of a quantile of the target's linear parameter."""

    target: Target
    credibility: float

    @property
    def most_draws(self) -> float:
        return max(40 / self.error**2, 30 * self.batch)

    def _values(self, points: NDArray) -> NDArray:
        return self.target.sources(points)[:, PARAMETERS.index(str(self.target.linear))]

    def estimate(self, points: NDArray, log_weights: NDArray) -> tuple[float, float]:
        """log10 of the quantile, and its relative error."""
        values = self._values(points)
        order = np.argsort(values)
        values, weights = values[order], normalised(log_weights)[order]
        upto, p = np.cumsum(weights), self.credibility
        # The scatter of the probability below the quantile. A draw that straddles it takes the
        # worse side, and the slope spans that scatter, or one heavy draw would look precise.
        influence = np.maximum(p * (upto > p), (1 - p) * (upto - weights < p))
        scatter = np.linalg.norm(weights * influence)
        step = max(0.3 * min(p, 1 - p), 2 * scatter)
        low, limit, high = np.interp([p - step, p, p + step], upto - weights / 2, values)
        return float(limit), float(math.log(10) * scatter * (high - low) / (2 * step))

    def shortfall(self, points: NDArray, log_weights: NDArray, count: int) -> float:
        return (self.estimate(points, log_weights)[1] / self.error) ** 2

    def emphasis(self, points: NDArray, log_weights: NDArray) -> NDArray:
        """The error is least when half of the draws fall on each side of the quantile.

        The far tail gets more still. It is made of thin ridges, where edge-on sources hide from
        the best pulsars, and a mixture that does not reach along them gives too low a limit.
        """
        order, p = np.argsort(self._values(points))[::-1], self.credibility
        beyond = np.empty(len(order))
        beyond[order] = np.cumsum(normalised(log_weights)[order])
        depth = np.log((1 - p) / np.clip(beyond, (1 - p) / 20, 1 - p))
        return (beyond < 1 - p) * math.log(p / (1 - p)) + 0.7 * depth


def quantile(
    like: Likelihood, prior: Prior, name: str, credibility: float, error: float, seed: Any
) -> tuple[float, float, list[str]]:
    """A quantile of 10^name under a prior uniform in that value, its error, and any warnings."""
    target, run = Target(like, prior, name), Run(seed)
    goal = Quantile(error, components=40, least=5, target=target, credibility=credibility)
    measured = importance.measure(target, nested.explore(target, nested.Options(), run), goal, run)
    limit, relative = goal.estimate(measured.draws.points, measured.draws.log_weights)
    messages = []
    if limit > prior.bounds(name)[1] - 0.15:
        messages.append(f"is set by the upper end of {name}'s prior, not by the data. Widen it")
    if not measured.converged:
        messages.append("did not reach its goal for the error. Compare several seeds")
    return 10**limit, 10**limit * relative, messages


def upper_limit(
    array: PulsarArray,
    fgw: ArrayLike,
    credibility: float = 0.95,
    seed: int = 0,
    *,
    cos_gwtheta: ArrayLike | None = None,
    gwphi: ArrayLike | None = None,
    prior: Prior | None = None,
    method: str = "marginal",
    error: float | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> UpperLimit:
    """Strain limits at frequencies `fgw` (Hz), under a prior uniform in h.

    They hold for the whole sky, or at the given positions, which broadcast with `fgw`.
    prior: the ranges of the other parameters, and of log10_h.
    error: the relative error to reach; by default 0.6% for one limit and 2.5% for several.
    """
    places: dict[str, Any] = {"fgw": checked_frequencies(array, fgw)}
    if (cos_gwtheta is None) != (gwphi is None):
        raise InputError("Give both cos_gwtheta and gwphi, or neither.")
    if gwphi is not None:
        arrays = np.broadcast_arrays(*sky.checked(places["fgw"], cos_gwtheta, gwphi))
        places = dict(zip(["fgw", "cos_gwtheta", "gwphi"], arrays, strict=True))
    base = Prior() if prior is None else prior
    instance("prior", base, Prior)
    if base.log10_dist is not None or base._width("log10_h") == 0:
        raise InputError("A strain limit needs a range of log10_h in the prior, and no log10_dist.")
    shape, count = places["fgw"].shape, places["fgw"].size
    credibility, seed = real("credibility", credibility, 0.01, 0.9999), whole("seed", seed)
    goal = SINGLE_ERROR if count == 1 else CURVE_ERROR
    goal = goal if error is None else real("error", error, 1e-3, 0.5)
    threads = thread_count(threads)
    like = Likelihood(array, method, threads=threads if count == 1 else 1)
    if like._method.pulsar_names:
        raise InputError(f"Limits do not take {like.method}. Use marginal, which gives the same.")
    finished: list[int] = []

    def one(i: int) -> tuple[float, float, list[str]]:
        fixed = {name: float(values.flat[i]) for name, values in places.items()}
        fixed["log10_fgw"] = math.log10(fixed.pop("fgw"))
        if "gwphi" in fixed:
            fixed["gwphi"] %= 2 * math.pi
        found = quantile(like, replace(base, **fixed), "log10_h", credibility, goal, [seed, i])
        finished.append(i)
        if progress:
            progress("Limits", len(finished) / count)
        return found

    strains, errors, notes = zip(*thread_map(one, range(count), min(threads, count)), strict=True)
    for message in sorted({message for note in notes for message in note}):
        where = [f"{places['fgw'].flat[i]:.3g}" for i, note in enumerate(notes) if message in note]
        warn(f"The limit at {', '.join(dict.fromkeys(where))} Hz {message}.")
    columns = places | {"strain": np.reshape(strains, shape), "error": np.reshape(errors, shape)}
    values = {name: np.array(x) if shape else float(x) for name, x in columns.items()}
    return UpperLimit(credibility=credibility, **values)

"""A candidate's Bayes factor against signals that hold its power without its pattern.

Every rival is searched in the candidate's band of frequency, under the search's own noise model.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp, softmax

from ..base.accuracy import ACCURACY
from ..base.runtime import Progress, serial_blas
from ..inference import convergence, nested
from ..inference.convergence import Failures
from ..inference.engine import Goal
from ..inference.replicas import Replicas
from ..inference.run import Run
from ..likelihood import rivals
from ..likelihood.evaluator import Evaluator
from ..likelihood.methods import INTEGRATED
from ..likelihood.sinusoids import common_fits
from ..models.source import SourceModel
from ..models.target import RIVAL_EFFORT, ROUGH_EFFORT, Target
from ..results.verdicts import CLOCK, EPHEMERIS, FREE, ONE_PULSAR, SCRAMBLED
from ..signals.parameters import BINARY
from ..signals.prior import Prior, PriorCube
from .conditionals import as_rows
from .families import answer
from .fitted import SAMPLES, at_median_noise
from .plan import QUICK_EXPLORATION

REACH = 0.5  # frequency bins, by which the band passes the posterior's central 90%
# A signal in one pulsar is searched in so many, which fit the candidate best. If a third held much
# of the candidate, no single one could rival it.
LEADING = 2
LOUD_QUANTILE = 0.95  # of the candidate's amplitude, which sizes the lattices of positions
FEW_AXES = nested.Options(live_points=100, steps=4)  # explores a rival with at most five axes
# A clock or an ephemeris error is worth its search if its best fit comes this near to the source's
# typical ln Λ. Further below, it cannot win by the margin that rejects a source.
SUSPECT, SUSPECT_FREQUENCIES = 3, 40


@dataclass(frozen=True)
class Evidence:
    """ln B against noise alone, for a prior within the band."""

    value: float
    error: float
    failures: Failures


def mixed(parts: list[Evidence], total: int) -> Evidence:
    """ln B of an equal mixture of `total` models. Any that is not among the parts has B = 1."""
    values = [x.value for x in parts] + [0.0] * (total - len(parts))
    error = np.linalg.norm(softmax(values)[: len(parts)] * [x.error for x in parts])
    failures = convergence.merged(*(x.failures for x in parts))
    return Evidence(float(logsumexp(values)) - math.log(total), float(error), failures)


class Contest:
    """`like` and `prior` are the search's, and `samples` its posterior."""

    def __init__(self, like: Evaluator, prior: Prior, samples: Mapping[str, NDArray]) -> None:
        self.like = like.changed(method=INTEGRATED.get(like.name, like.name))
        self.samples, self._whole, self._rows = samples, prior, as_rows(like, samples)
        first, last = 10 ** np.quantile(samples["log10_fgw"], [0.05, 0.95])
        ends = max(first - REACH / like.core.span, first / 2), last + REACH / like.core.span
        low, high = np.clip(np.log10(ends), *prior.bounds("log10_fgw")).tolist()
        self.band, self.prior = (low, high), replace(prior, log10_fgw=(low, high))
        # A sinusoid's amplitude is not the strain's, so it needs room on both sides of that.
        middle, (least, most) = np.median(samples["log10_h"]), prior.bounds("log10_h")
        strains = np.clip(
            [min(least, middle - 1), max(most, middle + 1)], *BINARY["log10_h"].allowed
        )
        self._steady = Prior(log10_fgw=self.band, log10_h=tuple(strains.tolist()))
        self._fixed = at_median_noise(self.like, samples)
        rows, rng = self._rows[:SAMPLES], np.random.default_rng(0)
        self._fits = self._fixed.evaluate(rows, rng, True, ACCURACY.rough_distance).mean(axis=0)

    def source(self, log_bayes: float, error: float) -> Evidence:
        """The candidate's own, from its ln B and the band's shares of prior and posterior."""
        (low, high), (least, most) = self.band, self._whole.bounds("log10_fgw")
        if least == most:
            return Evidence(log_bayes, error, {})
        whole, part = (SourceModel(self.like, x).inside for x in (self._whole, self.prior))
        values = self.samples["log10_fgw"]
        posterior = np.mean((values >= low) & (values <= high))
        prior = (high - low) / (most - least) * part / whole
        return Evidence(log_bayes + math.log(posterior / prior), error, {})

    def suspects(self) -> list[str]:
        """The errors of the clock or the ephemeris that fit about as well as the source."""
        fits = common_fits(self._fixed.core, np.logspace(*self.band, SUSPECT_FREQUENCIES))
        pairs = zip((CLOCK, EPHEMERIS), fits, strict=True)
        return [name for name, fit in pairs if fit.max() > self._fits.sum() - SUSPECT]

    def rivals(
        self, names: Iterable[str], run: Run, progress: Progress | None = None
    ) -> dict[str, Evidence]:
        found, names = {}, list(names)
        for i, name in enumerate(names):
            if progress:
                progress("Coherence", i / len(names))
            with serial_blas():
                parts = [
                    _searched(x, run.branch(name, k)) for k, x in enumerate(self._targets(name))
                ]
            whole = mixed(parts, len(self.like.core) if name == ONE_PULSAR else 1)
            found[name] = replace(whole, failures=convergence.about(name, whole.failures))
        return found

    def _targets(self, name: str) -> list[Target]:
        like, goal, steady = self.like, Goal(ACCURACY.rival), self._steady
        nowhere = {"cos_gwtheta": 0.0, "gwphi": 0.0, "psi": 0.0}
        if name == ONE_PULSAR:
            leading = [like.core.names[i] for i in np.argsort(-self._fits)[:LEADING]]
            models = [SourceModel(rivals.OnePulsar(like, x), self.prior) for x in leading]
            return [Target(model, goal, ROUGH_EFFORT) for model in models]
        if name == EPHEMERIS:
            return [Target(SourceModel(rivals.Ephemeris(like), steady), goal, ROUGH_EFFORT)]
        if name == SCRAMBLED:
            loudest = float(np.quantile(rivals.amplitude(self._rows), LOUD_QUANTILE))
            scrambled = rivals.Scrambled(like, loudest, 10 ** self.band[1])
            # The azimuth has no effect. It is an axis only if nothing else would be.
            prior = replace(self.prior, **nowhere)
            free = zip(like.waveform.names, PriorCube(prior).free(), strict=True)
            idle = not any(varies and x in like.names for x, varies in free)
            model = SourceModel(scrambled, replace(prior, gwphi=(0.0, 1.0)) if idle else prior)
        elif name == FREE:
            sinusoids = rivals.FreeSinusoids(like, steady.bounds("log10_h")[0])
            model = SourceModel(sinusoids, replace(steady, **nowhere, phase0=0.0))
        else:
            model = SourceModel(rivals.Clock(like), replace(steady, **nowhere, cos_inc=0.0))
        return [Target(model, goal, RIVAL_EFFORT)]


def _searched(target: Target, run: Run) -> Evidence:
    options = FEW_AXES if target.effort is RIVAL_EFFORT else QUICK_EXPLORATION
    return searched_roughly(target, options, run)[0]


def searched_roughly(
    target: Target, options: nested.Options, run: Run
) -> tuple[Evidence, Replicas]:
    (found,) = answer([target], nested.explorer(options), True, run, None, "Coherence")
    value = found.replicas.log_ratio - math.log(target.source.inside)
    error = math.hypot(found.replicas.error, found.rank_error)
    return Evidence(value, error, found.failures), found.replicas

"""The evidence for each number of sources.

The sources are added one at a time. A count that ends in a *certain* source is first measured
roughly, since the next may leave it far behind. The counts that end in a doubtful one are derived
from the largest, as `silence` describes. Whatever then lacks its error is measured by itself.

With sampled noise, each count is measured against a *base*: the noise alone, in the data less the
typical signals of the sources that are certain. `likelihood.subtraction.Relative` says why. The
base's own evidence against that of the whole data needs no source, and so costs little.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..base.memory import return_free_memory
from ..inference import convergence
from ..inference.convergence import Failures
from ..inference.engine import Goal, Posterior
from ..inference.proposals import Lesson, Proposal
from ..inference.replicas import Replicas
from ..inference.run import Run
from ..likelihood.core import ArrayCore
from ..likelihood.several import SeveralEvaluator
from ..likelihood.subtraction import Relative, products_without
from ..models.growth import Growth, Slot
from ..models.noise_draws import noise_cubes
from ..models.several import SeveralModel
from ..models.start import FIRST_WORTH, Start
from ..models.target import Target
from .families import begin, measure
from .noise_posterior import NoisePosterior, sample_noise
from .plan import Plan
from .sampling import NOISE_SAMPLES, corrected
from .silence import Silence

CERTAIN = 8.0  # the ln B that a source must add, for the base to lose its signal
# The evidences of the two noises each take this share of the error. The draws must then reach one
# that is 13% smaller.
NOISE_SHARE = 0.35
# A new guess at the common process leaves this share of its draws to the one so far. That costs at
# most a third of the efficiency, until adaptation has found their true shares.
EARLIER_SHARE = 0.3
SPECTRA = 1000  # draws from a lattice, which are plenty to fit a mixture on its two axes
# A count whose probability is a share w of the best one's may have the error over √w, and then
# still moves the list's probabilities less than that one. This bounds that factor.
MOST_SLACK = 3.0
# Too few sources can choose among the loud ones, and each choice needs other noise. So with sampled
# noise, a rough measurement gives up at so many replicas.
ROUGH_REPLICAS = 96


def slack(log_posteriors: NDArray) -> NDArray:
    """The factors by which these counts' errors may exceed the one that was asked for."""
    return np.exp(np.minimum((log_posteriors.max() - log_posteriors) / 2, math.log(MOST_SLACK)))


@dataclass(frozen=True, kw_only=True)
class WithFewer(Goal):
    """The goal of so many sources, and of the smaller counts that their draws give too.

    Each source adds `log_odds` to a count's ln posterior, beside its ratio.
    """

    count: int
    silence: Silence
    log_odds: float

    def shortfall(self, found: Replicas) -> float:
        each = [found, *self.silence.fewer(found, self.count)]
        values = [x.log_ratio - i * self.log_odds for i, x in enumerate(each)]
        errors = [x.error for x in each] / slack(np.array(values))
        return float(errors.max() / self.error) ** 2


@dataclass(frozen=True, eq=False)
class Count:
    """The model with one number of sources. Its replicas' points have theirs, then the noise's."""

    log_bayes: float
    error: float
    replicas: Replicas
    failures: Failures
    diagnostics: dict[str, Any]
    rough: bool


@dataclass(frozen=True, eq=False)
class Base:
    like: SeveralEvaluator
    noise: NoisePosterior
    log_bayes: float = 0.0  # of this noise, against that of the whole data
    error: float = 0.0


class Counts:
    """`noise` is the posterior without a source. `found` has each count that has been measured.

    Each further source multiplies a count's prior by e^`log_odds`.
    """

    def __init__(self, plan: Plan, noise: NoisePosterior, run: Run, log_odds: float) -> None:
        self.plan, self.run, self.log_odds, self.found = plan, run, log_odds, dict[int, Count]()
        self._growth = Growth(plan.model, plan.goal, plan.effort, plan.explore)
        self._base, self._explored = Base(SeveralEvaluator.of(plan.like), noise), False
        self._whole: tuple[float, float] | None = None  # ln evidence of the whole data's noise
        self._certain: list[int] = []  # the slots that the base lacks
        self._shared = list(noise.proposals)  # the noise's proposals, beside the sources
        self._baseline = self._shared[:1] * plan.like.core.sampled
        self.failures: Failures = {}  # of the work that all counts share

    def add(self, last: bool, skip: bool) -> None:
        """One more source. With `skip`, its count may be left for a later one to give."""
        growth, run, number = self._growth, self.run, len(self._growth.slots) + 1
        with run.section(named(number)):
            rng, slot = run.branch("count", number).rng, None
            if self._gain(number - 1) > CERTAIN and number - 2 not in self._certain:
                self._rebase(number - 2, rng)
            if self.plan.like.core.sampled and not self._explored:
                slot = self._explore()
            growth.fix_noise(self._base.noise.median)
            growth.add(slot, run)
            if certain := growth.slots[-1].log_bayes > CERTAIN:
                self._rebase(number - 1, rng)
                growth.fix_noise(self._base.noise.median)
            growth.judge(rng)
            silence = (
                Silence.find(self.plan.model, growth.fixed, rng) if number > 1 or skip else None
            )
            if last or certain or run.expired or not (skip and silence):
                rough = certain and not last
                found = self._measure(named(number), None if rough else silence, rough)
                growth.learn(self._proposal, found, rng)

    def settle(self) -> None:
        """Measure each count that has been skipped, or that is too rough for its probability."""
        growth, run = self._growth, self.run
        for number in range(len(growth.slots), 0, -1):
            if run.expired or self._suffices(number):
                continue
            with run.section(name := f"{named(number)}, alone"):
                rng = run.branch("settle", number).rng
                del growth.slots[number:]
                growth.judge(rng)
                self._measure(name, Silence.find(self.plan.model, growth.fixed, rng), False)

    def negligible(self, number: int) -> bool:
        """Whether this count lies so far below the best that it has no part in the list."""
        values = self._log_posteriors()
        return values[number] < max(values.values()) - CERTAIN

    def _log_posteriors(self) -> dict[int, float]:
        return {k: x.log_bayes + k * self.log_odds for k, x in self.found.items()}

    def _gain(self, number: int) -> float:
        """The ln B that this count's last source has been measured to add, or NaN."""
        values = {0: 0.0} | {k: x.log_bayes for k, x in self.found.items()}
        return values.get(number, math.nan) - values.get(number - 1, math.nan)

    def _suffices(self, number: int) -> bool:
        if not (count := self.found.get(number)):
            return False
        if not count.rough or self.negligible(number):
            return True
        values = self._log_posteriors()
        allowed = self.plan.goal.error * slack(np.array([values[number], *values.values()]))[0]
        return not count.failures and count.error <= allowed

    def _explore(self) -> Slot:
        """A new source beside the base's sampled noise, and the noise that it needs."""
        plan, noise, count = self.plan, self._base.noise, len(self._shared)
        self._growth.release()
        return_free_memory()
        model = plan.model.with_likelihood(plan.like.changed(self._base.like.core))
        start = begin([Target(model, plan.goal, plan.effort)], noise, plan.explore, self.run)
        self._shared, self._explored = start.proposals[:count], True
        self.failures |= start.failures(0)
        return self._growth.slot_from(start)

    def _rebase(self, slot: int, rng: np.random.Generator) -> None:
        """Take this slot's signal out of the base too."""
        plan, last = self.plan, self._base.noise.proposals
        if not plan.like.core.sampled or self.run.expired:
            return
        self._certain.append(slot)
        signal = self._growth.signals(rng)[self._certain].sum(axis=0)
        self._growth.release()
        del self._base  # its memory
        if self._whole is None:
            self._whole = self._noise(plan.like.core, last, 0).log_ratio
        core = products_without(plan.like.core, signal)
        noise = self._noise(core, last, slot + 1)
        (value, error), (whole, its_error) = noise.log_ratio, self._whole
        like = Relative.to(signal, plan.like.changed(core))
        self._base, self._explored = (
            Base(like, noise, value - whole, math.hypot(error, its_error)),
            False,
        )
        # Beside the sources, the common process can lie on either side of the new base's. It is
        # higher where they are fainter than typical, and lower where they replace more of it.
        explored = self._shared[0]
        common = noise.proposals[0].merged(explored, EARLIER_SHARE)
        common.lattice, common.shortcut_share = explored.lattice, explored.shortcut_share
        common.count_as(FIRST_WORTH)
        self._shared, self._baseline = [common, *noise.proposals[1:]], noise.proposals[:1]

    def _follow_spectrum(self, rng: np.random.Generator) -> None:
        """A source that the base still holds would lower the common process, if it is real."""
        lattice, known = self._growth.follow_spectrum(self._base.noise.median, rng), self._shared[0]
        cube, points = noise_cubes(self.plan.like.core)[0], lattice.draw(SPECTRA, rng)[0]
        common = Proposal.flat(cube)
        common.learn(cube, Lesson(points, np.zeros(SPECTRA)), rng)
        common = common.merged(known, EARLIER_SHARE)
        common.lattice = lattice.merged(known.lattice or lattice, EARLIER_SHARE)
        common.shortcut_share = lattice.most_share
        common.count_as(FIRST_WORTH)
        self._shared = [common, *self._shared[1:]]

    def _noise(self, core: ArrayCore, start: list[Proposal], label: int) -> NoisePosterior:
        goal = Goal(NOISE_SHARE * self.plan.goal.error, NOISE_SAMPLES)
        with self.run.part(f"Noise without {label}", 0):
            noise = sample_noise(core, goal, self.plan.like.threads, self.run, start)
        self.failures |= noise.failures
        return noise

    def _measure(self, name: str, silence: Silence | None, rough: bool) -> Replicas:
        """The count of all the slots, and with `silence` those that follow from it."""
        plan, base, run, ranks = self.plan, self._base, self.run, self._base.noise.ranks
        number, sampled = len(self._growth.slots), plan.like.core.sampled
        error = plan.goal.error * (math.sqrt(1 - 2 * NOISE_SHARE**2) if base.error else 1)
        error *= MOST_SLACK if rough else 1
        drawn = ranks.for_draws(error) if ranks else error
        goal = Goal(drawn, most=ROUGH_REPLICAS if rough and sampled else math.inf)
        if silence:
            log_odds = self.log_odds - math.log(plan.model.inside)
            goal = WithFewer(drawn, count=number, silence=silence, log_odds=log_odds)
        rng = run.branch(name).rng
        if sampled and self._shared[0].fitted:
            self._follow_spectrum(rng)
        target, proposal = self._growth.target(base.like, goal, rng)
        unused = [Proposal.flat(target.replacing_cube) for _ in self._baseline]
        start = Start([target], [*self._shared, proposal, *self._baseline, *unused], [])
        measured, count = measure(start, ranks, plan.rough, run), len(self._shared)
        self._shared, self._proposal = measured.proposals[:count], measured.proposals[count]
        self._baseline = measured.proposals[count + 1 : count + 2]
        (whole,) = measured.posteriors
        self.found[number] = self._count(number, whole, error, MOST_SLACK if silence else 1, rough)
        for gone, found in enumerate(silence.fewer(whole.replicas, number) if silence else (), 1):
            known = self.found.get(number - gone)
            doubts = whole.failures or convergence.weight_failures(found, drawn)
            if not (known and (doubts or known.error < found.error)) and (
                run.expired or not doubts
            ):
                derived = self._count(number - gone, Posterior(found, doubts), error, MOST_SLACK)
                derived.diagnostics["derived_from"] = number
                self.found[number - gone] = derived
        return whole.replicas

    def _count(
        self, number: int, posterior: Posterior, error: float, slack: float, rough: bool = False
    ) -> Count:
        """The draws were to reach `error`, or up to `slack` times that."""
        base, model = self._base, SeveralModel(self.plan.model, self._base.like, number)
        log_bayes, reached = corrected(model, posterior, base.noise, error, self.run)
        failures = posterior.failures
        if base.noise.ranks:  # the correction may only add its own share to what the draws reached
            error *= np.clip(posterior.replicas.error / base.noise.ranks.for_draws(error), 1, slack)
            failures = convergence.merged(
                failures, convergence.rank_failures(failures, reached, error)
            )
        return Count(
            log_bayes + base.log_bayes - math.log(model.inside),
            math.hypot(reached, base.error),
            posterior.replicas,
            convergence.about(f"With {named(number)}", failures),
            {"count": number} | posterior.diagnostics(),
            rough,
        )


def named(number: int) -> str:
    return "1 source" if number == 1 else f"{number} sources"

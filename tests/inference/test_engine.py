"""The engine on models that have nothing to do with pulsars, and whose evidence is known."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from cwcore.base.deadline import Deadline
from cwcore.inference import convergence, engine, nested, tempering
from cwcore.inference.draws import effective_size, normalised
from cwcore.inference.engine import Goal, Round, Schedule
from cwcore.inference.model import wrapped
from cwcore.inference.proposals import Cube, Lesson, Proposal
from cwcore.inference.replicas import Replicas
from cwcore.inference.run import Run
from cwcore.inference.tails import pareto_k
from cwcore.models.sampled_noise import BLOCKS


def replicas(totals, baselines=None, controls=None, points=None, log_weights=None):
    count = len(totals)
    log_weights = totals if log_weights is None else log_weights
    none = np.empty((len(log_weights), 0))
    return Replicas(
        totals,
        np.zeros(count) if baselines is None else baselines,
        np.empty((count, 0)) if controls is None else controls,
        np.repeat(np.arange(count), len(log_weights) // count),
        none if points is None else points,
        log_weights,
        none,
        none,
        np.empty((count, 0)),
    )


class TwoPeaks:
    """Two Gaussians in three dimensions, one across the seam of a periodic axis. ln Z is 2."""

    axes = shared_axes = 3
    periodic = np.array([True, False, False])
    multimodal = np.zeros(3, dtype=bool)
    stratified_axis = 2
    centres = np.array([[0.0, 0.3, 0.2], [0.5, 0.7, 0.8]])
    owned, threads, schedule = (0,), 1, Schedule(60, 600, 200, 1, 32)

    def __init__(self, width=0.03, error=0.01):
        self.width, self.goals = width, [Goal(error)]

    def log_like(self, points, rng, rough=False, each=False):
        squares = np.square(wrapped(self, points[:, None] - self.centres) / self.width).sum(axis=2)
        values = logsumexp(-squares / 2, axis=1, b=[0.25, 0.75])
        values += 2 - 1.5 * np.log(2 * np.pi * self.width**2)
        return values[:, None] if each else values

    def strata(self):
        return np.linspace(0, 1, 4)

    def second_look(self, best, bounds, rng):
        return np.zeros(len(bounds))

    def start(self, explored, known, run):
        """A proposal that is fitted to the `known` points of an exploration."""
        self.cubes = [Cube(self.periodic, 16, 0.05, 0.1, explored=explored, log_like=self.log_like)]
        proposal = Proposal.flat(self.cubes[0])
        lesson = Lesson(explored.points[known], explored.log_weights[known])
        proposal.learn(self.cubes[0], lesson, run.rng)
        return [proposal]

    def draw(self, proposals, targets, count, rng):
        points, weights = proposals[0].draw(self.cubes[0], (32 * count,), rng)
        weights += self.log_like(points, rng) - np.log(32)
        totals = logsumexp(weights.reshape(count, 32), axis=1)
        found = replicas(totals, points=points, log_weights=weights)
        return Round([found], [effective_size(totals) / count], {0: Lesson(points, weights)})


@pytest.mark.parametrize("sampler", [nested, tempering])
def test_evidence_and_modes(sampler):
    run, model = Run(0), TwoPeaks()
    explored = sampler.explore(model, sampler.Options(), run)
    assert explored.log_evidence == pytest.approx(2, abs=0.5)
    assert not explored.failures
    proposals = engine.adapt(model, model.start(explored, slice(None), run), run, "")
    (posterior,) = engine.measure(model, proposals, run, "")
    found = posterior.replicas
    assert not posterior.failures
    assert found.log_ratio == pytest.approx(2, abs=0.04)
    share = normalised(found.log_weights) @ (found.points[:, 2] > 0.5)
    assert share == pytest.approx(0.75, abs=0.02)


def test_a_proposal_that_loses_a_mode_is_mended_or_fails():
    run, model = Run(0), TwoPeaks(width=1e-3, error=0.05)
    explored = nested.explore(model, nested.Options(), run)
    start = model.start(explored, explored.points[:, 2] > 0.5, run)
    # The weights alone look perfect, and the estimate is wrong.
    (lost,) = engine.measure(model, [replace(start[0])], run, "as it is")
    assert lost.replicas.log_ratio == pytest.approx(2 + np.log(0.75), abs=0.03)
    assert set(lost.failures) == {convergence.COVERAGE}
    (mended,) = engine.measure(model, engine.adapt(model, start, run, "adapted"), run, "adapted")
    assert not mended.failures
    assert mended.replicas.log_ratio == pytest.approx(2, abs=0.03)


class Stuck(TwoPeaks):
    """Every point but the first few is forbidden, so that no chain can move."""

    calls = 0

    def log_like(self, points, rng, rough=False, each=False):
        self.calls += 1
        return super().log_like(points, rng, rough, each) - 1e30 * (self.calls > 1)


@pytest.mark.parametrize(
    ("sampler", "options"),
    [
        (nested, {}),
        (tempering, {"temperatures": 9, "walkers": 8, "burn_in": 200, "most_sweeps": 400}),
    ],
)
def test_a_chain_that_cannot_move_fails(sampler, options):
    explored = sampler.explore(Stuck(), sampler.Options(**options), Run(0))
    assert convergence.MIXING in explored.failures


class Fixed:
    """Replicas that follow a distribution, whatever the proposals."""

    cubes, owned, threads = [Cube(np.zeros(0, dtype=bool), 1, 0, 0)], (0,), 1
    schedule = Schedule(64, 16_384, 64, 1, 1)

    def __init__(self, totals, error):
        self.totals, self.goals, self.drawn = totals, [Goal(error)], []

    def draw(self, proposals, targets, count, rng):
        self.drawn.append(totals := np.log(self.totals(rng, count)))
        return Round([replicas(totals)], [1.0], {0: Lesson(np.empty((count, 0)), totals)})

    def measure(self, run):
        return engine.measure(self, [Proposal.flat(self.cubes[0])], run, "")[0]


def test_a_rare_heavy_mode_is_never_dropped():
    # One replica in 250 holds a third of the evidence.
    found = []
    for seed in range(150):
        model = Fixed(lambda rng, n: rng.gamma(4, 0.25, n) + 125 * (rng.random(n) < 0.004), 0.02)
        posterior = model.measure(Run(seed))
        np.testing.assert_array_equal(posterior.replicas.totals, np.concatenate(model.drawn))
        found.append((posterior.replicas.log_ratio, posterior.replicas.error))
    values, errors = np.transpose(found)
    # No test can know of a mode that a run has never met. Those that met it are right.
    met = values > np.log(1.15)
    assert met.mean() > 0.8
    assert values[met].mean() == pytest.approx(np.log(1.5), abs=0.01)
    assert values[met].std() < 1.25 * errors[met].mean()


def test_a_small_error_waits_for_the_rare_replicas():
    def totals(rng, count):  # one block in 200 is seven times as heavy
        return 1 + 6 * (rng.random((count, BLOCKS)) < 0.005).mean(axis=1)

    def one(seed):
        return Fixed(totals, 0.008).measure(Run(seed))

    misses = np.array([one(seed).replicas.log_ratio for seed in range(100)]) - np.log(1.03)
    assert np.sqrt(np.mean(misses**2)) < 1.3 * 0.008


def test_weights_without_a_mean_fail():
    for seed in range(5):
        posterior = Fixed(lambda rng, n: 1 + rng.pareto(0.8, n), 0.1).measure(Run(seed))
        assert convergence.PARETO in posterior.failures


@pytest.mark.parametrize(("patience", "failures"), [(8, {convergence.ERROR}), (64, set())])
def test_a_patient_schedule_outweighs_a_heavy_replica(patience, failures):
    def totals(rng, count):  # the first replica weighs as much as 250 others
        return np.append(1 if model.drawn else 250, rng.gamma(50, 0.02, count - 1))

    model = Fixed(totals, 0.15)
    model.schedule = replace(model.schedule, patience=patience, largest_round=64)
    assert set(model.measure(Run(0)).failures) & {convergence.ERROR} == failures


def test_no_time_gives_an_estimate_that_says_so():
    posterior = Fixed(lambda rng, n: rng.gamma(50, 0.02, n), 0.01).measure(
        Run(0, deadline=Deadline(0))
    )
    assert set(posterior.failures) == {convergence.TIME}
    assert posterior.replicas.log_ratio == pytest.approx(0, abs=0.3)


@pytest.mark.parametrize("shape", [-0.2, 0.2, 0.5, 1.0])
def test_pareto_k_against_scipy(shape):
    weights = np.sort(stats.genpareto(shape).rvs(250_000, random_state=0))
    fitted = stats.genpareto.fit(weights[-1500:] - weights[-1501], floc=0)[0]
    assert pareto_k(weights) == pytest.approx(fitted, abs=0.015)
    assert fitted == pytest.approx(shape, abs=0.1)


def test_equal_weights_have_no_tail():
    assert pareto_k(np.ones(50)) == -np.inf


@pytest.mark.parametrize(("shared", "most"), [(True, 0.045), (False, 0.1)])
def test_the_control_variate_removes_shared_scatter_and_its_error_holds(shared, most):
    rng, misses, errors = np.random.default_rng(0), [], []
    for _ in range(1000):
        common, other, apart, own = rng.normal(-0.08, 0.4, (4, 48))
        totals = 2 + (common if shared else own) + rng.normal(-0.02, 0.2, 48)
        found = replicas(totals, apart, np.column_stack([common, apart if shared else other]))
        misses.append(found.log_ratio - 2)
        errors.append(found.error)
    assert abs(np.mean(misses)) < 0.01
    assert np.sqrt(np.mean(np.square(misses))) == pytest.approx(np.mean(errors), rel=0.1)
    assert np.mean(errors) < most

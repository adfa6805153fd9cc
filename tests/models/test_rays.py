"""The table along rays against the likelihood, and its draws against plain Monte Carlo."""

import numpy as np
import pytest
from scipy.special import logsumexp

import cwcore
from cwcore import Prior
from cwcore.analyses.quantiles import Quantile
from cwcore.inference.draws import Groups
from cwcore.likelihood.array import core_of
from cwcore.likelihood.evaluator import Evaluator
from cwcore.models.ray_table import CELLS, RAY_AXES, RayTable
from cwcore.models.rays import trace
from cwcore.models.source import SourceModel
from tests.support import mock


@pytest.fixture(scope="module")
def core():
    """Its tref is far from the middle of the span, so that a wrong phase would show."""
    pulsars = cwcore.simulate(mock.SMALL, seed=3).pulsars
    return core_of(cwcore.PulsarArray(pulsars, tref=float(pulsars[0].toas.min())))


def traced(core, prior, method="marginal", count=160):
    model = SourceModel(Evaluator(core, method), prior, "log10_h")
    goal = Quantile(0.025, model=model, credibility=0.95)
    return model, trace(model, goal, np.random.default_rng(0), count)


@pytest.mark.parametrize("method", ["marginal", "nonevolving", "earth-term"])
@pytest.mark.parametrize("log10_fgw", [-8.6, -7.7])
def test_the_table_follows_the_likelihood(core, method, log10_fgw, instructions, monkeypatch):
    monkeypatch.setenv("CWCORE_INSTRUCTIONS", instructions)
    like, prior, rng = Evaluator(core, method), Prior(), np.random.default_rng(0)
    ranges, count = map(prior.bounds, ("log10_h", "log10_mc")), len(core)
    table = RayTable(like, log10_fgw, *ranges, Groups(np.arange(count)), np.zeros(count))
    rays, cells = rng.random((3000, len(RAY_AXES))), rng.integers(1, CELLS - 1, 3000)
    found = np.log(table.tracer(prior).follow(rays)[np.arange(len(rays)), cells])
    low, high = np.transpose([prior.bounds(name) for name in RAY_AXES])
    strains = (table.edges[cells] + table.edges[cells + 1]) / 2
    rows = np.column_stack([np.full(len(rays), log10_fgw), strains, low + (high - low) * rays])
    exact = like.evaluate(rows, rng)
    matters = (exact > -6) & (np.abs(exact) > 0.5)
    assert matters.sum() > 200
    # Below 1 / span one quadrature is absorbed, and rounding the angle moves ln Λ by up to 30%.
    assert np.std((found - exact)[matters]) < np.std(exact[matters]) / 3


@pytest.mark.parametrize(
    ("method", "ranges"),
    [
        ("marginal", {}),
        ("marginal", {"cos_gwtheta": 0.2, "gwphi": 1.0, "log10_mc": 9.0}),
        ("fixed-distance", {"cos_inc": 0.3, "psi": (0.2, 1.0), "phase0": (1.0, 2.0)}),
        ("drawn-distance", {"psi": 0.4, "log10_h": (-15.0, -13.5)}),
        ("pml", {"log10_h": (-18.0, -16.0)}),
    ],
)
def test_the_draws_give_the_evidence(core, method, ranges):
    prior = Prior(**{"log10_fgw": -8.0, "log10_h": (-17.0, -13.3)} | ranges)
    (model, found), rng = traced(core, prior, method, 6000), np.random.default_rng(1)
    plain = model.log_like(rng.random((150_000, model.axes)), rng, rough=True)
    assert found.holds
    assert found.draws.log_evidence == pytest.approx(
        logsumexp(plain) - np.log(len(plain)), abs=0.08
    )


@pytest.mark.parametrize(
    "ranges",
    [{}, {"psi": 0.3}, {"phase0": (0.0, 1.0), "cos_inc": 0.5}, {"log10_h": (-15.0, -14.0)}],
)
def test_shearing_a_point_keeps_its_source(core, ranges):
    model, rng = SourceModel(Evaluator(core), Prior(**ranges)), np.random.default_rng(0)
    cube = rng.random((200, len(model.names)))
    expected = model.like.evaluate(model.cube.sources(cube), rng)
    np.testing.assert_allclose(model.log_like(model.sheared(cube), rng), expected, 1e-3, 1e-3)


def test_a_loud_source_and_a_long_tail_are_left_to_exploration(core):
    loud = core_of(cwcore.simulate(mock.SMALL, mock.SOURCE, 40, seed=3).array)
    found = traced(loud, Prior(log10_fgw=mock.SOURCE["log10_fgw"]))[1]
    assert not (found and found.holds)
    assert traced(core.keeping([0]), Prior(log10_fgw=-8.3))[1] is None

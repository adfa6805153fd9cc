"""Several sources in one pulsar, against written waveforms summed over phases and distance."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import logsumexp

import cwcore
from cwcore.likelihood.array import core_of
from cwcore.likelihood.evaluator import Evaluator
from cwcore.likelihood.several import SeveralEvaluator
from cwcore.signals.waveforms import WAVEFORMS
from tests.support import mock
from tests.support.dense import Dense

PULSARS = [
    {"name": f"P{i}", "ra": ra, "dec": dec, "span_years": 12, "cadence_days": 60}
    | {"distance": kpc, "distance_error": 0.2 * kpc}
    for i, (ra, dec, kpc) in enumerate([(20, 10, 0.7), (150, -40, 1.2), (260, 55, 2.0)])
]
FIRST = {"log10_fgw": -7.7, "log10_mc": 8.9, "cos_gwtheta": 0.3, "gwphi": 1.0, "cos_inc": 0.5}
NEIGHBOUR = {"log10_fgw": -7.71, "log10_mc": 8.6, "cos_gwtheta": -0.5, "gwphi": 3.0, "psi": 0.4}
HEAVY = {"log10_fgw": -7.45, "log10_mc": 9.5, "cos_gwtheta": -0.1, "gwphi": 5.0, "phase0": 1.0}
CASES = {
    "one bin": [FIRST, NEIGHBOUR],
    "pulsar term on an Earth term": [FIRST, HEAVY],
    "three": [FIRST, NEIGHBOUR, HEAVY],
}
PHASES, DISTANCES, REPEATS = 40, 128, 4000


def made(sources, snr):
    simulated = cwcore.simulate(PULSARS, sources, snr, seed=3)
    names = WAVEFORMS["chirping"].names
    return simulated, np.array([[x[k] for x in simulated.truth["sources"] for k in names]])


def summed(simulated, waveform, method, points=PHASES):
    """For each pulsar: the distances, and ln Λ at each of them and each source's phase."""
    phases, sources = 2 * np.pi * np.arange(points) / points, simulated.truth["sources"]
    for part in Dense(simulated.array).parts:
        pulsar, residuals, values = part.pulsar, part.w @ part.pulsar.residuals, []
        kpc = pulsar.distance.quantile((np.arange(DISTANCES) + 0.5) / DISTANCES)
        kpc = {"fixed-distance": [pulsar.distance.kpc], "nonevolving": [0.0]}.get(method, kpc)
        for distance in kpc:
            waves = []
            for source in sources:
                at = [
                    part.w @ WAVEFORMS[waveform].fitted(source, part.t, pulsar.pos, distance, x)
                    for x in (None, 0.0, np.pi / 2)
                ]
                turned = np.outer(np.cos(phases), at[1] - at[0])
                waves.append(at[0] + turned + np.outer(np.sin(phases), at[2] - at[0]))
            grid, axes = np.zeros((points,) * len(waves)), np.ix_(*[range(points)] * len(waves))
            for i, j in itertools.product(range(len(waves)), repeat=2):
                grid += (i == j) * (waves[i] @ residuals)[axes[i]]
                grid -= (waves[i] @ waves[j].T)[axes[i], axes[j]] / 2
            values.append(grid)
        yield np.array(kpc), np.array(values)


def mean_of(log_values):
    """ln of each column's mean, and the standard error of that."""
    mean = logsumexp(log_values, axis=0) - np.log(len(log_values))
    return mean, np.exp(log_values - mean).std(axis=0) / np.sqrt(len(log_values))


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    ("waveform", "method"),
    [("chirping", "marginal"), ("chirping", "fixed-distance"), ("monochromatic", "nonevolving")],
)
def test_the_mean_estimate_is_the_integral_over_phases_and_distance(case, waveform, method):
    simulated, row = made(CASES[case], 6)
    like = SeveralEvaluator(core_of(simulated.array), method, waveform=waveform)
    found = like.evaluate(np.repeat(row, REPEATS, axis=0), np.random.default_rng(0), each=True)
    expected = [logsumexp(x) - np.log(x.size) for _, x in summed(simulated, waveform, method)]
    mean, error = mean_of(found)
    assert np.all(np.abs(mean - expected) < 4 * error + 3e-3)
    assert error.max() < 0.02


def test_the_draws_follow_the_posterior_of_the_distance_and_the_phases(instructions):
    simulated, row = made(CASES["one bin"], 7)
    like = SeveralEvaluator(core_of(simulated.array), waveform="chirping")
    each, kpc, phases = like.draw_terms(np.repeat(row, 1000, axis=0), 4, np.random.default_rng(1))
    turns = np.exp(2j * np.pi * np.arange(PHASES) / PHASES)
    for i, (distances, values) in enumerate(summed(simulated, "chirping", "marginal")):
        weights, posterior = (np.exp(x - logsumexp(x)) for x in (each[:, i], values))
        drawn = np.exp(1j * phases[:, i]).transpose(2, 0, 1)
        found = [weights @ x.mean(axis=1) for x in (kpc[:, i], *drawn, drawn[0] / drawn[1])]
        grids = distances[:, None, None], turns[:, None], turns, turns[:, None] / turns
        assert found == pytest.approx([(posterior * x).sum() for x in grids], abs=0.03)


@pytest.mark.parametrize("waveform", ["monochromatic", "chirping"])
def test_a_silent_second_source_leaves_the_likelihood_of_one(messy, waveform, instructions):
    columns = mock.sources(40, 5, log10_h=(-15.5, -14), log10_fgw=(-8.7, -7.3), log10_mc=(7, 9.3))
    rows, rng = np.column_stack(list(columns.values())), np.random.default_rng(2)
    silent = rows[::-1] - np.eye(8)[1] * 12
    like = SeveralEvaluator(core_of(messy), "fixed-distance", waveform=waveform)
    one = cwcore.Likelihood(messy, "fixed-distance", waveform=waveform)(columns)
    for pair in ([rows, silent], [silent, rows]):
        assert like.evaluate(np.hstack(pair), rng) == pytest.approx(one, rel=1e-3, abs=1e-3)


def test_earth_terms_add_up_as_waveforms_do():
    simulated, row = made(CASES["three"], 6)
    like = SeveralEvaluator(core_of(simulated.array), "earth-term", waveform="chirping")
    expected = []
    for part in Dense(simulated.array).parts:
        pos, sources = part.pulsar.pos, simulated.truth["sources"]
        s = part.w @ sum(WAVEFORMS["chirping"].fitted(x, part.t, pos, 0, None) for x in sources)
        expected.append(s @ part.w @ part.pulsar.residuals - s @ s / 2)
    found = like.evaluate(row, np.random.default_rng(0), each=True)[0]
    assert found == pytest.approx(expected, abs=1e-3)


def test_a_source_that_merges_rules_out_its_row():
    simulated, row = made(CASES["one bin"], 6)
    row[0, 8:11] = -7.1, -15, 10.5
    like = SeveralEvaluator(core_of(simulated.array), waveform="chirping")
    assert like.evaluate(row, np.random.default_rng(0))[0] < -1e6


def test_a_distance_far_in_its_priors_tail_is_met_in_every_estimate():
    near = [x | {"distance": 0.48 * x["distance"]} for x in PULSARS]  # 2.6 errors below
    simulated = cwcore.simulate(near, FIRST | {"log10_fgw": -7.28}, 12, seed=3)
    pulsars = [
        replace(x, distance=cwcore.Distance(y["distance"], y["distance_error"]))
        for x, y in zip(simulated.pulsars, PULSARS, strict=True)
    ]
    like = Evaluator(core_of(cwcore.PulsarArray(pulsars)), waveform="chirping")
    row, rng = [[simulated.truth[k] for k in like.waveform.names]], np.random.default_rng(0)
    values = SeveralEvaluator.of(like).evaluate(np.repeat(row, 500, axis=0), rng, True, 0.03)
    ratios = np.exp(values - like.evaluate(np.array(row), rng, True))
    assert ratios.mean(axis=0) == pytest.approx(1, abs=0.1)
    assert ratios.var(axis=0).max() < 0.3

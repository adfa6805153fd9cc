"""Twins, the verdict's three outcomes, and limits where the data favour a source."""

from dataclasses import replace

import numpy as np
import pytest

import cwcore
from cwcore.analyses.plan import Plan
from cwcore.likelihood.array import core_of
from cwcore.models.carrier import Carrier
from cwcore.models.sheets import Sheets
from cwcore.models.twins import Twins
from tests.support import mock, reference

pytestmark = pytest.mark.filterwarnings("ignore::cwcore.CwcoreWarning")


def with_line(array, index, snr, fgw=1.8e-8):
    """Noise alone, and a sinusoid in one pulsar."""
    return mock.with_sinusoid(array, np.eye(len(array))[index], snr, fgw)


def test_twins_have_the_density_that_they_claim_and_fit_the_line():
    model = Plan(core_of(cwcore.simulate("II", snr=7, seed=1).array)).model
    twins, rng = Twins.find(model, 0, model.like.core), np.random.default_rng(0)
    points, valid = twins.draw(100_000, rng)
    # Broad versions can be integrated by draws from the prior, weighted by any function.
    lines = [
        replace(x, snr=1, phase=np.exp(1j * np.angle(x.phase)), gain=x.gain / 9)
        for x in twins.lines
    ]
    broad, even = Twins(model, lines), rng.random((600_000, 8))
    (drawn, inside), density = broad.draw(100_000, rng), np.exp(broad.log_density(even))
    for function in (lambda x: x[:, 0] ** 0, lambda x: x[:, 1] * x[:, 2]):
        assert np.mean(density * function(even)) == pytest.approx(
            np.mean(inside * function(drawn)), rel=0.03
        )
    fits = [model.log_like(x[:3000], rng) > 5 for x in (points[valid], rng.random(points.shape))]
    assert fits[0].mean() > 30 * max(fits[1].mean(), 1e-3)


def test_a_carriers_chart_keeps_volumes_and_straightens_its_line():
    array = with_line(cwcore.simulate(mock.SMALL[:1], snr=0).array, 0, 12)
    model, rng = Plan(core_of(array), "earth-term").model, np.random.default_rng(0)
    chart, points = Carrier(model, array.pulsars[0], 0), rng.random((500, model.axes))
    np.testing.assert_allclose(chart.back(chart.onto(points)), points, atol=1e-9)
    steps = np.stack([chart.onto(points + x) for x in 1e-7 * np.eye(model.axes)], 1)
    steps -= chart.onto(points)[:, None]
    volumes = np.abs(np.linalg.det((steps - np.rint(steps)) / 1e-7))
    assert np.median(np.abs(volumes - 1)) < 1e-4
    # The frequency, the amplitude and the phase in the pulsar are all that its Earth term has.
    points[:, [0, 1, -1]] = 0.62, 0.55, 0.3
    assert np.ptp(np.quantile(model.log_like(chart.back(points), rng), [0.01, 0.99])) < 1e-6


def test_the_sheets_have_the_jacobian_that_they_claim():
    model = Plan(core_of(cwcore.simulate("II", snr=7, seed=1).array)).model
    twins = Twins.find(model, 0, model.like.core)
    sheets = Sheets(twins, np.array([line.gain for line in twins.lines]))
    points = np.random.default_rng(0).random((400, 8))
    found, valid, claimed = sheets.unfolded(points)
    steps = np.stack([sheets.unfolded(points + x)[0] - found for x in 1e-9 * np.eye(8)], 1)
    volumes = np.linalg.slogdet((steps - np.rint(steps)) / 1e-9)[1]
    assert valid.sum() > 100
    assert np.quantile(np.abs(volumes - claimed)[valid], 0.9) < 0.01


@pytest.mark.needs("shared")
@pytest.mark.long
@pytest.mark.parametrize("seed", range(3))
def test_the_mode_beside_a_pulsar_with_a_line(seed):
    # A sixth of this band's posterior lies within a few degrees of J1705-1903.
    prior = cwcore.Prior(log10_fgw=tuple(np.log10([75e-9, 87e-9])))
    result = cwcore.search(reference.array("ng15"), prior=prior, seed=seed, dropout=False)
    assert np.mean(result.samples["log10_fgw"] < -7.1) == pytest.approx(0.17, abs=0.04)


def test_others_contradict_or_cannot_tell():
    even = with_line(cwcore.simulate("I", snr=0).array, 3, 18)
    result = cwcore.search(even, prior=mock.NARROW, error=0.2)
    assert result.log_bayes > 3
    assert result.verdict.endswith(
        "alone supports the candidate, and the other pulsars contradict it."
    )

    deaf = [mock.SMALL[0]] + [one | {"rms_ns": 20_000} for one in mock.SMALL[1:3]]
    result = cwcore.search(
        with_line(cwcore.simulate(deaf, snr=0).array, 0, 9), prior=mock.NARROW, error=0.2
    )
    assert result.verdict.startswith("Unconfirmed")
    assert result.confirmation == {"J0000+0000": pytest.approx(0, abs=0.7)}


def test_a_candidate_has_its_snr_and_says_if_it_was_not_vetted(found):
    assert found.snr == pytest.approx(11, abs=2.5)
    assert "not vetted" not in found.verdict
    assert "not vetted" in replace(found, dropout={}).verdict


@pytest.mark.parametrize("sampled", [False, True])
def test_a_limit_says_when_the_data_favour_a_source(injected, sampled):
    model = cwcore.NoiseModel(cwcore.PowerLaw((-17, -14), components=3) if sampled else None)
    array, fgw = cwcore.PulsarArray(injected.pulsars, model), np.array([10**-7.75, 5e-9])
    with pytest.warns(cwcore.CwcoreWarning, match="1.78e-08 Hz: It lies where the data favour"):
        limit = cwcore.upper_limit(array, fgw, error=0.06)
    for f, value, error in zip(fgw, limit.log_bayes, limit.log_bayes_error, strict=True):
        prior = cwcore.Prior(log10_fgw=np.log10(f))
        result = cwcore.search(array, prior=prior, dropout=False, error=0.07)
        assert value == pytest.approx(result.log_bayes, abs=4 * np.hypot(error, 0.07))
        assert error < 0.3
    assert len(cwcore.plots.limits(limit).axes[0].lines[-1].get_xdata()) == 1


@pytest.mark.needs("shared")
@pytest.mark.long
def test_the_flank_of_a_strong_line_counts():
    # J1705-1903's line at 74 nHz gives the lower part a narrow mode, with a fifth of the evidence.
    edges = np.log10([75e-9, 79e-9, 86.6e-9]).tolist()

    def log_bayes(low, high, seed=0):
        prior = cwcore.Prior(log10_fgw=(low, high))
        return cwcore.search(
            reference.array("ng15"), prior=prior, seed=seed, dropout=False
        ).log_bayes

    parts = np.exp([log_bayes(*edges[:2]), log_bayes(*edges[1:])])
    expected = np.log(np.average(parts, weights=np.diff(edges)))
    for seed in range(4):
        assert log_bayes(edges[0], edges[2], seed) == pytest.approx(expected, abs=0.08)

"""The chirping template against the direct waveform, and against the reference values."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import logsumexp

import cwcore
from cwcore.base.accuracy import ACCURACY
from cwcore.base.units import YEAR
from cwcore.cli import main
from cwcore.likelihood.array import core_of
from cwcore.likelihood.evaluator import Evaluator
from cwcore.signals import binary, inspiral
from cwcore.signals.waveforms import CHIRPING
from tests.support import mock, oracle

pytestmark = pytest.mark.filterwarnings("ignore::cwcore.CwcoreWarning")


def direct(part, source, kpc, phases):
    """ln Λ of one pulsar at these pulsar phases, from the inspiral written out."""
    plus, cross, lag = part.geometry(source)
    omega, c, turn = np.pi * 10 ** source["log10_fgw"], source["cos_inc"], 2 * source["psi"]
    rate = 256 / 5 * (10 ** source["log10_mc"] * oracle.SUN) ** (5 / 3) * omega ** (8 / 3)
    size = 2 * c * (plus * np.sin(turn) - cross * np.cos(turn))
    size = size - 1j * (1 + c * c) * (plus * np.cos(turn) + cross * np.sin(turn))
    size *= 10 ** source["log10_h"] / (2 * omega) * np.exp(1j * source["phase0"])

    def term(delay):
        start = 1 + rate * delay
        stretch = np.log1p(-rate / start * part.t)
        phase = -16 / 5 * omega / rate * start ** (5 / 8) * np.expm1(5 / 8 * stretch)
        return part.w @ (size * start ** (1 / 8) * np.exp(stretch / 8 + 1j * phase))

    signals = term(0)[None] - np.exp(1j * phases)[:, None] * term(kpc * oracle.KPC * lag)
    return signals.real @ part.r - np.square(signals.real).sum(axis=1) / 2


def fast_sources(array, count, seed):
    """With every drift up to the limit, and half of them close to the first pulsar."""
    sources = mock.sources(
        3 * count, seed, log10_fgw=(-8.3, -7), log10_mc=(8, 10.3), log10_h=(-15, -12)
    )
    rng = np.random.default_rng(seed)
    near = array.pulsars[0].pos + rng.normal(size=(3 * count, 3)) * 10 ** rng.uniform(
        -3, -0.5, (3 * count, 1)
    )
    sources["cos_gwtheta"][::2] = (near[:, 2] / np.linalg.norm(near, axis=1))[::2]
    sources["gwphi"][::2] = np.arctan2(near[:, 1], near[:, 0])[::2]
    end = max(pulsar.toas.max() for pulsar in array.pulsars) - array.tref
    rates = inspiral.merger_rate(sources["log10_fgw"], sources["log10_mc"])
    return {name: x[rates * end < 1 - 2 ** (-8 / 3)][:count] for name, x in sources.items()}


@pytest.fixture(scope="module", params=[0, -0.5, 0.31, 0.9])
def written_out(messy, request):
    """An array whose tref is shifted by so many spans, some sources, and their direct ln Λ."""
    shift = request.param
    array = cwcore.PulsarArray(messy.pulsars, mock.NOISE, tref=messy.tref + shift * messy.span)
    sources, rng = fast_sources(array, 150, int(100 * abs(shift))), np.random.default_rng(0)
    phases, kpc = rng.uniform(0, 7, (150, 3)), rng.uniform(0, 2, (150, 3))
    expected = [
        [direct(part, x, kpc[i, p], phases[i, [p]])[0] for i, x in enumerate(mock.each(sources))]
        for p, part in enumerate(oracle.Oracle(array, i) for i in range(3))
    ]
    return array, sources | {"pulsar_phase": phases, "pulsar_distance": kpc}, np.transpose(expected)


def test_against_the_direct_waveform(written_out, instructions):
    array, sources, expected = written_out
    assert binary.phase_drift(sources["log10_fgw"], sources["log10_mc"], array.span).max() > 12
    full = cwcore.Likelihood(array, "full", waveform="chirping").per_pulsar(sources)
    np.testing.assert_allclose(full, expected, rtol=1e-3, atol=1e-3)


def test_the_integral_over_distance(messy):
    sources = fast_sources(messy, 200, 7)
    found = cwcore.Likelihood(messy, waveform="chirping").per_pulsar(sources)
    core, z = core_of(messy).reaching(3e-7, 1), np.linspace(-9, 9, 3001)
    like = Evaluator(core, "drawn-distance", waveform="chirping")
    prior = np.array([[p.distance.kpc, p.distance.error] for p in messy.pulsars]).T
    kpc = prior[0] + prior[1] * z[:, None]
    log_prior = np.where(kpc > 0, -0.5 * z[:, None] ** 2, -np.inf)
    for row, values in zip(np.column_stack(list(sources.values())), found, strict=True):
        options = "given", "auto", 1e-6, 1, like.instructions, True, None
        each = core.kernel.evaluate(np.tile(row, (len(z), 1)), *options, np.abs(kpc), like.fits)
        expected = logsumexp(each + log_prior, axis=0) - logsumexp(log_prior, axis=0)
        resolved = np.abs(np.diff(each, axis=0)).max(axis=0) < 1  # by this even sum
        np.testing.assert_allclose(values[resolved], expected[resolved], rtol=3e-3, atol=3e-3)


def test_a_binary_that_doubles_is_outside(messy):
    heavy = mock.each(mock.sources(1, log10_fgw=-7, log10_mc=10.5))[0]
    assert cwcore.Likelihood(messy, waveform="chirping")(heavy) == -np.inf
    with pytest.raises(cwcore.InputError, match="Every binary in this prior merges"):
        cwcore.search(messy, prior=cwcore.Prior(log10_fgw=-7, log10_mc=10.5), waveform="chirping")
    with pytest.raises(cwcore.InputError, match="cannot chirp"):
        cwcore.Likelihood(messy, "nonevolving", waveform="chirping")


@pytest.mark.parametrize("noise", [mock.NOISE, replace(mock.NOISE, correlation="hellings-downs")])
def test_the_evidence_is_renormalised(messy, noise):
    prior = cwcore.Prior(log10_fgw=(-7.5, -7), log10_mc=(9.5, 11), log10_h=(-21, -20))
    array = cwcore.PulsarArray(messy.pulsars, noise)
    result = cwcore.search(array, prior=prior, waveform="chirping", dropout=False)
    draws = mock.sources(200_000, log10_fgw=(-7.5, -7), log10_mc=(9.5, 11))
    rates = inspiral.merger_rate(draws["log10_fgw"], draws["log10_mc"])
    assert result.excluded_share == pytest.approx(
        np.mean(rates * array.span / 2 > 0.8425), abs=0.004
    )
    assert result.excluded_share > 0.5
    assert result.log_bayes == pytest.approx(0, abs=0.06)  # such faint sources change nothing


def test_a_fast_binary_is_found_only_with_the_chirp(tmp_path):
    source = mock.SOURCE | {"log10_fgw": -7.15, "log10_mc": 9.85}
    made = cwcore.simulate(mock.SMALL, source, snr=20, seed=1)
    made.save(tmp_path / "data")
    flags = ["--range", "log10_fgw", "-7.2", "-7.1", "--range", "log10_mc", "9.5", "10"]
    flags += ["--range", "log10_h", "-14", "-12", "--error", "0.1", "--no-dropout"]
    for name in ("cos_gwtheta", "gwphi", "cos_inc", "psi"):
        flags += ["--fix", name, str(made.truth[name])]
    found = {}
    for name in ("monochromatic", "chirping"):
        main(
            [
                "search",
                str(tmp_path / "data"),
                "--out",
                str(tmp_path / name),
                "--waveform",
                name,
                *flags,
            ]
        )
        found[name] = cwcore.Result.load(tmp_path / name)
    assert found["chirping"].log_bayes > found["monochromatic"].log_bayes + 10
    low, _, high = found["chirping"].interval("log10_mc", 0.999)
    assert 9.6 < low < 9.85 < high < 9.95  # the data, not the prior, bound the mass
    assert any("--waveform chirping" in text for text in found["monochromatic"].warnings)


@pytest.mark.parametrize("waveform", ["monochromatic", "chirping"])
@pytest.mark.parametrize("snr", [0, 12])
def test_the_samplers_rough_rule_keeps_the_evidence(waveform, snr):
    """Heavy, fast binaries, whose pulsar terms may lie anywhere in the band."""
    source = mock.SOURCE | {"log10_fgw": -7.15, "log10_mc": 9.3}
    made = cwcore.simulate(mock.SMALL, source, snr)
    like = Evaluator(core_of(made.array), waveform=waveform).covering(-7, 9.6)
    rng, rows = np.random.default_rng(0), np.column_stack(list(mock.sources(3000).values()))
    rows[:, :3] = rng.uniform([-7.4, -14.5, 8.5], [-7, -13, 9.6], (len(rows), 3))
    if snr:
        true = np.array([made.truth[name] for name in CHIRPING.names])
        rows = true + rng.normal(0, [3e-4, *[0.03] * 7], rows.shape)
    exact, rough = (
        like.evaluate(rows, rng),
        like.evaluate(rows, rng, tolerance=ACCURACY.rough_distance),
    )
    weights = np.exp(exact - logsumexp(exact))
    assert 1 / np.square(weights).sum() > 30
    assert np.sqrt(weights @ np.square(rough - exact)) < 0.02
    assert logsumexp(rough) == pytest.approx(logsumexp(exact), abs=0.01)


def test_a_floor_spares_only_hopeless_sources():
    like = Evaluator(core_of(cwcore.simulate("I", snr=10).array), waveform="chirping")
    rng, rows = np.random.default_rng(0), np.column_stack(list(mock.sources(600).values()))
    like = like.covering(rows[:, 0].max(), rows[:, 2].max())
    exact, screened = like.evaluate(rows, rng), like.evaluate(rows, rng, floor=-40)
    assert (changed := exact != screened).sum() > 30
    assert max(exact[changed].max(), screened[changed].max()) < -40


@pytest.mark.parametrize("fgw", [1 / YEAR, 2 / YEAR, 1e-9])
def test_a_floor_never_favours_a_loud_chirp_whose_sinusoid_the_timing_model_absorbs(fgw):
    core, rng = core_of(cwcore.simulate("I", snr=0).array), np.random.default_rng(0)
    rows = np.column_stack(list(mock.sources(2000).values()))
    rows[:, 0] = np.log10(fgw) + rng.normal(0, 0.002, len(rows))
    rows[:, 1:3] = rng.uniform([-12, 9], [-11, 10], (len(rows), 2))
    like = Evaluator(core, waveform="chirping").covering(rows[:, 0].max(), 10)
    exact, screened = (like.evaluate(rows, rng, False, 0.03, floor=x) for x in (-np.inf, -40))
    assert (screened[exact != screened] < -40).all()

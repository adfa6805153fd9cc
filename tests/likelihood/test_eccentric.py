"""The compiled eccentric template against the waveform that Peters' equations give directly."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import logsumexp

import cwcore
from cwcore import InputError, Prior
from cwcore.base.accuracy import ACCURACY
from cwcore.likelihood import hopeless
from cwcore.likelihood.array import core_of
from cwcore.likelihood.evaluator import Evaluator
from cwcore.likelihood.several import SeveralEvaluator
from cwcore.signals import inspiral
from cwcore.signals.waveforms import CHIRPING, ECCENTRIC
from tests.support import mock, oracle
from tests.support.dense import Dense, hellings_downs

pytestmark = [
    pytest.mark.xdist_group("eccentric"),
    pytest.mark.filterwarnings("ignore::cwcore.CwcoreWarning"),
]
RANGES = {"log10_fgw": (-8.7, -7.5), "log10_h": (-15, -13.3), "log10_mc": (7.5, 9.7)}
SOURCE = mock.SOURCE | {"log10_mc": 8.8, "eccentricity": 0.45, "mean_anomaly": 1, "mass_ratio": 0.5}
FEW = [one | {"cadence_days": 60} for one in mock.SMALL[:2]]


def drawn(array, count, seed, waveform=ECCENTRIC):
    """Sources, each with its pulsars' own parameters."""
    rng, shape = np.random.default_rng(seed), (count, len(array))
    own = {name: rng.uniform(0, 7, shape) for name in ("pulsar_phase", "pulsar_anomaly")}
    own["pulsar_distance"] = rng.uniform(0, 2, shape)
    return mock.sources(count, seed, waveform, **RANGES) | own


def wave(part, source, kpc, angles):
    return part.w @ ECCENTRIC.fitted(source, part.t, part.pulsar.pos, kpc, angles)


def on_angles(part, source, kpc, anomalies=48, phases=64):
    """[anomaly, phase, time]: the whitened signal. The phase enters it as a sinusoid."""
    turns, found = 2 * np.pi * np.arange(phases) / phases, []
    for anomaly in 2 * np.pi * np.arange(anomalies) / anomalies:
        a, b, c = (wave(part, source, kpc, (x, anomaly)) for x in (0, np.pi / 2, np.pi))
        mean = (a + c) / 2
        found.append(mean + np.outer(np.cos(turns), a - mean) + np.outer(np.sin(turns), b - mean))
    return np.array(found)


def log_ratio(part, signals):
    return signals @ part.w @ part.pulsar.residuals - np.square(signals).sum(axis=-1) / 2


@pytest.fixture(scope="module", params=[0, -0.5, 0.9])
def written_out(messy, request):
    """An array whose tref is shifted by so many spans, some sources, and their direct ln Λ."""
    tref = messy.tref + request.param * messy.span
    array = cwcore.PulsarArray(messy.pulsars, mock.NOISE, 4e-8, tref)
    sources, expected = (
        drawn(array, 40, int(10 * abs(request.param))),
        {"full": [], "earth-term": []},
    )
    for p, part in enumerate(oracle.Oracle(array, i) for i in range(3)):
        for x in mock.each(sources):
            angles = x["pulsar_phase"][p], x["pulsar_anomaly"][p]
            for method, given in [("full", angles), ("earth-term", None)]:
                signal = wave(part, x, x["pulsar_distance"][p], given)
                expected[method].append(signal @ part.r - signal @ signal / 2)
    return array, sources, expected


def test_against_the_direct_waveform(written_out, instructions):
    array, sources, expected = written_out
    eccentricity = np.array(
        [
            mock.pulsar_eccentricity(x, pulsar.pos, x["pulsar_distance"][p])
            for p, pulsar in enumerate(array.pulsars)
            for x in mock.each(sources)
        ]
    )
    for method, values in expected.items():
        found = cwcore.Likelihood(array, method, waveform="eccentric").per_pulsar(sources)
        miss = np.abs(found.T.ravel() - values) / (1 + np.abs(values))
        # Beyond an eccentricity of 0.9, a pulsar term lacks its highest harmonics.
        smoothed = (eccentricity > 0.9) & (method == "full")
        assert np.all(miss < np.where(smoothed, 0.05, 0.01)), method


@pytest.mark.parametrize("method", ["marginal", "fixed-distance", "earth-term", "full"])
@pytest.mark.parametrize("eccentricity", [0, 1e-6])
def test_a_circular_orbit_is_the_chirp(messy, method, eccentricity, instructions):
    sources = drawn(messy, 300, 3) | {"eccentricity": eccentricity}
    ours, theirs = (
        cwcore.Likelihood(messy, method, waveform=x).per_pulsar(sources)
        for x in ("eccentric", "chirping")
    )
    np.testing.assert_allclose(ours, theirs, 1e-3, 1e-3)


def test_the_written_waveform_of_a_circular_orbit_is_the_chirp(messy):
    pulsar = messy.pulsars[0]
    for source in mock.each(mock.sources(5, 1, ECCENTRIC, eccentricity=0, **RANGES)):
        ours, theirs = (
            x.fitted(source, pulsar.toas - messy.tref, pulsar.pos, 1.3, angles)
            for x, angles in [(ECCENTRIC, (0.7, 2.0)), (CHIRPING, 0.7)]
        )
        assert np.abs(ours - theirs).max() < 1e-6 * np.abs(theirs).max()


@pytest.fixture(scope="module")
def summed():
    """A simulation, and for each pulsar its signals and their ln Λ on a grid of both angles."""
    made = cwcore.simulate(FEW, SOURCE, 7, seed=2, fmax=3e-8)
    parts = Dense(made.array).parts
    signals = [on_angles(part, made.truth, 1.0) for part in parts]
    return made, parts, signals, [log_ratio(*x) for x in zip(parts, signals, strict=True)]


def test_both_angles_are_integrated_out(summed, instructions):
    made, _, _, values = summed
    like = cwcore.Likelihood(made.array, "fixed-distance", waveform="eccentric")
    expected = [logsumexp(x) - np.log(x.size) for x in values]
    assert like.per_pulsar(made.truth) == pytest.approx(expected, abs=1e-2)


def test_the_integral_over_distance(messy):
    sources, z = drawn(messy, 25, 4), np.linspace(-6, 6, 601)
    found = cwcore.Likelihood(messy, waveform="eccentric").per_pulsar(sources)
    like = cwcore.Likelihood(messy, waveform="eccentric")._evaluator.reaching(6e-7)
    prior = np.array([[p.distance.kpc, p.distance.error] for p in messy.pulsars]).T
    kpc = prior[0] + prior[1] * z[:, None]
    log_prior, checked = np.where(kpc > 0, -0.5 * z[:, None] ** 2, -np.inf), 0
    for row, values in zip(np.column_stack([sources[x] for x in like.names]), found, strict=True):
        each = like.evaluate(np.tile(row, (len(z), 1)), None, True, pulsar_distance=np.abs(kpc))
        expected = logsumexp(each + log_prior, axis=0) - logsumexp(log_prior, axis=0)
        resolved = np.abs(np.diff(each, axis=0)).max(axis=0) < 1  # by this even sum
        np.testing.assert_allclose(values[resolved], expected[resolved], 1e-2, 1e-2)
        checked += resolved.sum()
    assert checked > 50


def in_noise(columns, corner, method="marginal"):
    """A likelihood of noise alone that covers this corner of the prior, and the sources' rows."""
    like = Evaluator(core_of(cwcore.simulate(mock.SMALL).array), method, waveform="eccentric")
    return like.covering(*corner), np.column_stack(list(columns.values()))


@pytest.mark.parametrize("tolerance", [ACCURACY.rough_distance, ACCURACY.exploring_orbit])
def test_a_rough_tolerance_never_favours_a_pulsar_term_of_many_faint_lines(tolerance):
    """A slow orbit has many lines in a frequency bin, and their overlaps add up."""
    ranges = {"log10_fgw": (-8.3, -7.9), "log10_h": (-14.3, -13.7), "log10_mc": (9.3, 10)}
    columns = mock.sources(30, 1, ECCENTRIC, eccentricity=(0.6, 0.8), **ranges)
    like, rows = in_noise(columns, (-7.9, 10, 0.8))
    exact, rough = like.evaluate(rows, None, True), like.evaluate(rows, None, True, tolerance)
    assert np.all(rough - exact < 2 * tolerance * (1 + np.abs(exact)))


def test_the_few_distances_of_a_rough_tolerance_are_unbiased():
    heavy = SOURCE | {"log10_fgw": -7.6, "log10_mc": 9.2}
    made = cwcore.simulate(mock.SMALL[:3], heavy, 6, fmax=3e-8, draw_distances=True)
    like = Evaluator(core_of(made.array), waveform="eccentric").covering(-7.5, 9.3, 0.5)
    rows = np.tile([made.truth[name] for name in ECCENTRIC.names], (300, 1))
    rows += 1e-12 * np.random.default_rng(0).random(rows.shape)  # their last bits place the draws
    rough = like.evaluate(rows, None, True, ACCURACY.rough_distance)
    ratios = np.exp(rough - like.evaluate(rows[:1], None, True))
    assert 0.01 < ratios.std(axis=0).max() < 0.5
    assert ratios.mean(axis=0) == pytest.approx(1, abs=ACCURACY.rough_distance)
    alone = like.evaluate(rows[7:8], None, True, ACCURACY.rough_distance)
    np.testing.assert_array_equal(alone, rough[7:8])


@pytest.mark.parametrize("tolerance", [ACCURACY.exploring_orbit, hopeless.COARSE])
def test_a_coarse_tolerance_finds_where_a_loud_pulsar_term_cancels_the_earth_term(tolerance):
    """A light binary's two terms have the same lines, and cancel within a narrow notch."""
    ranges = {"log10_fgw": (-8.5, -7.8), "log10_h": (-13.6, -12.6), "log10_mc": (7, 7.3)}
    columns = mock.sources(100, 3, ECCENTRIC, eccentricity=(0.1, 0.4), **ranges)
    like, rows = in_noise(columns, (-7.8, 7.3, 0.4), "fixed-distance")
    exact, coarse = like.evaluate(rows, None, True), like.evaluate(rows, None, True, tolerance)
    assert np.median(exact) > -10  # without the notch, it would be hundreds below
    assert np.all(exact - coarse < 2 * tolerance * (1 + np.abs(exact)))


@pytest.mark.parametrize("tolerance", [ACCURACY.distance, ACCURACY.rough_distance])
def test_a_poor_parallax_adds_nothing_from_its_far_tail(tolerance):
    """The pulsar term is there so slow that the timing model absorbs it, however large it is."""
    noise = cwcore.simulate(mock.SMALL[:3]).pulsars
    pulsars = [replace(x, distance=cwcore.Distance(0.5, 0.25, "parallax")) for x in noise]
    ranges = {"log10_fgw": (-7.5, -7.3), "log10_h": (-14.3, -13.3), "log10_mc": (9.4, 9.7)}
    columns = mock.sources(12, 4, ECCENTRIC, eccentricity=(0.01, 0.2), **ranges)
    like = Evaluator(core_of(cwcore.PulsarArray(pulsars, fmax=5.1e-8)), waveform="eccentric")
    like, rows = like.covering(-7.3, 9.7, 0.2), np.column_stack(list(columns.values()))
    assert like.evaluate(rows, None, True, tolerance).max() < 8  # as noise gives once in e^8
    far = np.geomspace(1e7, 1e14, 36).reshape(12, 3)
    earth = like.changed(method="earth-term").evaluate(rows, None, True)
    both = like.evaluate(rows, None, True, pulsar_distance=far)
    assert both[earth > -1e6] == pytest.approx(earth[earth > -1e6], abs=0.02, rel=0.01)


@pytest.mark.parametrize("tolerance", [ACCURACY.rough_distance, ACCURACY.exploring_orbit])
def test_two_loud_terms_that_cancel_are_never_favoured(tolerance):
    ranges = {"log10_fgw": (-8.3, -7.9), "log10_h": (-12, -11), "log10_mc": (7, 7.5)}
    columns = mock.sources(15, 5, ECCENTRIC, eccentricity=(0.7, 0.9), **ranges)
    like, rows = in_noise(columns, (-7.9, 7.5, 0.9))
    assert like.evaluate(rows, None, True, tolerance).max() < 3


def test_a_floor_spares_only_hopeless_sources():
    made = cwcore.simulate(mock.SMALL, SOURCE, 8, fmax=3e-8)
    ranges = RANGES | {"log10_h": (-14.5, -12.5), "log10_mc": (7, 9), "eccentricity": (0, 0.5)}
    rows = np.column_stack(list(mock.sources(400, 2, ECCENTRIC, **ranges).values()))
    rows[0] = [made.truth[name] for name in ECCENTRIC.names]
    like = Evaluator(core_of(made.array), waveform="eccentric").covering(-7.5, 9, 0.5)
    exact, screened = (like.evaluate(rows, None, False, 0.03, floor=x) for x in (-np.inf, -40))
    assert (changed := np.abs(exact - screened) > 1e-6).sum() > 10
    assert max(exact[changed].max(), screened[changed].max()) < -40


def test_the_draws_follow_the_posterior_of_both_angles(summed):
    made, _, _, values = summed
    like = SeveralEvaluator(core_of(made.array), "fixed-distance", waveform="eccentric")
    row = np.array([[made.truth[x] for x in ECCENTRIC.names]])
    like, rng = like.reaching(3e-7), np.random.default_rng(0)
    angles = like.draw_terms(np.repeat(row, 5000, axis=0), 4, rng)[2][..., 0, :]
    for i, grid in enumerate(values):
        anomaly, phase = np.ix_(*(2 * np.pi * np.arange(n) / n for n in grid.shape))
        for a, b in [(1, 0), (0, 1), (1, 1), (1, -1)]:
            expected = np.sum(np.exp(grid - logsumexp(grid) + 1j * (a * phase + b * anomaly)))
            assert np.exp(1j * angles[:, i] @ [a, b]).mean() == pytest.approx(expected, abs=0.04)


def test_two_sources_are_integrated_together(summed):
    made, parts, signals, _ = summed
    other = made.truth | {"log10_fgw": -7.72, "gwphi": 1.0, "eccentricity": 0.2, "log10_h": -14.5}
    like = SeveralEvaluator(core_of(made.array), "fixed-distance", waveform="eccentric")
    row = np.array([[x[name] for x in (made.truth, other) for name in ECCENTRIC.names]])
    each = like.reaching(3e-7).evaluate(
        np.repeat(row, 3000, axis=0), np.random.default_rng(0), True
    )
    for part, first, found in zip(parts, signals, each.T, strict=True):
        first, second = (
            x.reshape(-1, x.shape[2]) for x in (first, on_angles(part, other, 1, 16, 24))
        )
        grid = log_ratio(part, first)[:, None] + log_ratio(part, second) - first @ second.T
        ratios = np.exp(found - logsumexp(grid)) * grid.size
        assert abs(ratios.mean() - 1) < 0.01 + 4 * ratios.std() / np.sqrt(len(ratios)) < 0.1


def test_the_full_likelihood_with_correlations():
    made = cwcore.simulate(mock.SMALL[:4], SOURCE, 9, seed=1)
    noise = cwcore.NoiseModel(cwcore.PowerLaw(-14.3, 13 / 3, 5), correlation="hellings-downs")
    array, dense = cwcore.PulsarArray(made.pulsars, noise, 4e-8), Dense(made.array)
    red = 10 ** (2 * -14.3) * dense.red(13 / 3, 5, hellings_downs(made.pulsars))
    like = cwcore.Likelihood(array, "full", waveform="eccentric")
    for x in mock.each(drawn(array, 6, 5)):
        own = zip(
            dense.parts, x["pulsar_distance"], x["pulsar_phase"], x["pulsar_anomaly"], strict=True
        )
        signal = np.concatenate([wave(part, x, kpc, angles) for part, kpc, *angles in own])
        expected = dense.log_like(red, signal) - dense.log_like(red, 0 * signal)
        assert like(x) == pytest.approx(expected, rel=1e-2, abs=1e-2)


def test_the_prior_leaves_out_the_binaries_whose_frequency_doubles(messy):
    """Peters' equations are summed here by small steps of ln f."""
    ranges = {"log10_fgw": (-7.8, -7.5), "log10_mc": (9.5, 11), "eccentricity": (0, 0.6)}
    sources, steps = mock.sources(20_000, 0, ECCENTRIC, **ranges), 300
    e, time = sources["eccentricity"], 0
    for gain in 2 ** ((np.arange(steps) + 0.5) / steps):
        omega, mass = (
            gain * np.pi * 10 ** sources["log10_fgw"],
            oracle.SUN * 10 ** sources["log10_mc"],
        )
        rise = 96 / 5 * (1 + 73 / 24 * e**2 + 37 / 96 * e**4) / (1 - e * e) ** 3.5
        time = time + np.log(2) / steps / (rise * mass ** (5 / 3) * omega ** (8 / 3))
        e = (
            e
            - np.log(2) / steps / rise * 304 / 15 * e * (1 + 121 / 304 * e**2) / (1 - e * e) ** 2.5
        )
    rows, share = np.column_stack(list(sources.values())), time / (messy.span / 2)
    clear = np.abs(share - 1) > 0.01
    assert (inspiral.outside(rows, messy.span / 2) == (share < 1))[clear].all()
    values = cwcore.Likelihood(messy, "earth-term", waveform="eccentric")(rows[clear][:300])
    assert (np.isinf(values) == (share < 1)[clear][:300]).all()
    prior = Prior(log10_h=(-21, -20), **ranges)
    result = cwcore.search(messy, prior=prior, waveform="eccentric", dropout=False, error=0.05)
    assert result.excluded_share == pytest.approx(np.mean(share < 1), abs=0.015)
    assert result.excluded_share > 0.2
    assert result.log_bayes == pytest.approx(0, abs=0.1)  # such faint sources change nothing


def test_what_is_refused(messy):
    for method in ("nonevolving", "pml", "drawn-distance", "full-nonevolving"):
        with pytest.raises(InputError, match=f"method {method} has no form.*marginal"):
            cwcore.Likelihood(messy, method, waveform="eccentric")
    with pytest.raises(InputError, match=r"Every binary in this prior merges.*eccentricity"):
        cwcore.search(messy, prior=Prior(log10_fgw=-7.3, log10_mc=11), waveform="eccentric")
    with pytest.raises(InputError, match="eccentricity"):
        Prior(eccentricity=(0, 0.95))
    many = cwcore.simulate(80, fmax=1e-7).array
    with pytest.raises(InputError, match=r"GiB.*Lower the highest eccentricity"):
        cwcore.search(many, prior=Prior(eccentricity=(0, 0.9)), waveform="eccentric")


def test_a_circular_waveform_says_that_it_ignores_the_orbit(injected):
    prior = replace(mock.NARROW, eccentricity=0.3)
    with pytest.warns(
        cwcore.CwcoreWarning, match=r"eccentricity is not used.*--waveform eccentric"
    ):
        cwcore.upper_limit(injected.array, 4e-8, prior=prior, error=0.1)

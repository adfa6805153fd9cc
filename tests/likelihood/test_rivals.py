"""Each rival's likelihood, against dense sums over the TOAs."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import logsumexp

import cwcore
from cwcore.likelihood import rivals
from cwcore.likelihood.array import core_of
from cwcore.likelihood.correlated import correlated_at
from cwcore.likelihood.evaluator import Evaluator
from cwcore.likelihood.low_rank import exact_loadings
from cwcore.likelihood.sinusoids import common_fits
from cwcore.signals import sky
from tests.support import mock, oracle

FGW = 2e-8
ROW = np.array([[np.log10(FGW), -13.6, 8.9, 0.3, 4.0, 0.4, 0.5, 1.0]])
SIZE = 10 ** ROW[0, 1] / (2 * np.pi * FGW)


def mean_of(like, count):
    """ln of each pulsar's mean Λ over many of the likelihood's own random estimates."""
    values = like.evaluate(ROW.repeat(count, 0), np.random.default_rng(0), each=True)
    return logsumexp(values, axis=0) - np.log(count)


def sinusoids(array, i, z):
    """ln Λ of Re(z) cos + Im(z) sin in one pulsar."""
    part = oracle.Oracle(array, i)
    angle = 2 * np.pi * FGW * (array.pulsars[i].toas - core_of(array).grid.origin)
    waves = np.array([np.cos(angle), np.sin(angle)]) @ part.w.T
    pairs = np.stack([np.real(z), np.imag(z)], axis=-1)
    return pairs @ (waves @ part.r) - np.einsum("...a,ab,...b", pairs, waves @ waves.T, pairs) / 2


def test_free_sinusoids(messy):
    sizes = np.geomspace(10 ** (-15 - ROW[0, 1]), 1, 1500)[:, None] * SIZE
    z, share = sizes * np.exp(2j * np.pi * np.arange(64) / 64), 4 ** ((0.4 - 1) / 2)
    each = [np.mean(np.exp(sinusoids(messy, i, z))) for i in range(3)]
    found = mean_of(rivals.FreeSinusoids(Evaluator(core_of(messy)), -15), 2000)
    np.testing.assert_allclose(found, np.log(1 - share + share * np.array(each)), atol=0.01)


def test_a_clock_and_an_ephemeris_error(messy):
    like, z = Evaluator(core_of(messy)), SIZE * np.exp(1j)
    expected = [sinusoids(messy, i, z) for i in range(3)]
    np.testing.assert_allclose(mean_of(rivals.Clock(like), 1), expected, atol=1e-3)
    # The barycentre's displacement is a vector, whose two axes lie in the plane of the ellipse.
    axes = np.eye(3)
    unit = core_of(messy).with_pulsar_fields(pos=list(axes))
    vector = rivals.Ephemeris(Evaluator(unit)).amplitudes(ROW, None, None)[0][0, :, 0] / z
    assert (np.linalg.norm(vector.real), np.linalg.norm(vector.imag)) == pytest.approx((1, 0.4))
    assert abs(vector @ sky.direction(0.3, 4.0)) + abs(vector.real @ vector.imag) < 1e-12
    expected = [sinusoids(messy, i, z * vector @ x.pos) for i, x in enumerate(messy.pulsars)]
    np.testing.assert_allclose(mean_of(rivals.Ephemeris(like), 1), expected, atol=1e-3)


def test_the_best_fits_recover_their_own_snr():
    noisy = cwcore.simulate(mock.SMALL, snr=0).array
    silent = noisy.with_residuals([0 * x.residuals for x in noisy.pulsars])
    dipole = core_of(silent).positions @ [0.6, 0, 0.8]
    fits = [
        np.ravel(common_fits(core_of(mock.with_sinusoid(silent, x, 10, 5e-8)), np.array([5e-8])))
        for x in (np.ones(6), dipole)
    ]
    assert np.diag(fits) == pytest.approx(50, rel=0.05)  # the timing model takes a little
    assert max(fits[0][1], fits[1][0]) < 10


def test_a_scramble_is_the_mean_over_a_pulsars_positions(injected):
    core, rng = core_of(injected.array).keeping([0, 1]), np.random.default_rng(1)
    row = np.array([[injected.truth[name] for name in Evaluator(core).names]])
    places = sky.direction(*sky.even_points(3000))
    expected = []
    for i in range(2):
        many = core.with_caches([i] * 3000, [core.caches[i]] * 3000, core.grid)
        copies = [replace(core.pulsars[i], pos=x) for x in places]
        moved = many.with_pulsar_fields(pos=[x.pos for x in copies])
        expected.append(logsumexp(Evaluator(moved).evaluate(row, rng, each=True)) - np.log(3000))
    like = rivals.Scrambled(Evaluator(core), float(rivals.amplitude(row)[0]), FGW)
    found = logsumexp(like.evaluate(row.repeat(400, 0), rng, each=True), axis=0) - np.log(400)
    np.testing.assert_allclose(found, expected, atol=0.03)


def test_one_pulsar_leaves_the_others_empty(messy):
    like = Evaluator(core_of(messy))
    expected = like.evaluate(ROW, None, each=True)[0] * [0, 1, 0]
    np.testing.assert_allclose(mean_of(rivals.OnePulsar(like, messy.names[1]), 1), expected)


@pytest.fixture(scope="module")
def correlated():
    noise = cwcore.NoiseModel(cwcore.PowerLaw(-13.6, components=6), correlation="hellings-downs")
    return cwcore.simulate(mock.SMALL[:3], snr=0, noise=noise).array


def with_correlations(like, row, count):
    """ln of the mean of the engine's estimates of Λ under correlated noise."""
    array = correlated_at(like, np.empty(0), exact_loadings(like.core.correlations))
    terms = array.draw_terms(row.repeat(count, 0), np.random.default_rng(0))
    return logsumexp(terms.log_ratios(array.coupling)) - np.log(count)


def test_a_clock_error_in_correlated_noise(correlated):
    core, span = core_of(correlated), correlated.span
    plain = [cwcore.PulsarArray([x]) for x in correlated.pulsars]
    parts, toas = [oracle.Oracle(x, 0) for x in plain], [x.toas for x in correlated.pulsars]
    f = np.arange(1, 7) / span
    power = (
        10 ** (2 * -13.6) / (12 * np.pi**2) * oracle.YEAR**3 * (f * oracle.YEAR) ** (-13 / 3) / span
    )
    bases = [
        part.w
        @ np.hstack([wave(2 * np.pi * f * t[:, None]) * power**0.5 for wave in (np.sin, np.cos)])
        for part, t in zip(parts, toas, strict=True)
    ]
    covariance = np.block(
        [[core.correlations[p, q] * bases[p] @ bases[q].T for q in range(3)] for p in range(3)]
    )
    covariance += np.eye(len(covariance))
    wave = np.concatenate(
        [
            part.w @ (SIZE * np.cos(2 * np.pi * FGW * (t - core.grid.origin) - 1))
            for part, t in zip(parts, toas, strict=True)
        ]
    )
    expected = (np.concatenate([x.r for x in parts]) - wave / 2) @ np.linalg.solve(covariance, wave)
    found = with_correlations(rivals.Clock(Evaluator(core)), ROW, 1)
    assert found == pytest.approx(expected, abs=2e-3)


def test_a_scramble_in_correlated_noise(correlated):
    """Scrambling moves the signal alone, and the background keeps the true positions."""
    core, rng, count = core_of(correlated), np.random.default_rng(2), 40_000
    row = ROW + 0.1 * np.eye(8)[1]
    like = Evaluator(core, "fixed-distance")
    array = correlated_at(like, np.empty(0), exact_loadings(core.correlations))
    signals, plain = np.empty((count, 3, 12)), np.zeros(count)
    for i in range(3):  # each pulsar sees the binary from its own direction, at any azimuth
        rows = row.repeat(count, 0)
        rows[:, [3, 4, 6]] = rng.uniform([-1, 0, 0], [1, 2 * np.pi, np.pi], (count, 3))
        own = {
            "pulsar_phase": rng.uniform(0, 2 * np.pi, (count, 3)),
            "pulsar_distance": np.ones((count, 3)),
        }
        full = array.like.changed(method="full")
        plain += full.evaluate(rows, rng, True, **own)[:, i]
        signals[:, i] = full.core.kernel.project(
            rows,
            "given",
            array.functions,
            full.instructions,
            own["pulsar_distance"],
            own["pulsar_phase"],
        )[0][:, i, 0]
    gains = array.coupling.gain(array.coupling.residuals - signals) - array.coupling.noise_gain
    expected = logsumexp(plain + gains) - np.log(count)
    scrambled = rivals.Scrambled(like, float(rivals.amplitude(row)[0]), FGW)
    assert abs(expected - logsumexp(plain) + np.log(count)) > 0.08  # the correlations matter here
    assert with_correlations(scrambled, row, 600) == pytest.approx(expected, abs=0.03)

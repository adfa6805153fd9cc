import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.special import logsumexp
from scipy.stats import multivariate_normal, norm

import cwcore
from cwcore import InputError, Likelihood, NoiseModel, PowerLaw, PulsarArray
from cwcore._ext import kernels
from cwcore.config import settings
from cwcore.likelihood import low_rank
from cwcore.likelihood.array import core_of
from cwcore.likelihood.correlated import correlated_at
from cwcore.likelihood.correlation import Coupling
from cwcore.likelihood.evaluator import Evaluator
from cwcore.noise.correlations import correlation_matrix
from cwcore.signals import sky
from tests.support import dense, mock, reference

LAW = PowerLaw(-13.8, 4, 5)
ARRAY = [one | {"cadence_days": 90, "span_years": 8 - i / 2} for i, one in enumerate(mock.SMALL)]
ARRAY[1] |= {"ra": 0.001, "dec": 50}  # almost at the first one's position


def correlations(kind, pulsars):
    cosines = np.array([[a.pos @ b.pos for a in pulsars] for b in pulsars])
    return {"monopole": cosines**0, "dipole": cosines}.get(kind, dense.hellings_downs(pulsars))


@pytest.fixture(scope="module", params=["hellings-downs", "monopole", "dipole"])
def case(request):
    array = cwcore.simulate(ARRAY, noise=NoiseModel(LAW, correlation=request.param)).array
    direct = dense.Dense(array)
    matrix = correlations(request.param, array.pulsars)
    return array, direct, 100**LAW.log10_amplitude * direct.red(LAW.gamma, 5, matrix)


def test_full_against_a_dense_matrix(case, instructions):
    (array, direct, red), rng = case, np.random.default_rng(0)
    source = mock.sources(30, log10_h=(-14.5, -13), log10_fgw=(-8.7, -7))
    phases, kpc = rng.uniform(0, 7, (30, 6)), rng.uniform(0.2, 2, (30, 6))
    own, quiet = {"pulsar_phase": phases, "pulsar_distance": kpc}, direct.log_like(red, 0)
    for method, distance in [("full", kpc), ("full-nonevolving", 0 * kpc)]:
        expected = direct.log_like(red, direct.signals(source, phases, distance)) - quiet
        np.testing.assert_allclose(Likelihood(array, method)(source | own), expected, 1e-4, 1e-4)
    plain = direct.log_like(100**LAW.log10_amplitude * direct.red(LAW.gamma, 5, np.eye(6)), 0)
    assert cwcore.fit_noise(array).log_bayes_correlation == pytest.approx(quiet - plain, abs=1e-4)


def test_f_statistics_against_a_dense_matrix(case):
    (array, direct, red), fgw = case, np.array([6e-9, 3e-8])
    inverse, own = np.linalg.inv(np.eye(len(red)) + red), direct.owner == np.arange(6)[:, None]
    antenna = sky.antenna(np.array([pulsar.pos for pulsar in array.pulsars]), 0.3, 2.0)

    def statistic(f, patterns):
        waves = [patterns * wave(2 * np.pi * f * direct.toas) for wave in (np.cos, np.sin)]
        rows = np.vstack(waves) @ direct.w.T
        data = rows @ inverse @ direct.r
        return data @ np.linalg.solve(rows @ inverse @ rows.T, data) / 2

    np.testing.assert_allclose(cwcore.fp(array, fgw), [statistic(f, own) for f in fgw], 1e-4)
    expected = [statistic(f, antenna @ own) for f in fgw]
    np.testing.assert_allclose(cwcore.fe(array, fgw, 0.3, 2.0), expected, 1e-4)
    np.testing.assert_allclose(cwcore.scan(array, fgw, sky_pixels=12)["fp"], cwcore.fp(array, fgw))


def test_simulations_have_the_correlations(case):
    array, direct, red = case
    drawn = [cwcore.simulate(array, seed=seed).pulsars for seed in range(60)]
    rows = (
        np.array([np.concatenate([p.residuals for p in pulsars]) for pulsars in drawn]) @ direct.w.T
    )
    values, axes = np.linalg.eigh(red)
    white = (rows @ axes / np.sqrt(1 + np.maximum(values, 0)))[:, -60:]  # where the process lives
    assert white.var() == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("faint", [False, True])
def test_the_integral_over_coupled_pulsar_terms_is_unbiased(case, faint):
    """Against plain Monte Carlo with the exact likelihood, which needs a faint source."""
    array, rng, count = case[0], np.random.default_rng(0), 60_000
    source = mock.SOURCE | {"log10_h": -14.5, "log10_fgw": -8, "psi": 1, "phase0": 2}
    own = {"pulsar_phase": rng.uniform(0, 2 * np.pi, (count, 6))}
    direct = Likelihood(array, "full")(
        source | own | {"pulsar_distance": rng.normal(1, 0.1, (count, 6))}
    )
    like, loadings = Evaluator(core_of(array)), low_rank.exact_loadings(core_of(array).correlations)
    correlated = correlated_at(like, np.empty(0), loadings)
    rows = np.tile([source[name] for name in like.names], (30_000 if faint else 3000, 1))
    terms = correlated.draw_terms(rows, rng, faint)
    ours = logsumexp(terms.log_ratios(correlated.coupling), axis=1)
    means = [logsumexp(x) - np.log(len(x)) for x in (ours, direct)]
    error = np.hypot(
        *(
            np.exp(x - mean).std() / len(x) ** 0.5
            for x, mean in zip((ours, direct), means, strict=True)
        )
    )
    assert abs(means[0] - means[1]) < 4 * error < 0.2
    assert abs(means[1] - like.evaluate(rows[:1], rng)[0]) > 4 * error  # the correlations matter


def random_array(rng, count, width):
    """Hellings-Downs correlations, and each pulsar's whitened common basis, of uneven sizes."""
    positions = sky.direction(rng.uniform(-1, 1, count), rng.uniform(0, 2 * np.pi, count))
    bases = (
        rng.standard_normal((count, 2 * width, width)) * np.geomspace(2, 0.03, count)[:, None, None]
    )
    return correlation_matrix("hellings-downs", positions), bases


def dense_log_like(matrix, bases, residuals):
    basis = block_diag(*bases)
    covariance = np.eye(len(basis)) + basis @ np.kron(matrix, np.eye(bases.shape[2])) @ basis.T
    return multivariate_normal.logpdf(residuals.ravel(), cov=covariance)


@pytest.mark.parametrize("rank", [1, 3, 7])
def test_a_coupling_of_any_rank_against_dense_matrices(rank):
    rng = np.random.default_rng(rank)
    matrix, bases = random_array(rng, 8, 4)
    residuals, inner = 2 * rng.standard_normal((8, 8)), bases.swapaxes(1, 2) @ bases
    loadings = low_rank.of_rank(matrix, low_rank.pair_weights(inner), rank).loadings
    np.fill_diagonal(matrix := loadings @ loadings.T, 1)
    coupling = Coupling(loadings, inner, np.einsum("pti,pt->pi", bases, residuals))

    def gain(kept):
        parts = bases[kept], residuals[kept]
        return dense_log_like(matrix[kept][:, kept], *parts) - dense_log_like(
            np.eye(len(parts[0])), *parts
        )

    whole, x = gain(slice(None)), coupling.residuals
    assert coupling.noise_gain == pytest.approx(whole, abs=1e-9)
    expected = [gain(np.arange(8) != p) - whole for p in range(8)]
    np.testing.assert_allclose(coupling.losses(x[None])[0], expected, atol=1e-9)
    dense_matrix = coupling.dense()
    assert coupling.constant + x.ravel() @ dense_matrix @ x.ravel() / 2 == pytest.approx(whole)
    np.testing.assert_allclose(
        coupling.apply(x[None]).ravel(), dense_matrix @ x.ravel(), atol=1e-10
    )
    blocks = np.einsum("pipj->pij", dense_matrix.reshape(8, 4, 8, 4))
    np.testing.assert_allclose(coupling.diagonal, blocks, atol=1e-10)

    # The first pulsar's common process, given the data of the others.
    others, prior = block_diag(*bases[1:]), np.kron(matrix, np.eye(4))
    cross = prior[:4, 4:] @ others.T
    filters = cross @ np.linalg.inv(np.eye(len(others)) + others @ prior[4:, 4:] @ others.T)
    precisions, shifts = coupling.cavities(np.array([0]))
    np.testing.assert_allclose(
        np.linalg.inv(precisions[0]), np.eye(4) - filters @ cross.T, atol=1e-9
    )
    np.testing.assert_allclose(
        shifts[0], precisions[0] @ filters @ residuals[1:].ravel(), atol=1e-9
    )


@pytest.mark.parametrize(("kind", "single"), [("hellings-downs", True), ("dipole", False)])
def test_a_rough_coupling_of_a_large_array_is_accurate(kind, single):
    rng = np.random.default_rng(0)
    matrix = correlation_matrix(kind, sky.direction(*sky.even_points(120)))
    bases = 30 * random_array(rng, 120, 28)[1]  # every pulsar measures the whole background
    common = low_rank.exact_loadings(matrix)
    common = common @ rng.standard_normal((common.shape[1], 28))
    residuals = np.einsum("pti,pi->pt", bases, common) + rng.standard_normal((120, 56))
    inner, data = bases.swapaxes(1, 2) @ bases, np.einsum("pti,pt->pi", bases, residuals)
    weights = low_rank.pair_weights(inner)
    loadings, pilot = (low_rank.of_rank(matrix, weights, k).loadings for k in (50, 12))
    exact, rough = Coupling(loadings, inner, data), Coupling(loadings, inner, data, True, pilot)
    assert abs(rough.noise_gain - exact.noise_gain) < 1e-3
    assert (rough.noise_gain != exact.noise_gain) == single
    x = exact.residuals[None]
    np.testing.assert_allclose(rough.losses(x), exact.losses(x), atol=1e-3)
    assert (rough.guide().loadings is pilot, exact.guide() is exact) == (True, True)


@pytest.mark.parametrize("tolerance", [0.5, 0.1])
def test_a_rank_leaves_the_error_that_it_states(tolerance):
    rng = np.random.default_rng(0)
    matrix, bases = random_array(rng, 50, 4)
    inner, exact, misses = bases.swapaxes(1, 2) @ bases, low_rank.exact_loadings(matrix), []
    found = low_rank.within(matrix, low_rank.pair_weights(inner), tolerance)
    for _ in range(200):
        common = np.linalg.cholesky(matrix) @ rng.standard_normal((50, 4))
        residuals = np.einsum("pti,pi->pt", bases, common) + rng.standard_normal((50, 8))
        data = np.einsum("pti,pt->pi", bases, residuals)
        misses.append(
            np.subtract(*(Coupling(x, inner, data).noise_gain for x in (found.loadings, exact)))
        )
    assert found.loadings.shape[1] < 35
    assert tolerance / 2 < found.error <= tolerance
    assert np.sqrt(np.mean(np.square(misses))) < 1.5 * found.error


@pytest.mark.parametrize(("kind", "rank"), [("monopole", 1), ("dipole", 3), ("hellings-downs", 19)])
def test_the_exact_rank(kind, rank):
    matrix = correlation_matrix(kind, sky.direction(*sky.even_points(20)))
    loadings = low_rank.exact_loadings(matrix)
    assert loadings.shape == (20, rank)
    np.testing.assert_allclose(np.triu(loadings @ loadings.T - matrix, 1), 0, atol=1e-10)


def test_calls_without_a_meaning(case):
    with pytest.raises(InputError, match=r"not a sum over pulsars.*dropout"):
        Likelihood(case[0], "earth-term").per_pulsar(mock.sources(1))
    with pytest.raises(InputError, match='Use the method "full"'):
        Likelihood(case[0])
    with pytest.raises(InputError, match="Use one of: marginal"):
        cwcore.search(case[0], "pml")
    with pytest.raises(InputError, match="Use marginal"):
        cwcore.search(case[0], "full")


@pytest.mark.needs("shared")
def test_epta(instructions):
    values = reference.values("correlated/epta_dr2")
    noise = settings.noise_model(values["noise"])
    array = PulsarArray(reference.pulsars("epta_dr2"), noise, tref=values["tref"])
    for one in values["cases"]:
        assert abs(Likelihood(array, "full")(one | one["source"]) - one["full"]) < 1e-4 * (
            1 + abs(one["full"])
        )
    gain = cwcore.fit_noise(array).log_bayes_correlation
    assert gain == pytest.approx(values["noise_alone_gain"], abs=1e-3)


@pytest.mark.parametrize("width", [1, 2, 3, 20, 61])
def test_the_common_likelihood_in_vector_lanes(instructions, width):
    rng = np.random.default_rng(width)
    bases, residuals = rng.standard_normal((11, 40, width)), rng.standard_normal(40)
    scale, owners = 10 ** rng.uniform(-4, 2, width), np.arange(11) % 2
    priors = np.array([np.eye(width), 0.3 + 0.5 * np.eye(width)])
    inner, data = bases.swapaxes(1, 2) @ bases, residuals @ bases * scale
    inner[4] = np.inf
    values = kernels.common_likelihoods(
        inner, data, scale, np.linalg.inv(priors), owners, instructions
    )
    assert values[4] == -np.inf
    for i in [*range(4), *range(5, 11)]:
        basis, prior = bases[i] * scale, priors[owners[i]]
        expected = multivariate_normal.logpdf(residuals, cov=np.eye(40) + basis @ prior @ basis.T)
        expected += np.linalg.slogdet(prior)[1] / 2 - norm.logpdf(residuals).sum()
        assert values[i] == pytest.approx(expected, abs=1e-6)

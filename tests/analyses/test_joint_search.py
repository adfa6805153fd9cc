"""Sampled and correlated noise, against a brute-force integral with dense matrices."""

import itertools
from contextlib import suppress
from dataclasses import fields, replace

import numpy as np
import pytest
from scipy.special import logsumexp

import cwcore
from cwcore import InputError, NoiseModel, PowerLaw, Prior, PulsarArray
from cwcore.analyses import counts, dropout
from cwcore.analyses.quantiles import quantiles
from cwcore.base.accuracy import ACCURACY, ByNoise
from cwcore.base.cautions import collected_warnings
from cwcore.inference.run import Run
from cwcore.likelihood.array import core_of
from cwcore.likelihood.evaluator import Evaluator
from cwcore.likelihood.pool import Pool
from cwcore.likelihood.stack import Stack
from cwcore.models import growth
from cwcore.models.scenarios import Scenario
from cwcore.models.source import SourceModel
from cwcore.signals.waveforms import CHIRPING
from tests.analyses.test_trust import with_line
from tests.support import dense, mock, peers

pytestmark = pytest.mark.xdist_group("joint")
RANGE, SPIN = (-15, -13), (-15.5, -13)
ARRAY = [one | {"cadence_days": 120} for one in mock.SMALL[:3]]
ARRAY[0] |= {"red_log10_amplitude": -13.8, "red_gamma": 3}
ARRAY[1] |= {"ra": 15, "dec": 40}
PRIOR = Prior(log10_fgw=(-8.3, -7.9), log10_h=(-14.5, -13), log10_mc=(8, 9.7))
NOISE = NoiseModel(
    PowerLaw(RANGE, 13 / 3, 4),
    sample=["spin"],
    correlation="hellings-downs",
    priors={"spin": PowerLaw(SPIN, 3)},
)
OWN = "J0000+0000_red_noise_log10_A"


@pytest.fixture(scope="module")
def array():
    true = NoiseModel(PowerLaw(-14.1, 13 / 3, 4), correlation="hellings-downs")
    source = mock.SOURCE | {"log10_fgw": -8.1}
    return PulsarArray(cwcore.simulate(ARRAY, source, 3.5, seed=5, noise=true).pulsars, NOISE)


def middles(ends, count):
    return ends[0] + np.ptp(ends) * (np.arange(count) + 0.5) / count


class BruteForce:
    """A grid over both amplitudes, and plain Monte Carlo over the source and the pulsar terms."""

    def __init__(self, array, correlated=True, count=60_000, seed=0, linear=False, sources=1):
        direct, rng, n = dense.Dense(array), np.random.default_rng(seed), len(array)
        self.source = {name: rng.uniform(*PRIOR.bounds(name), count) for name in CHIRPING.names}
        if linear:  # uniform in h, as a limit's prior is
            ends = np.power(10.0, PRIOR.bounds("log10_h"))
            self.source["log10_h"] = np.log10(rng.uniform(*ends, count))
        phases, kpc = rng.uniform(0, 2 * np.pi, (count, n)), rng.normal(1, 0.1, (count, n))
        signals = direct.signals(self.source, phases, kpc)
        for _ in range(sources - 1):  # they share the distances
            other = {name: rng.uniform(*PRIOR.bounds(name), count) for name in CHIRPING.names}
            signals += direct.signals(other, rng.uniform(0, 2 * np.pi, (count, n)), kpc)
        common = direct.red(
            13 / 3, 4, dense.hellings_downs(array.pulsars) if correlated else np.eye(n)
        )
        spin = direct.red(3, 30, np.diag([name == "J0000+0000" for name in array.names]))
        self.grid = np.array(list(itertools.product(middles(RANGE, 14), middles(SPIN, 10))))
        reds = [100**a * common + 100**b * spin for a, b in self.grid]
        self.alone = np.array([direct.log_like(red, 0) for red in reds])
        scales, commons = 100 ** middles(SPIN, 10), 100 ** middles(RANGE, 14)
        self.joint = np.vstack(
            [direct.log_likes(x * common, spin, scales, signals) for x in commons]
        )
        by_source = logsumexp(self.joint, axis=0)
        self.log_bayes = logsumexp(by_source) - np.log(count) - logsumexp(self.alone)
        self.weights = np.exp(by_source - logsumexp(by_source))
        self.error = np.linalg.norm(self.weights)

    def mean_noise(self, log_weights):
        return np.exp(log_weights - logsumexp(log_weights)) @ self.grid


@pytest.fixture(scope="module")
def brute(array):
    return BruteForce(array)


@pytest.fixture(scope="module")
def result(array):
    return cwcore.search(array, prior=PRIOR, error=0.03)


def test_both_bayes_factors(array, brute, result):
    plain = BruteForce(array, correlated=False)
    for ours, error, theirs in [
        (result.log_bayes, result.log_bayes_error, brute),
        (result.log_bayes_uncorrelated, result.log_bayes_uncorrelated_error, plain),
    ]:
        assert abs(ours - theirs.log_bayes) < 3 * np.hypot(error, theirs.error) < 0.2
    expected = logsumexp(brute.alone) - logsumexp(plain.alone)
    assert (
        abs(result.log_bayes_correlation - expected) < 0.01 + 3 * result.log_bayes_correlation_error
    )


@pytest.mark.slow
@pytest.mark.parametrize("certain", [np.inf, -np.inf], ids=["whole data", "less the sources"])
def test_one_and_two_sources_at_once(array, brute, result, certain, monkeypatch):
    monkeypatch.setattr(counts, "CERTAIN", certain)
    monkeypatch.setattr(growth, "SOLID", 0.0)
    with collected_warnings():
        found = cwcore.search_several(array, 2, prior=PRIOR, error=0.05)
    assert found.converged
    ours = list(zip(found.log_bayes, found.log_bayes_error, strict=True))
    for (value, error), theirs in [(ours[1], brute), (ours[2], BruteForce(array, sources=2))]:
        assert abs(value - theirs.log_bayes) < 3 * np.hypot(error, theirs.error) < 0.25
    assert abs(ours[1][0] - result.log_bayes) < 3 * np.hypot(ours[1][1], result.log_bayes_error)


@pytest.mark.long
def test_the_samples(array, brute):
    # The spin amplitude's posterior is 0.8 wide, so its mean needs thousands of samples.
    result = cwcore.search(array, prior=PRIOR, error=0.012, dropout=False)
    for samples, weights in [
        (result.samples, logsumexp(brute.joint, axis=1)),
        (result.noise_alone_samples, brute.alone),
    ]:
        ours = [samples[name].mean() for name in ("gw_log10_A", OWN)]
        np.testing.assert_allclose(ours, brute.mean_noise(weights), atol=0.06)
    expected = brute.weights @ brute.source["log10_h"]
    assert result.samples["log10_h"].mean() == pytest.approx(expected, abs=0.04)


@pytest.fixture(scope="module")
def smaller(array):
    return {name: BruteForce(array.without(name), count=30_000) for name in array.names}


@pytest.mark.parametrize("family", [False, True])
def test_dropout(array, brute, smaller, result, family, monkeypatch):
    if family:  # all pulsars are searched again, together, and to a small error
        monkeypatch.setattr(dropout, "_reweighting_holds", lambda *_: False)
        monkeypatch.setattr(dropout, "ACCURACY", replace(ACCURACY, dropout=ByNoise(0.05, 0.05)))
        result = cwcore.search(array, prior=PRIOR)
    assert result.converged
    for name, other in smaller.items():
        error = np.linalg.norm([result.dropout_error[name], brute.error, other.error])
        assert abs(result.dropout[name] - brute.log_bayes + other.log_bayes) < 3 * error
        assert error < 0.12 or not family


@pytest.fixture(scope="module")
def brute_limit(array):
    """log10 of the 90% limit. A few rare sources set it, so it pools several integrals."""
    parts = (BruteForce(array, seed=seed, linear=True) for seed in range(5))
    near, weights = np.hstack(
        [[x.source["log10_h"], x.weights * np.exp(x.log_bayes)] for x in parts]
    )
    order = np.argsort(near)
    return np.interp(0.9, np.cumsum(weights[order]) / weights.sum(), near[order])


@pytest.mark.parametrize("count", [1, 4])
def test_limits(array, brute_limit, count):
    """Four limits share their draws of the noise."""
    for limit in quantiles(
        Evaluator(core_of(array)), [PRIOR] * count, "log10_h", 0.9, 0.02, Run(0)
    ):
        assert limit.error < 0.021 * limit.value
        assert limit.value / 10**brute_limit == pytest.approx(1, abs=0.08)


def test_bins_of_frequency(array, brute):
    edges = np.array([-8.3, -8.25, -8.2, -8.15, -7.9])
    found = cwcore.bayes_by_frequency(array, 10**edges, prior=PRIOR)
    for i, (value, error) in enumerate(zip(found.log_bayes, found.error, strict=True)):
        weights = brute.weights[own := np.digitize(brute.source["log10_fgw"], edges) == i + 1]
        expected = brute.log_bayes + np.log(weights.sum() / own.mean())
        assert abs(value - expected) < 3 * np.hypot(error, np.linalg.norm(weights) / weights.sum())
        assert error <= 0.04
    assert found.converged.all()


def test_fp_is_averaged_over_the_noise(array, brute):
    values = []
    for common, spin in brute.grid[best := brute.alone > brute.alone.max() - 6]:
        own = {**array.pulsars[0].noisedict, OWN: spin}
        pulsars = [replace(array.pulsars[0], noisedict=own), *array.pulsars[1:]]
        fixed = NoiseModel(PowerLaw(common, 13 / 3, 4), correlation="hellings-downs")
        values.append(cwcore.fp(PulsarArray(pulsars, fixed, 1e-8, threads=1), 8e-9))
    weights = np.exp(brute.alone[best] - logsumexp(brute.alone[best]))
    spread = np.sqrt(np.cov(values, aweights=weights))
    assert abs(cwcore.fp(array, 8e-9) - weights @ values) < 0.5 * spread


def test_the_noise_fit_and_its_file(array, brute, tmp_path):
    fit = cwcore.fit_noise(array, out=tmp_path, samples=1500)
    means = [fit.samples[name].mean() for name in ("gw_log10_A", OWN)]
    np.testing.assert_allclose(means, brute.mean_noise(brute.alone), atol=0.05)
    assert fit.best["gw_log10_A"] == pytest.approx(brute.grid[brute.alone.argmax(), 0], abs=0.15)
    assert str(cwcore.NoiseFit.load(tmp_path)) == str(fit)
    fixed = PulsarArray(cwcore.load_pulsars(array.pulsars, noise_values=tmp_path / "noise.json"))
    assert fixed.noise.common == PowerLaw(fit.best["gw_log10_A"], 13 / 3, 4)
    assert fixed.pulsars[0].noisedict[OWN] == pytest.approx(fit.best[OWN])
    assert np.isfinite(cwcore.Likelihood(fixed)(mock.sources(3))).all()
    with pytest.raises(InputError, match="overwrite"):
        cwcore.fit_noise(array, out=tmp_path)


@pytest.mark.needs("enterprise")
def test_enterprise_reads_the_noise_file(array, tmp_path):
    from enterprise.signals import (
        gp_signals,
        parameter,
        selections,
        signal_base,
        utils,
        white_signals,
    )

    cwcore.save_pulsars(array.pulsars, tmp_path)
    values, fixed = cwcore.fit_noise(array).noise_values, parameter.Constant
    by_backend = selections.Selection(selections.by_backend)
    white = gp_signals.TimingModel() + white_signals.MeasurementNoise(fixed(), selection=by_backend)

    def law(name, components, **names):
        spectrum = utils.powerlaw(**(names or {"log10_A": fixed(), "gamma": fixed()}))
        return gp_signals.FourierBasisGP(
            spectrum, components=components, Tspan=array.span, name=name
        )

    common = law("gw", 4, log10_A=fixed()("gw_log10_A"), gamma=fixed()("gw_gamma"))
    theirs = signal_base.PTA([(white + common + law("red_noise", 30))(peers.read(tmp_path)[0])])
    theirs.set_default_params(values)
    assert np.isfinite(theirs.get_lnlikelihood({}))


def test_a_run_folder_and_its_report(result, tmp_path):
    result.save(tmp_path)
    loaded = cwcore.Result.load(tmp_path)
    for one in fields(loaded):
        np.testing.assert_equal(getattr(loaded, one.name), getattr(result, one.name))
    assert f"Without correlations, ln B = {result.log_bayes_uncorrelated:.2f}" in str(loaded)
    cwcore.write_report(loaded, tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text()
    assert "with and without a source" in text
    assert "samples spin noise and the common process" in text


class Stop(Exception):
    pass


@pytest.mark.slow
def test_it_resumes_to_the_same_result_on_any_threads(array, tmp_path, monkeypatch):
    monkeypatch.setattr("cwcore.inference.run.INTERVAL", 0)
    monkeypatch.setattr("cwcore.inference.run.WORK_PER_CHECKPOINT", 0)
    options, ticks = {"prior": PRIOR, "error": 0.15}, []
    expected = cwcore.search(array, threads=1, **options)

    def stop_often(stage, _):
        ticks.append(stage)
        if len(ticks) % 5 == 0:
            raise Stop

    while not (tmp_path / "result.json").exists():
        with suppress(Stop):
            resumed = cwcore.search(array, out=tmp_path, progress=stop_often, threads=2, **options)
    stages = {"Noise", "Correlations", "Exploring", "Adapting", "Measuring", "Dropout"}
    assert stages == set(ticks)
    assert (resumed.log_bayes, resumed.dropout) == (expected.log_bayes, expected.dropout)


def test_a_campaign_draws_the_noise(array):
    config = {"array": array, "sources": "prior", "prior": PRIOR, "realisations": 2, "error": 0.2}
    table = cwcore.campaign(config, workers=1).table
    assert table["status"].tolist() == ["done"] * 2
    assert len(set(table["true_gw_log10_A"])) == 2
    assert np.isfinite([table["rank_gw_log10_A"], table["log_bayes_uncorrelated"]]).all()


def test_significance_simulates_the_posterior(array, result, tmp_path):
    cwcore.significance(array, result, 2, out=tmp_path, workers=1)
    low, high = np.quantile(result.noise_alone_samples["gw_log10_A"], [0, 1])
    done = cwcore.Campaign.load(tmp_path)
    assert done.settings["noise_from"] == "posterior"
    assert ((low < done.table["true_gw_log10_A"]) & (done.table["true_gw_log10_A"] < high)).all()


def test_a_likelihood_needs_fixed_noise(array, result):
    for call in (
        lambda: cwcore.Likelihood(array, "full"),
        lambda: cwcore.pulsar_posteriors(array, result),
    ):
        with pytest.raises(InputError, match="To fix the noise"):
            call()


def test_a_background_above_the_priors_middle_hides_no_source():
    """At the middle of the noise's prior, slow sources fit such data better than the true one."""
    layout = [one | {"cadence_days": 60} for one in mock.SMALL[:4]]
    source, true = mock.SOURCE | {"log10_fgw": -7.3}, NoiseModel(PowerLaw(-13.9, 13 / 3, 4))
    pulsars = cwcore.simulate(layout, source, 9, seed=2, noise=true).pulsars
    array = PulsarArray(pulsars, NoiseModel(PowerLaw((-17, -12), (0, 7), 4)), 7e-8)
    wide, narrow = (
        cwcore.search(array, prior=Prior(log10_fgw=(low, -7.2)), error=0.1, dropout=False)
        for low in (-8.7, -7.4)
    )
    assert narrow.log_bayes > 15
    assert wide.log_bayes == pytest.approx(narrow.log_bayes + np.log(0.2 / 1.5), abs=0.3)


def test_a_line_that_a_pulsars_noise_hides_is_found():
    quiet = cwcore.simulate(mock.SMALL[:4], snr=0).array
    pulsars = with_line(quiet, 1, 14, 4e-8).pulsars
    core = core_of(PulsarArray(pulsars, NoiseModel(sample=["spin-everywhere"])))
    source, rng = SourceModel(Evaluator(core), Prior()), np.random.default_rng(0)
    pool, none = Pool(core, [rng.random((60, 2)) for _ in pulsars]), np.empty(0)
    stack = Stack(source.like, core.grid, pool, none, np.arange(240))
    (part,) = Scenario(source, stack, pool.log_like(none), 1, 1e-7).hidden_lines()
    low, high = source.frequencies(part.strata()[:, None])
    assert low < 4e-8 < high < low + 2 / core.span
    assert np.isfinite(part.log_shares[stack.owners == 1]).sum() == 1

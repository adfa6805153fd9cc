"""The search for several sources."""

from contextlib import suppress
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
from scipy.special import logsumexp

import cwcore
from cwcore import InputError, Prior, SeveralResult
from cwcore.analyses import families
from cwcore.cli import main
from cwcore.signals.waveforms import CHIRPING
from tests.support import dense, mock
from tests.support.listing import holds

pytestmark = [
    pytest.mark.xdist_group("several"),
    pytest.mark.filterwarnings("ignore::cwcore.CwcoreWarning"),
]
ARRAY = [
    {"name": f"P{i}", "ra": 137.5 * i % 360, "dec": -70 + 13 * i, "cadence_days": 60}
    for i in range(12)
]
PAIR = [mock.SOURCE, mock.SOURCE | {"log10_fgw": -7.74, "cos_gwtheta": -0.5, "gwphi": 1, "psi": 2}]
PRIOR = replace(mock.NARROW, log10_h=(-17, -13))
APART = replace(PRIOR, log10_fgw=(-7.9, -7.5), log10_mc=(8, 8.5))
FEW = [one | {"cadence_days": 150} for one in mock.SMALL[:3]]
FAINT = Prior(log10_fgw=(-8.1, -7.8), log10_h=(-14.6, -13.6), log10_mc=(8, 9.7))


@pytest.fixture(scope="module")
def pair():
    """One source's free pulsar phases fit nine tenths of both, so they must be loud to part."""
    return cwcore.simulate(ARRAY, PAIR, [20, 18], seed=2, draw_distances=True)


@pytest.fixture(scope="module")
def apart():
    sources = [PAIR[0], PAIR[1] | {"log10_fgw": -7.55}]
    made = cwcore.simulate(ARRAY[::2], sources, 12, seed=2, draw_distances=True)
    return made, cwcore.search_several(made.array, 2, prior=APART, error=0.2)


def assert_both_are_listed(made, found):
    assert found.converged
    assert [x.probability > 0.9 for x in found.sources] == [True, True]
    matches = [[holds(x, truth) for x in found.sources] for truth in made.truth["sources"]]
    assert sorted(matches) == [[False, True], [True, False]]
    for truth, own in zip(made.truth["sources"], matches, strict=True):
        assert found.sources[own.index(True)].snr == pytest.approx(truth["snr"], abs=2.5)
    assert found.spectrum is None


@pytest.fixture(scope="module")
def faint():
    sources = [x | {"log10_fgw": y} for x, y in zip(PAIR, (-7.95, -7.9), strict=True)]
    return cwcore.simulate(FEW, sources, 3, seed=4).array


def plain_draws(direct, rng, size=100_000):
    """[count − 1, draw]: ln Λ of one and of two sources, with every parameter from its prior."""
    shape = size, len(direct.pulsars)
    kpc, signals, values = rng.normal(1, 0.1, shape), 0, []
    for _ in range(2):
        source = {name: rng.uniform(*FAINT.bounds(name), size) for name in CHIRPING.names}
        signals = signals + direct.signals(source, rng.uniform(0, 2 * np.pi, shape), kpc)
        values.append(signals @ direct.r - np.square(signals).sum(axis=1) / 2)
    return values


@pytest.mark.slow
def test_the_counts_equal_plain_monte_carlo(faint):
    found = cwcore.search_several(faint, 2, prior=FAINT, error=0.02)
    direct, rng = dense.Dense(faint), np.random.default_rng(0)
    for count, values in enumerate(np.hstack([plain_draws(direct, rng) for _ in range(20)]), 1):
        own = np.linalg.norm(np.exp(values - logsumexp(values)))
        error = np.hypot(found.log_bayes_error[count], own)
        miss = found.log_bayes[count] - logsumexp(values) + np.log(len(values))
        assert abs(miss) < 3 * error < 0.15
    assert found.log_bayes[0] == 0


@pytest.mark.parametrize(
    "options", [{"waveform": "chirping"}, {"method": "nonevolving"}, {"method": "earth-term"}]
)
def test_at_most_one_source_is_a_search(injected, options):
    one = cwcore.search(injected.array, prior=mock.NARROW, dropout=False, error=0.05, **options)
    with pytest.warns(cwcore.CwcoreWarning, match="Raise most"):
        found = cwcore.search_several(injected.array, 1, prior=mock.NARROW, **options)
    error = np.hypot(found.log_bayes_error[1], one.log_bayes_error)
    assert abs(found.log_bayes[1] - one.log_bayes) < 0.01 + 3 * error
    assert bool(found.pulsar_distance) == ("method" not in options)


def test_the_counts_that_follow_from_a_larger_one_equal_their_own_searches(faint):
    options = {"prior": replace(FAINT, log10_h=(-17, -13.6)), "waveform": "chirping", "error": 0.05}
    found = cwcore.search_several(faint, 3, **options)
    assert [x.get("derived_from") for x in found.diagnostics["counts"]] == [3, 3, None]
    one, two = (
        cwcore.search(faint, dropout=False, **options),
        cwcore.search_several(faint, 2, **options),
    )
    misses = found.log_bayes[1:3] - [one.log_bayes, two.log_bayes[2]]
    errors = np.hypot(found.log_bayes_error[1:3], [one.log_bayes_error, two.log_bayes_error[2]])
    assert np.all(np.abs(misses) < 3 * errors)
    assert 6 * errors.max() < np.diff(found.log_bayes).min()


@pytest.mark.parametrize("most", [1, 2])
def test_a_failure_decides_nothing_only_in_a_count_far_below_the_best(apart, most):
    def failing(start, *others):
        measured = families.measure(start, *others)
        if len(start.targets[0].slots) == 1:
            measured.posteriors[0].failures["Pareto k"] = "A heavy tail."
        return measured

    with patch("cwcore.analyses.counts.measure", failing):
        found = cwcore.search_several(apart[0].array, most, prior=APART, error=0.2)
    rough = [x.fields["count"] for x in found.warnings if x.kind == "rough count"]
    assert (found.converged, rough) == [(False, []), (True, [1])][most - 1]


def test_two_sources_in_different_bins(apart):
    assert_both_are_listed(*apart)


@pytest.mark.long
def test_two_sources_in_one_bin(pair):
    assert_both_are_listed(pair, cwcore.search_several(pair.array, 2, prior=PRIOR, error=0.3))


@pytest.mark.slow
def test_a_heavy_source_is_one_source_and_measures_the_distances():
    heavy = mock.SOURCE | {"log10_fgw": -7.45, "log10_mc": 9.3}
    made = cwcore.simulate(ARRAY[::2], heavy, 30, seed=1, draw_distances=True)
    prior = Prior(log10_fgw=(-8, -7.4), log10_mc=(8, 9.5))
    found = cwcore.search_several(made.array, 2, prior=prior, waveform="chirping", error=0.1)
    assert "more sources" not in [x.kind for x in found.warnings]
    assert [x.probability > 0.5 for x in found.sources] == [True] + [False] * (
        len(found.sources) - 1
    )
    for name, kpc in made.truth["pulsar_distance"].items():
        assert (
            abs(found.pulsar_distance[name].mean() - kpc) < 3.5 * found.pulsar_distance[name].std()
        )
    assert min(x.std() for x in found.pulsar_distance.values()) < 0.08  # the prior's is 0.1


def test_it_is_stored_whole_and_reported(apart, tmp_path):
    both = apart[1]
    both.save(tmp_path / "run")
    again = SeveralResult.load(tmp_path / "run")
    assert (str(again), again.settings) == (str(both), both.settings)
    for ours, theirs in [
        (again.pulsar_distance, both.pulsar_distance),
        *(
            (x.samples | x.best, y.samples | y.best)
            for x, y in zip(again.sources, both.sources, strict=True)
        ),
        (again.sources[1].samples, both.sources[1].samples),
    ]:
        np.testing.assert_equal(ours, theirs)
    with pytest.raises(InputError, match="overwrite"):
        both.save(tmp_path / "run")
    with pytest.raises(InputError, match="holds a search for several sources"):
        cwcore.search(cwcore.simulate(FEW, snr=0).array, out=tmp_path / "run", overwrite=True)
    assert main(["report", str(tmp_path / "run")]) == 0
    page = (tmp_path / "run/report.html").read_text()
    assert page.index("2 sources have") < page.index("The list of sources") < page.index("<img")
    assert page.count("<img") == 2


@pytest.mark.parametrize("sampled", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_an_interrupted_search_resumes_to_the_same_numbers(injected, sampled, tmp_path):
    noise = cwcore.NoiseModel(cwcore.PowerLaw((-16, -14), 13 / 3, 3)) if sampled else None
    array = cwcore.PulsarArray(injected.pulsars[:4], noise)
    options = {"prior": mock.NARROW, "error": 0.2, "most": 2}
    whole = cwcore.search_several(array, threads=1, **options)
    for where in ("1 source: Measuring", "2 sources: Exploring", "2 sources: Measuring"):

        def stop(stage, done, where=where):
            if stage == where:
                raise KeyboardInterrupt

        often = patch.multiple("cwcore.inference.run", INTERVAL=0, WORK_PER_CHECKPOINT=0)
        with often, suppress(KeyboardInterrupt):
            cwcore.search_several(array, out=tmp_path, progress=stop, **options)
        assert not (tmp_path / "several.json").exists()
    found = cwcore.search_several(array, out=tmp_path, **options)
    assert found.diagnostics["resumed"]
    np.testing.assert_array_equal(found.log_bayes, whole.log_bayes)
    assert not (tmp_path / "checkpoint.npz").exists()


def test_the_command_with_a_time_limit_and_then_without(faint, tmp_path, capsys):
    cwcore.save_pulsars(faint.pulsars, tmp_path / "data")
    words = ["search", str(tmp_path / "data"), "--most", "2", "--out", str(tmp_path / "run")]
    words += ["--range", "log10_fgw", "-8.1", "-7.8", "--error", "0.2"]
    assert main([*words, "--time-limit", "0", "--no-dropout"]) == 0
    assert "has no use for dropout" in " ".join(capsys.readouterr().err.split())
    cut = SeveralResult.load(tmp_path / "run")
    assert (cut.converged, list(cut.failed_tests)) == (False, ["time limit"])
    assert np.isnan(cut.log_bayes).tolist() == [False, False, True]
    assert main(words) == 0
    assert "By the number of sources" in capsys.readouterr().out
    config = ["--config", str(tmp_path / "run/config.toml"), "--out", str(tmp_path / "again")]
    assert main(["search", *config]) == 0
    first, second = (SeveralResult.load(tmp_path / name) for name in ("run", "again"))
    assert first.converged
    np.testing.assert_array_equal(first.log_bayes, second.log_bayes)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"most": 0}, "most.*1 to 8"),
        ({"most": 9}, "most.*1 to 8"),
        ({"most": 2.5}, "most"),
        ({"method": "full"}, "cannot fit several sources.*marginal"),
        ({"method": "pml"}, "cannot fit several sources"),
    ],
)
def test_bad_arguments(faint, options, words):
    with pytest.raises(InputError, match=words):
        cwcore.search_several(faint, **options)


def test_simulated_sources_add_up(pair):
    alone = [
        cwcore.simulate(ARRAY, x, y, 2, draw_distances=True)
        for x, y in [(PAIR[0], 20), (PAIR[1], 18), (None, 0)]
    ]
    first, second, noise = (np.concatenate([p.residuals for p in x.pulsars]) for x in alone)
    together = np.concatenate([p.residuals for p in pair.pulsars])
    assert together == pytest.approx(first + second - noise, abs=1e-15)
    assert [x["log10_h"] for x in pair.truth["sources"]] == [x.truth["log10_h"] for x in alone[:2]]
    with pytest.raises(InputError, match="2 sources and 3 values"):
        cwcore.simulate(ARRAY, PAIR, [1, 2, 3])

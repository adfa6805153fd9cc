"""Every kind of result says whether it converged, and a time limit ends and resumes its work."""

import itertools
import json
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import cwcore
from cwcore import CwcoreWarning, InputError, NoiseModel, PowerLaw, PulsarArray
from cwcore.analyses import families
from cwcore.cli import main
from cwcore.cli.terminal import progress_bar
from cwcore.inference import mixture, nested
from cwcore.inference.engine import Goal
from cwcore.inference.replicas import Replicas
from cwcore.models.twins import Twins
from cwcore.pipeline import stages
from tests.support import mock

QUICK = {"prior": mock.NARROW, "error": 0.15, "dropout": False}
COMMON = NoiseModel(PowerLaw((-16, -13.5), components=3), correlation="hellings-downs")


@pytest.fixture
def clock(monkeypatch):
    """It gains a second whenever it is read, so that a limit ends a run at a known step."""
    monkeypatch.setattr(
        "cwcore.base.deadline.time", SimpleNamespace(time=itertools.count().__next__)
    )


@pytest.fixture(scope="module")
def sampled(injected):
    return PulsarArray(injected.pulsars[:3], COMMON, 4e-8)


def test_a_converged_search_says_so_everywhere(found, tmp_path):
    assert (found.converged, found.failed_tests) == (True, {})
    found.save(tmp_path)
    assert json.loads((tmp_path / "result.json").read_text())["converged"] is True
    cwcore.write_report(cwcore.Result.load(tmp_path), tmp_path / "report.html")
    assert "passed the tests of convergence" in (tmp_path / "report.html").read_text()


def test_a_proposal_that_loses_a_mode_fails(monkeypatch, tmp_path):
    """Two equal sources, and every fit is made to forget the faster one."""
    made = [cwcore.simulate(mock.SMALL, mock.SOURCE | {"log10_fgw": f}, 9) for f in (-7.9, -7.6)]
    quiet = cwcore.simulate(mock.SMALL, snr=0).pulsars
    both = [
        a.residuals + b.residuals - c.residuals
        for a, b, c in zip(*(x.pulsars for x in made), quiet, strict=True)
    ]
    array, fit = made[0].array.with_residuals(both), mixture.fit
    right = cwcore.search(array, **QUICK)
    faster = np.median(right.samples["log10_fgw"]) > -7.75

    def forgetful(points, log_weights, *others):
        return fit(points, np.where((points[:, 0] > 0.5) == faster, -np.inf, log_weights), *others)

    monkeypatch.setattr(mixture, "fit", forgetful)
    monkeypatch.setattr(Twins, "find", lambda *_: None)
    with pytest.warns(CwcoreWarning, match=r"Not converged \(coverage\).*Split the prior"):
        result = cwcore.search(array, **QUICK)
    assert right.converged
    assert result.converged is False
    assert result.verdict.startswith("No verdict: the search did not converge")
    assert "coverage" in result.verdict
    cwcore.write_report(result, tmp_path / "report.html")
    assert "do not quote" in (tmp_path / "report.html").read_text()


def test_a_chain_that_cannot_move_fails(injected, monkeypatch):
    monkeypatch.setattr(nested, "wrapped", lambda model, offsets: 0 * offsets)
    result = cwcore.search(injected.array, **QUICK)
    assert result.converged is False
    assert "mixing" in result.failed_tests


@pytest.mark.parametrize("noise", ["fixed", "sampled"])
def test_longer_limits_resume_to_the_same_result(injected, sampled, noise, tmp_path, clock):
    array = sampled if noise == "sampled" else injected.array
    options = QUICK | {"dropout": noise == "fixed"}
    expected, stops = cwcore.search(array, **options), 0
    while not (
        result := cwcore.search(array, out=tmp_path, time_limit=8 * stops, **options)
    ).converged:
        stops += 1
        assert list(result.failed_tests) == ["time limit"]
        assert "Raise time_limit" in result.verdict
        assert np.isfinite(result.log_bayes)
        assert cwcore.Result.load(tmp_path).converged is False
    assert stops > 2
    assert (result.log_bayes, result.dropout) == (expected.log_bayes, expected.dropout)
    assert not (tmp_path / "checkpoint.npz").exists()
    with pytest.raises(InputError, match="already holds a result"):
        cwcore.search(array, out=tmp_path, **options)


def test_an_unfinished_result_is_not_replaced_by_another_search(injected, tmp_path):
    cwcore.search(injected.array, out=tmp_path, time_limit=0, **QUICK)
    with pytest.raises(InputError, match="other data or settings"):
        cwcore.search(injected.array, seed=1, out=tmp_path, **QUICK)


@pytest.mark.parametrize(
    ("method", "sampler"),
    [
        ("full", "tempering"),
        pytest.param("marginal", "multinest", marks=pytest.mark.needs("multinest")),
    ],
)
def test_every_sampler_stops_in_time(injected, method, sampler, clock):
    result = cwcore.search(injected.array, method, sampler=sampler, time_limit=3, **QUICK)
    assert list(result.failed_tests) == ["time limit"]


def test_a_noise_fit_resumes(sampled, tmp_path, clock):
    with pytest.warns(CwcoreWarning, match="time limit"):
        assert cwcore.fit_noise(sampled, out=tmp_path, time_limit=4).converged is False
    assert cwcore.NoiseFit.load(tmp_path).converged is False
    fit = cwcore.fit_noise(sampled, out=tmp_path)
    assert fit.converged
    assert fit.diagnostics["resumed"]
    assert fit.log_bayes_correlation == cwcore.fit_noise(sampled).log_bayes_correlation


@pytest.mark.parametrize("noise", ["fixed", "sampled"])
def test_limits_and_bins_have_a_flag_each(injected, noise):
    array = PulsarArray(injected.pulsars[:3], COMMON if noise == "sampled" else None, 4e-8)
    fgw, options = [5e-9, 6e-9, 8e-9], {"error": 0.15, "prior": mock.NARROW}
    for call, count in [(cwcore.upper_limit, 3), (cwcore.bayes_by_frequency, 2)]:
        with pytest.warns(CwcoreWarning, match="time limit"):
            assert call(array, fgw, time_limit=0, **options).converged.tolist() == [False] * count
        assert call(array, fgw, **options).converged.tolist() == [True] * count
    assert cwcore.upper_limit(array, 5e-9, time_limit=0).converged is False


def test_what_is_built_on_a_search_inherits_its_failure(injected, found):
    array, failed = injected.array, replace(found, converged=False)
    for result, expected in [
        (found, True),
        (failed, False),
        (replace(found, converged=None), None),
    ]:
        assert cwcore.significance(array, result, 1, workers=1).converged is expected
    assert cwcore.coherence(array, failed).converged is False
    assert cwcore.coherence(array, found, time_limit=0).converged is False
    assert cwcore.significance(array, found, 2, workers=1, time_limit=0).converged is False
    galaxy = array, 35.8, 43, 6e-8, 85
    assert cwcore.targeted_search(*galaxy, dropout=False).converged is True
    assert "do not quote" in str(cwcore.targeted_search(*galaxy, time_limit=0))


def test_a_dropout_that_fails_fails_the_search(injected, monkeypatch):
    monkeypatch.setattr("cwcore.analyses.dropout.Goal", Hopeless)
    result = cwcore.search(
        injected.array.without(*injected.array.names[:3]), prior=mock.NARROW, error=0.15
    )
    assert list(result.failed_tests) == ["dropout"]


class Hopeless(Goal):
    patience = 0

    def shortfall(self, found):
        return 10.0


def test_a_campaign_resumes_the_jobs_that_were_cut_short(injected, tmp_path, clock):
    config = {"array": injected.array, "snrs": [0], "realisations": 3, "prior": mock.NARROW}
    with pytest.warns(CwcoreWarning, match="time ran out after [12] of 3 jobs"):
        cwcore.campaign(config, tmp_path, workers=1, time_limit=25)
    done = cwcore.campaign(config, tmp_path, workers=1)
    assert done.converged.tolist() == [True] * 3
    np.testing.assert_equal(
        done.table["log_bayes"], cwcore.campaign(config, workers=1).table["log_bayes"]
    )


def test_a_catalogue_resumes(injected, tmp_path):
    (path := tmp_path / "galaxies.csv").write_text("ra,dec,z,period (yr)\n10,20,0.02,1.1\n")
    with pytest.warns(CwcoreWarning, match="did not converge"):
        table = cwcore.search_catalogue(injected.array, path, tmp_path / "out", time_limit=0)
    assert table["converged"].tolist() == [0]
    assert "No verdict" in (tmp_path / "out/report.html").read_text()
    assert cwcore.search_catalogue(injected.array, path, tmp_path / "out")[
        "converged"
    ].tolist() == [1]


@pytest.mark.slow
def test_an_analysis_resumes(injected, tmp_path):
    options = {
        "prior": mock.NARROW,
        "quick": True,
        "frequencies": 2,
        "sky_pixels": 2,
        "simulations": 0,
    }
    pulsars = injected.pulsars[:3]
    cut = cwcore.analyse(pulsars, tmp_path / "cut", time_limit=0, **options)
    assert cut.converged is cwcore.Analysis.load(tmp_path / "cut").converged is False
    assert "do not quote" in (tmp_path / "cut/report.html").read_text()
    resumed, whole = (cwcore.analyse(pulsars, tmp_path / x, **options) for x in ("cut", "whole"))
    assert resumed.converged is True
    assert str(resumed) == str(whole)


def test_the_command_takes_a_limit_and_resumes(data, tmp_path, capsys):
    command = ["search", str(data), "--out", str(tmp_path), "--error", "0.2", "--no-dropout"]
    assert main([*command, "--time-limit", "0"]) == 0
    assert "No verdict" in capsys.readouterr().out
    assert main([*command, "--time-limit", "600"]) == 0
    assert cwcore.Result.load(tmp_path).converged
    assert main([*command, "--overwrite", "--time-limit", "-1"]) == 2
    assert "time_limit (s) is -1" in capsys.readouterr().err


def test_progress_shows_the_running_estimate(injected, monkeypatch, capsys):
    monkeypatch.setattr("cwcore.cli.terminal.LOG_INTERVAL", 0)
    with progress_bar("Setting up") as progress:
        result = cwcore.search(
            injected.array, prior=mock.NARROW, error=0.005, dropout=False, progress=progress
        )
    last = capsys.readouterr().err.splitlines()[-1]
    assert last.startswith("Measuring")
    assert last.endswith("min left")
    assert float(last.split("ln B = ")[1].split()[0]) == pytest.approx(result.log_bayes, abs=0.05)


def test_an_error_that_is_not_reached_does_not_blame_the_rank(injected, monkeypatch):
    monkeypatch.setattr(Goal, "patience", 0)
    monkeypatch.setattr(Replicas, "error", 1.0)
    monkeypatch.setattr("cwcore.inference.engine.MOST_ADAPTATIONS", 1)
    assert list(cwcore.search(injected.array, **QUICK).failed_tests) == ["error"]


def test_an_analysis_outlives_its_checkpoint_and_counts_its_first_look(tmp_path, monkeypatch):
    options = {"prior": mock.NARROW, "quick": True, "frequencies": 1, "sky_pixels": 2}
    pulsars, search = cwcore.simulate(mock.SMALL[:2], snr=0).pulsars, stages.search

    def failing(array, out, **settings):
        result = search(array, out=out, **settings)
        if out.name == "first-look":
            failed = replace(result, converged=False, failed_tests={"coverage": "Planted."})
            failed.save(out, overwrite=True)

    cwcore.analyse(pulsars, tmp_path / "out", time_limit=0, **options)
    (tmp_path / "out/noise/checkpoint.npz").unlink()
    monkeypatch.setattr(stages, "search", failing)
    found = cwcore.analyse(pulsars, tmp_path / "out", **options)
    assert (found.noise.converged, found.result.converged, found.converged) == (True, True, False)
    assert "In first-look/: Not converged (coverage): Planted." in found.warnings
    assert found.verdict.startswith("Not final")


def test_a_comparison_that_fails_only_warns(sampled, monkeypatch):
    monkeypatch.setattr(families.Comparison, "shortfall", Hopeless.shortfall)
    array = PulsarArray(sampled.pulsars, replace(COMMON, common=cwcore.PowerLaw(-14, components=3)))
    with pytest.warns(CwcoreWarning, match=r"without correlations did not converge \(error\)"):
        result = cwcore.search(array, **QUICK)
    assert (result.converged, result.diagnostics["uncorrelated"]["converged"]) == (True, False)

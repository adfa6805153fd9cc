"""One command for a paper, and its parts."""

import csv
import json
import re
import subprocess
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import cwcore
from cwcore.analyses import noise_posterior
from cwcore.analyses.by_frequency import peaks
from cwcore.analyses.limits import UpperLimit
from cwcore.base import spread
from cwcore.cli import main
from cwcore.pipeline.analysis import SUMMARY
from cwcore.signals import cosmology, sky
from cwcore.vetting.residuals import fitted_residuals
from tests.support import mock, oracle, processes

pytestmark = pytest.mark.filterwarnings("ignore::cwcore.CwcoreWarning")
FLAGS = "--quick --frequencies 3 --sky-pixels 4 --simulations 2 --range log10_fgw -8 -7.5"
FLAGS += " --range log10_mc 7.5 8.7"
# What is in the folder once each stage has begun, from the noise fit to the report.
STAGES = [
    "noise",
    "first-look",
    "search/checkpoint.npz",
    "search/result.json",
    "jobs/frequencies-*",
    "jobs/statistics-*",
    "jobs/limits-*",
    "jobs/sky-limits-*",
    "jobs/vetting-*",
    "null",
    "figures",
]


@pytest.mark.slow
def test_a_killed_analysis_ends_with_the_same_numbers(data, tmp_path):
    def words(name):
        return ["analyse", str(data), "--out", str(tmp_path / name), *FLAGS.split()]

    assert main(words("whole")) == 0
    for sign in STAGES:
        child = processes.start(*words("killed"))
        processes.wait_for(lambda sign=sign: any((tmp_path / "killed").glob(sign)), child)
        child.kill()
        child.communicate()
    assert main(words("killed")) == 0
    whole, killed = (
        json.loads((tmp_path / x / "analysis.json").read_text()) for x in ("whole", "killed")
    )
    assert whole == killed
    for path in (tmp_path / "whole" / "figures").glob("*.csv"):
        assert path.read_text() == (tmp_path / "killed" / "figures" / path.name).read_text()


@pytest.mark.slow
def test_a_candidates_report_and_more_simulations(data, tmp_path, capsys):
    def words(name):
        return ["analyse", str(data), "--out", str(tmp_path / name), *FLAGS.split()]

    assert main(words("whole")) == 0
    assert capsys.readouterr().out.startswith("Plan for 6 pulsars")
    found = cwcore.Analysis.load(tmp_path / "whole")
    (one,) = found.candidates
    assert one["fgw"] == pytest.approx(10**-7.75, rel=0.05)
    assert one["p_value"] == pytest.approx(1 / 3)
    assert found.by_frequency.total == pytest.approx(found.result.log_bayes, abs=0.3)
    figures = tmp_path / "whole" / "figures"
    assert {x.stem for x in figures.glob("*.pdf")} == {x.stem for x in figures.glob("*.csv")}
    assert len(list(figures.glob("*.pdf"))) == 10
    page = (tmp_path / "whole" / "report.html").read_text()
    assert page.index("<h1>A candidate") < page.index("Every stage") < page.index("<img")
    assert page.count("<img") == page.count("<figcaption>") == 10
    assert "p ≤ 0.33, which is all that 2 can show" in page
    assert page.index("p ≤ 1/B") < page.index("p ≤ 0.33")
    assert r"\times10^{-" in (tmp_path / "whole" / "table.tex").read_text()
    assert main([*words("whole"), "--seed", "1"]) == 2

    # More simulations add to the finished folder, and fewer take nothing from it.
    before = {path: path.stat().st_mtime_ns for path in (tmp_path / "whole").glob("**/jobs/*")}
    assert main([*words("whole"), "--simulations", "3", "--time-limit", "0"]) == 0
    assert cwcore.Analysis.load(tmp_path / "whole").candidates[0]["coherence"] == one["coherence"]
    assert cwcore.Result.load(tmp_path / "whole/search").verdict == one["verdict"]
    for count in ("3", "1"):
        capsys.readouterr()
        assert main([*words("whole"), "--simulations", count]) == 0
        assert len(cwcore.Analysis.load(tmp_path / "whole").candidates[0]["significance"].null) == 3
    assert "has had 3 simulations" in " ".join(capsys.readouterr().err.split())
    assert {path: path.stat().st_mtime_ns for path in before} == before


@pytest.mark.slow
def test_the_full_model_on_an_executor(tmp_path, monkeypatch):
    elsewhere, carry_out = [], spread._carry_out
    monkeypatch.setattr(spread, "_carry_out", lambda *x: elsewhere.append(x) or carry_out(*x))
    pulsars = cwcore.simulate(mock.SMALL[:3], snr=0).pulsars
    prior = cwcore.Prior(log10_fgw=(-8, -7.9), log10_h=(-17, -13))
    with ThreadPoolExecutor(2) as pool:
        found = cwcore.analyse(
            pulsars, tmp_path / "out", prior=prior, frequencies=1, sky_pixels=2, executor=pool
        )
    assert found.verdict == "No evidence for a continuous wave."
    assert any(b"Replica" in task and b"sources" in task for _, task, *_ in elsewhere)
    assert found.result.settings["waveform"] == "chirping"
    assert found.noise.log_bayes_correlation is not None
    assert found.by_frequency.total == pytest.approx(found.result.log_bayes, abs=0.4)
    (plain,) = found.by_frequency.log_bayes_uncorrelated
    assert plain == pytest.approx(found.result.log_bayes_uncorrelated, abs=0.4)
    page = (tmp_path / "out/report.html").read_text()
    assert page.index("<h2>Limits") < page.index("<img") < page.index("<h2>By frequency")
    words = re.sub("<img[^>]*>", "", page)
    assert "Hellings–Downs correlations between pulsars" in words
    assert "@article{Taylor2014" in words
    for absent in ("hellings-downs", "nested", "The posterior<", "position on the sky", "median<"):
        assert absent not in words


@pytest.mark.slow
@pytest.mark.needs("mpi")
def test_ranks_and_local_processes_give_the_same_analysis(tmp_path):
    cwcore.save_pulsars(cwcore.simulate(mock.SMALL[:3], snr=0).pulsars, data := tmp_path / "data")
    flags = "--frequencies 1 --sky-pixels 2 --range log10_fgw -8 -7.9 --range log10_h -17 -13"
    command = [*processes.COMMAND, "analyse", data, *flags.split()]
    for name, start in [("ranks", ["mpirun", "-n", "3"]), ("local", [])]:
        words = [*start, *command, "--threads", "1" if start else "2", "--out", tmp_path / name]
        done = subprocess.run(words, capture_output=True, text=True, timeout=300)
        assert done.returncode == 0, done.stderr
    ranks, local = (cwcore.Analysis.load(tmp_path / name) for name in ("ranks", "local"))
    assert ranks.result.log_bayes == local.result.log_bayes
    np.testing.assert_array_equal(ranks.sky_limits.strain, local.sky_limits.strain)


def test_an_analysis_samples_its_noise_once(tmp_path, monkeypatch):
    problems, problem = [], noise_posterior.NoiseProblem
    monkeypatch.setattr(
        noise_posterior, "NoiseProblem", lambda *x: problems.append(x) or problem(*x)
    )
    model = cwcore.NoiseModel(cwcore.PowerLaw((-16, -13), 13 / 3, 3))
    array = cwcore.PulsarArray(cwcore.simulate(mock.SMALL[:2], snr=0).pulsars, model)
    options = {"prior": mock.NARROW, "search_options": {"dropout": False}, "frequencies": 1}
    cwcore.analyse(array, tmp_path, 1, waveform="monochromatic", sky_pixels=2, **options)
    assert len(problems) == 1

    # A new process that resumes the folder reads that posterior, and draws no noise again.
    expected = cwcore.Analysis.load(tmp_path).sky_limits.strain
    for path in [tmp_path / SUMMARY, *tmp_path.glob("jobs/sky-limits-*")]:
        path.unlink()
    monkeypatch.setattr(problem, "draw", None)
    again = cwcore.PulsarArray(array.pulsars, model)
    found = cwcore.analyse(again, tmp_path, 1, waveform="monochromatic", sky_pixels=2, **options)
    np.testing.assert_array_equal(found.sky_limits.strain, expected)


def test_two_sources_by_frequency():
    one = cwcore.simulate(mock.SMALL, mock.SOURCE, snr=16, seed=1).array
    quiet, other = (
        cwcore.simulate(
            mock.SMALL,
            mock.SOURCE | {"log10_fgw": -7.3, "log10_mc": 7.5, "gwphi": 1},
            snr=x,
            seed=2,
        )
        for x in (0, 11)
    )
    pairs = zip(one.pulsars, other.pulsars, quiet.pulsars, strict=True)
    array = one.with_residuals([a.residuals + b.residuals - c.residuals for a, b, c in pairs])
    edges, masses = np.array([5, 12, 25, 40, 60]) * 1e-9, (7, 8.4)
    found = cwcore.bayes_by_frequency(array, edges, prior=cwcore.Prior(log10_mc=masses))
    assert [(x["low"], x["high"]) for x in found.candidates] == [
        tuple(edges[1:3]),
        tuple(edges[3:]),
    ]
    for pair, value in [(edges[[0, -1]], found.total), (edges[3:], found.log_bayes[3])]:
        prior = cwcore.Prior(log10_fgw=tuple(np.log10(pair)), log10_mc=masses)
        assert value == pytest.approx(
            cwcore.search(array, prior=prior, dropout=False).log_bayes, abs=0.15
        )
    with pytest.raises(cwcore.InputError, match="rising"):
        cwcore.bayes_by_frequency(array, edges[::-1])


def test_a_twin_is_no_second_candidate():
    array, edges = (
        cwcore.simulate("II", snr=10).array,
        np.array([17.8, 23.7, 48.7, 56.2, 65, 75]) * 1e-9,
    )
    found = cwcore.bayes_by_frequency(array, edges, error=0.15)
    assert len(peaks(found)) == 2
    assert [x["low"] for x in found.candidates] == [edges[0]]


def test_the_fitted_wave_leaves_noise(injected, found):
    table = fitted_residuals(injected.array, found)
    before, after = (
        np.sum((x / table["error"]) ** 2)
        for x in (table["residual"], table["residual"] - table["wave"])
    )
    assert after / len(table["mjd"]) == pytest.approx(1, abs=0.25)
    leading = sum(found.pulsar_snr[name] ** 2 for name in set(table["pulsar"]))
    assert before - after == pytest.approx(leading, rel=0.3)


@pytest.mark.needs("astropy")
def test_the_cosmology_is_astropys():
    from astropy.cosmology import FlatLambdaCDM, Planck18

    z = np.geomspace(1e-4, 5, 30)
    distances, same = cosmology.luminosity_distance(z), FlatLambdaCDM(67.66, 0.3111)
    np.testing.assert_allclose(distances, same.luminosity_distance(z).value, rtol=1e-7)
    np.testing.assert_allclose(distances, Planck18.luminosity_distance(z).value, rtol=1e-3)
    np.testing.assert_allclose(cosmology.redshift_at(distances), z, rtol=1e-5)
    limit = UpperLimit(np.full(12, 1e-8), np.full(12, 1e-14), 0, 0.95, *sky.even_points(12))
    table = limit.excluded(1e10)
    volume = same.comoving_volume(cosmology.redshift_at(table["median_mpc"])).value
    np.testing.assert_allclose(table["volume_mpc3"], volume, rtol=1e-4)
    np.testing.assert_allclose(table["density_per_mpc3"], np.log(20) / volume, rtol=1e-4)


CATALOGUE = """Candidates
name,ra,dec,z,distance (Mpc),period (yr),period_error
=1+1 <b>,02:23:11.4,+42:59:31,0.021,,1.5,0
"NGC 1, #2",10,-20,,80,4,0.1
lost,400,0,0.1,,3,
timeless,1,1,0.1,,,
"""


def test_a_catalogue(data, injected, tmp_path, capsys):
    (path := tmp_path / "galaxies.csv").write_text(CATALOGUE)
    assert (
        main(["target", str(data), "--catalogue", str(path), "--out", str(tmp_path / "out")]) == 1
    )
    out, err = (" ".join(text.split()) for text in capsys.readouterr())
    assert "line 5 (lost) was not searched" in err
    assert "period (yr) observed orbital period yr 1.5 to 4 yr" in out
    assert "dec declination sexagesimal -20 to 42.99 deg" in out
    rows = list(csv.DictReader((tmp_path / "out" / "targets.csv").read_text().splitlines()))
    assert [(x["name"], x["status"]) for x in rows] == [
        ("'=1+1 <b>", "done"),
        ("NGC 1, #2", "done"),
        ("lost", "failed"),
        ("timeless", "failed"),
    ]
    page = (tmp_path / "out" / "report.html").read_text()
    assert all(x in page for x in ("=1+1 &lt;b&gt;", "95% mass limit", "passed the tests of conv"))
    one = cwcore.targeted_search(
        injected.array,
        "02:23:11.4",
        "+42:59:31",
        2 / (1.5 * oracle.YEAR),
        redshift=0.021,
        dropout=False,
    )
    assert one.source_frame_limit == one.chirp_mass_limit / 1.021
    assert float(rows[0]["source_frame_limit"]) == pytest.approx(one.source_frame_limit, rel=0.1)
    assert float(rows[0]["log_bayes_with_trials"]) == pytest.approx(
        one.log_bayes - np.log(2), abs=0.15
    )

import csv
import os
import pty
import shlex

import numpy as np
import pytest

import cwcore
from cwcore.cli import main
from cwcore.cli.flags import parser
from cwcore.cli.given import gather
from tests.support import processes, saving

QUICK = "--range log10_fgw -8 -7.5 --fix log10_mc 8.3 --error 0.1 --no-dropout"


@pytest.fixture
def run(data, tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder where `data` holds the injected array."""
    (tmp_path / "data").symlink_to(data)
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        assert main(shlex.split(line)) == status, capsys.readouterr().err
        return "".join(capsys.readouterr())

    return run


def columns(path):
    with open(path) as file:
        return {name: np.array(x, dtype=float) for name, *x in zip(*csv.reader(file), strict=True)}


def test_search_repeat_and_report(run, tmp_path):
    (tmp_path / "d.csv").write_text("J0000+0000 1.4 0.1")
    text = run(f"search data --out run {QUICK} --distances d.csv --common-log10-amplitude -15.5")
    result = cwcore.Result.load("run")
    assert f"ln B = {result.log_bayes:.2f} ±" in text
    assert "frequency (nHz)" in text
    assert result.settings["noise"]["common"]["log10_amplitude"] == -15.5
    run("search --config run/config.toml --out again")
    np.testing.assert_equal(cwcore.Result.load("again").samples, result.samples)
    assert cwcore.Result.load("again").settings == result.settings
    assert "--overwrite" in run("search data --out run", 2)
    assert "A candidate" in run("report run")
    assert (tmp_path / "run/report.html").stat().st_size > 50_000


def test_the_demo_on_a_terminal():
    ours, theirs = pty.openpty()
    process = processes.start("demo", stderr=theirs)
    os.close(theirs)
    shown = b""
    while True:
        try:
            shown += os.read(ours, 4096)
        except OSError:  # the terminal has closed
            break
    assert b"Exploring" in shown
    row = next(line for line in process.communicate()[0].splitlines() if "frequency" in line)
    true, found = map(float, row.split()[2:4])
    assert found == pytest.approx(true, rel=0.03)


def test_simulate_and_inspect(run):
    run("simulate --type II --snr 8 --seed 1 --out sim --source log10_mc 8")
    expected = cwcore.simulate("II", {"log10_mc": 8}, 8, 1).pulsars[0].residuals
    np.testing.assert_allclose(cwcore.load_pulsars("sim")[0].residuals, expected, atol=1e-15)
    assert "J1939+2134  425   16.3   1         5 ± 2 kpc" in run("inspect sim")
    assert "--overwrite" in run("simulate --type I --snr 0 --out sim", 2)
    assert "Wrote 9 pulsars" in run("simulate sim --source log10_h -1.4e1 --out again")


def test_a_misfit_is_shown_and_kept(run, injected, tmp_path):
    (tmp_path / "noise.txt").write_text("efac 0.5")
    assert "does not fit" in run("inspect data --noise noise.txt")
    assert run(f"search data --noise noise.txt --out run {QUICK}").count("does not fit") == 1
    assert any("does not fit" in text for text in cwcore.Result.load("run").warnings)


def test_scan(run, injected, tmp_path):
    run("scan data --out scan --sky-pixels 12")
    table = columns("scan/scan.csv")
    np.testing.assert_allclose(table["fp"], cwcore.fp(injected.array, table["fgw"]))
    assert (tmp_path / "scan/scan.png").read_bytes().startswith(b"\x89PNG")


def test_limits(run, data):
    run("limits data --out curve --fgw 5e-9 6e-8 --error 0.1")
    expected = cwcore.upper_limit(cwcore.PulsarArray(data), [5e-9, 6e-8], error=0.1)
    np.testing.assert_array_equal(columns("curve/limits.csv")["strain"], expected.strain)
    run("limits data --out sky --fgw 5e-9 --sky-pixels 4 --error 0.1")
    assert len(set(columns("sky/limits.csv")["gwphi"])) == 4


def test_a_noise_fit_and_a_search_that_samples(run):
    model = "--common-log10-amplitude -16 -13.5 --common-components 4 --correlation hellings-downs"
    model += " --sample spin-everywhere --noise-range spin gamma 2 5"
    assert "gw_log10_A" in run(f"noise data {model} --out fit --error 0.2")
    gamma = cwcore.NoiseFit.load("fit").samples["J0000+0000_red_noise_gamma"]
    assert 2 < gamma.min() < gamma.max() < 5
    assert "common(4)" in run("inspect data --noise fit/noise.json")
    assert "Without correlations" in run(
        f"search --config fit/config.toml --out run {QUICK} --fmax 4e-8"
    )
    assert "holds a search" in run(f"noise data {model} --out run --overwrite", 2)
    assert "common(30)" in run("inspect --common-log10-amplitude -15 data")


def test_target(run):
    aim = "--ra 02:23:11.4 --dec -42:59:31 --fgw 6e-8 --distance 85"
    text = run(f"target data {aim} --out run --no-dropout")
    (limit,) = columns("run/chirp_mass_limit.csv")["chirp_mass_limit"]
    assert f"Chirp mass below {limit:.3g}" in text


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("search nowhere --out run", "nowhere does not exist"),
        ("search data", "--out"),
        ("search --out run", "No data"),
        ("search data --out run --metod pml", "Did you mean '--method'"),
        ("search data --out run --method plm", "Did you mean 'pml'"),
        ("search data --out run --fmax 5e-8", "beyond this array's fmax"),
        ("search data --out run --common-gamma 4", "--common-log10-amplitude"),
        ("search data --out run --fix log10_mass 8", "Did you mean 'log10_mc'"),
        ("limits data --out run --sky-pixels 12", "one frequency"),
        ("report data", "result.json"),
        ("campaign none.toml", "none.toml does not exist"),
    ],
)
def test_mistakes(run, line, words):
    text = run(line, 2)
    assert words in text
    assert "Traceback" not in text
    assert not os.path.exists("run")


def test_files_of_the_user_are_kept(run, tmp_path):
    (tmp_path / "config.toml").write_text("seed = 3")
    assert "(config.toml)" in run("search data --config config.toml --out .", 2)
    assert (tmp_path / "config.toml").read_text() == "seed = 3"
    assert "a folder of its own" in run("search data --out data --overwrite", 2)


SETTINGS = 'method = "pml"\nfmax = 2.0e-7\n[noise.common]\nlog10_amplitude = -14.5\n'


@pytest.mark.parametrize("way", saving.TABLES)
def test_settings_however_saved(tmp_path, way):
    def read(content):
        (path := tmp_path / "search.toml").write_bytes(content)
        given = gather(parser().parse_args(["search", "--config", str(path)]))
        return given | {"method": given["method"].lower()}

    if way in saving.ANY_FORMAT or "case" in way:
        assert read(saving.TABLES[way](SETTINGS)) == read(SETTINGS.encode())
    else:
        with pytest.raises(cwcore.InputError, match=r"search\.toml is not valid TOML.*line"):
            read(saving.TABLES[way](SETTINGS))


def test_flags_override_a_file(run, tmp_path):
    (tmp_path / "search.toml").write_text(SETTINGS)
    flags = ["search", "--config", "search.toml", "--method", "tp", "--common-components", "5"]
    given = gather(parser().parse_args(flags))
    assert (given["method"], given["noise"].common) == ("tp", cwcore.PowerLaw(-14.5, components=5))
    (tmp_path / "search.toml").write_text("[noise]\nbare_error = true")
    assert "Did you mean 'bare_errors'" in run("inspect data --config search.toml", 2)

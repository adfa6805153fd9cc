"""Par and tim files, through the real PINT and with no network."""

import io
import sys

import numpy as np
import pytest

import cwcore
from cwcore.cli import main
from cwcore.readers.timing.noise_lines import noise_values
from cwcore.readers.timing.par import read_par
from cwcore.readers.timing.settings import Timing
from cwcore.readers.timing.tim import read_toas
from tests.support import mock, peers

pytestmark = [pytest.mark.needs("pint", "enterprise_extensions"), pytest.mark.xdist_group("pint")]
PAR = """
PSR {name}
RAJ {ra} 1
DECJ {dec} 1
F0 218.8 1
F1 -4e-16 1
PEPOCH 55000
DM 15.9
PX 1.2 1 0.1
EPHEM builtin
CLK TT(TAI)
UNITS TDB
TZRMJD 55000
TZRSITE coe
TZRFRQ 1400
EFAC -f low 1.2
EFAC -f high 0.9
EQUAD -f low 0.2
EQUAD -f high 0.1
ECORR -f low 0.15
ECORR -f high 0.25
TNRedAmp -13.7
TNRedGam 3.1
TNRedC 30
"""
VALUES = {"low_efac": 1.2, "high_efac": 0.9, "red_noise_log10_A": -13.7, "red_noise_gamma": 3.1}
for key, value in [
    ("low_log10_t2equad", 0.2),
    ("high_log10_t2equad", 0.1),
    ("low_log10_ecorr", 0.15),
    ("high_log10_ecorr", 0.25),
]:
    VALUES[key] = np.log10(value * 1e-6)


@pytest.fixture(autouse=True)
def offline(no_network):
    """PINT's child process inherits this."""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    from astropy import units
    from astropy.utils import iers
    from pint.models import get_model
    from pint.simulation import make_fake_toas_fromMJDs

    iers.conf.auto_download = False
    folder, rng = tmp_path_factory.mktemp("timing"), np.random.default_rng(0)
    for name, ra, dec in [
        ("J0100+2000", "01:00:00", "20:00:00"),
        ("J1400-4000", "14:00:00", "-40:00:00"),
    ]:
        (folder / f"{name}.par").write_text(text := PAR.format(name=name, ra=ra, dec=dec))
        days = np.repeat(np.sort(rng.uniform(53500, 56500, 50)), 2) + np.tile([0, 2e-6], 50)
        toas = make_fake_toas_fromMJDs(
            days, get_model(io.StringIO(text)), obs="coe", error=0.3 * units.us
        )
        toas.adjust_TOAs(rng.normal(0, 0.4, 100) * units.us)
        for i, flags in enumerate(toas.table["flags"]):
            flags["f"] = "low" if i % 4 < 2 else "high"
        toas.write_TOA_file(folder / f"{name}.tim")
    return folder


def test_a_search_agrees_with_enterprise(folder, tmp_path, monkeypatch):
    from enterprise.pulsar import PintPulsar
    from pint.models import get_model_and_toas

    assert main(["search", str(folder), "--out", str(tmp_path / "run")]) == 0
    theirs = []
    for par in sorted(folder.glob("*.par")):
        model, toas = get_model_and_toas(par, par.with_suffix(".tim"))
        theirs.append(pulsar := PintPulsar(toas, model, planets=False))
        pulsar.noisedict = {f"{pulsar.name}_{key}": x for key, x in VALUES.items()}

    monkeypatch.setitem(sys.modules, "pint.models", None)  # the conversion is kept
    ours = cwcore.PulsarArray(folder)
    assert ours.pulsars[0].distance == cwcore.Distance(1.2, 0.1, "parallax")
    own = {"pulsar_phase": [1, 2], "pulsar_distance": [pulsar.pdist[0] for pulsar in theirs]}
    source = mock.each(mock.sources(1, log10_h=-13.3, log10_fgw=-7.7))[0]
    expected = sum(  # one at a time, since a par file's harmonics are those of its own span
        peers.log_ratio([pulsar], cwcore.NoiseModel(), ours.tref, source, [phase])
        for pulsar, phase in zip(theirs, [1, 2], strict=True)
    )
    assert cwcore.Likelihood(ours, "full")(source | own) == pytest.approx(expected, rel=1e-4)

    same = cwcore.load_pulsars(theirs, distances={p.name: p.distance for p in ours.pulsars})
    expected = cwcore.search(
        cwcore.PulsarArray(same, cwcore.NoiseModel(span="pulsar")), dropout=False
    ).log_bayes
    assert cwcore.Result.load(tmp_path / "run").log_bayes == pytest.approx(expected, abs=0.1)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("EPHEM builtin", "EPHEM DE405", "ephemeris or clock file.*cannot fetch"),
        ("F0 218.8 1", "F0 fast", "PINT cannot read"),
        ("TNRedC 30", "TNShapeletEvent 3 55000 10 2", "cannot model.*TNShapeletEvent"),
        ("TNRedC 30", "DMMODEL DM 0", "cannot model DMMODEL.*--timing tempo2"),
        ("F0 218.8 1", "F0 218.80003 1", "lost phase connection"),
        ("UNITS TDB", "UNITS TCB", "Give the file the line UNITS TDB"),
    ],
)
def test_what_cannot_be_used_is_named(folder, tmp_path, old, new, words):
    for path in folder.glob("J0100*"):
        (tmp_path / path.name).write_text(path.read_text().replace(old, new))
    with pytest.raises(cwcore.InputError, match=words):
        cwcore.PulsarArray(tmp_path)


def test_without_pint_or_a_tim_file(folder, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pint.models", None)
    with pytest.raises(cwcore.InputError, match=r"pip install 'cwcore\[pint\]'"):
        cwcore.load_pulsars(folder)
    (tmp_path / "J1.par").write_text(PAR)
    with pytest.raises(cwcore.InputError, match="needs one tim file"):
        cwcore.load_pulsars(tmp_path)


def test_what_pint_needs_is_checked_first(folder, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("importlib.metadata.version", lambda _: "1.1.5")
        with pytest.raises(
            cwcore.InputError, match=r"at version 1\.1\.5, and cwcore needs 1\.1\.6"
        ):
            cwcore.load_pulsars(folder)
        old = Timing().fingerprint
    assert old != Timing().fingerprint
    monkeypatch.setattr("numpy.longdouble", np.float64)
    with pytest.raises(cwcore.InputError, match="long double is only a double"):
        cwcore.load_pulsars(folder)


def test_a_par_files_noise_is_its_authors(tmp_path):
    (tim := tmp_path / "a.tim").write_text("FORMAT 1\nt 1400 55000.1 1 pks -f low\n")
    noise = "RNAMP 0.02\nRNIDX -3\nECORR -f low 0.1\n"
    for mark, count in [("EPHVER 5", 100), ("CLOCK TT(TAI)", None), ("EPHVER 5\nTNRedC 7", 7)]:
        (tmp_path / "a.par").write_text(noise + mark)
        par = read_par(tmp_path / "a.par")
        values = noise_values(par.noise, par.author, read_toas(tim), np.array(["low"]), [])
        assert (values.get("red_noise_components"), values["single_toa_ecorr"]) == (count, 1)


def load_changed(folder, place, *changes):
    """The first pulsar, with some text of its files replaced."""
    for path in folder.glob("J0100*"):
        text = path.read_text()
        for old, new in changes:
            text = text.replace(old, new)
        (place / path.name).write_text(text)
    return cwcore.load_pulsars(place)[0]


def values_of(pulsar):
    return {key.split("_", 1)[1]: value for key, value in pulsar.noisedict.items()}


def test_each_red_line(folder, tmp_path):
    lines = "TNRedC 12\nTNDMAmp -13.1\nTNDMGam 2.2\nTNDMC 7\n"
    lines += "TNChromAmp -14.2\nTNChromGam 1.4\nTNChromC 9\nTNChromIdx 3.5"
    values = values_of(load_changed(folder, tmp_path, ("TNRedC 30", lines)))
    expected = {"red_noise_components": 12, "dm_gp_gamma": 2.2, "dm_gp_components": 7}
    expected |= {"chrom_gp_log10_A": -14.2, "chrom_gp_gamma": 1.4, "chrom_gp_idx": 3.5}
    assert {key: values.get(key) for key in expected} == expected


def test_tempos_amplitude_is_pints(folder, tmp_path):
    from pint.models import get_model

    changes = ("TNRedAmp -13.7", "RNAMP 0.02"), ("TNRedGam 3.1", "RNIDX -3.1")
    values = values_of(load_changed(folder, tmp_path, *changes))
    model = get_model(next(tmp_path.glob("*.par")))
    amplitude = model.components["PLRedNoise"].get_plc_vals()[0]
    assert values["red_noise_log10_A"] == pytest.approx(np.log10(amplitude), abs=1e-6)


def test_a_par_file_in_tcb(folder, tmp_path):
    rate = 1 - 1.550519768e-8  # of TDB against TCB, by the IAU's resolution B3 of 2006
    epoch = 43144.0003725 + (55000 - 43144.0003725) / rate
    changes = [("UNITS TDB", "UNITS TCB"), ("F0 218.8", f"F0 {218.8 * rate:.15f}")]
    changes += [("PEPOCH 55000", f"PEPOCH {epoch:.10f}")]
    ours, expected = load_changed(folder, tmp_path, *changes), cwcore.load_pulsars(folder)[0]
    np.testing.assert_allclose(ours.residuals, expected.residuals, atol=5e-8)


def test_tneq_is_not_scaled(folder, tmp_path):
    changes = ("EQUAD -f low 0.2", "TNEQ -f low -6.5"), ("EQUAD -f high 0.1", "TNEQ -f high -7")
    values = values_of(load_changed(folder, tmp_path, *changes))
    assert values["low_log10_tnequad"] == pytest.approx(-6.5)


def test_a_poor_parallax_flags_and_radio_frequencies(folder, tmp_path):
    changes = ("PX 1.2 1 0.1", "PX 1.2 1 0.5"), ("-f low", "-f low -group one")
    changes += (("-group one 1.2", "1.2"), ("-group one 0.", "0."))  # the par file stays as it was
    pulsar = load_changed(folder, tmp_path, *changes)
    assert pulsar.distance == cwcore.Distance(1.0, 0.2)
    assert set(pulsar.backend_flags) == {"one", "high"}
    np.testing.assert_allclose(pulsar.freqs, 1400, rtol=2e-4)


def test_a_changed_file_is_converted_again(folder, tmp_path):
    load_changed(folder, tmp_path)
    assert values_of(load_changed(folder, tmp_path, ("low 1.2", "low 1.3")))["low_efac"] == 1.3
    lines = (tim := next(tmp_path.glob("*.tim"))).read_text().splitlines(keepends=True)
    tim.write_text("FORMAT 1\nINCLUDE part.txt\n")
    for left_out in (1, 2):
        (tmp_path / "part.txt").write_text("".join(lines[:-left_out]))
        assert len(cwcore.load_pulsars(tmp_path)[0].toas) == 100 - left_out


def test_pints_tim_files_are_read_as_pint_does(tmp_path):
    from pint.toa import read_toa_file

    princeton = "1               1400.000 55000.1000000000000     1.00"
    toa = "1400.0 5500{}.1 1.0 gbt".format
    (tmp_path / "a.tim").write_text(f"FORMAT 1\nIPTA_1.ar {toa(1)}\nEQUAD 3\nx.ar {toa(2)}\n")
    (tmp_path / "b.tim").write_text(f"C guppi_55000.ar {toa(3)}\nx.ar {toa(4)}\n")
    start = f"{princeton}\nFORMAT 1\nEFAC 2\nTIME 0.5\nEMAX 1.5\nINCLUDE a.tim\nx.ar {toa(5)}\n"
    (path := tmp_path / "all.tim").write_text(start)
    ours, theirs = read_toas(path, by_pint=True), read_toa_file(path)[0]
    np.testing.assert_allclose(ours.errors, [x.error.value for x in theirs])
    np.testing.assert_allclose(ours.days, [x.mjd.mjd for x in theirs])
    assert list(ours.sum_of("to")) == [float(x.flags.get("to", 0)) for x in theirs]
    assert any("do not hold in 1 included" in text for text in read_toas(path).repairs)
    path.write_text("FORMAT 1\nINCLUDE b.tim\n")
    assert read_toas(path).mjds == ["55004.1"]

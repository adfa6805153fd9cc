"""Par and tim files, through the real PINT and with no network."""

import io
import socket
import sys

import numpy as np
import pytest

import cwcore
from cwcore.cli import main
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
def offline(monkeypatch):
    def refuse(*_, **__):
        raise OSError("name resolution is switched off")

    monkeypatch.setattr(socket, "getaddrinfo", refuse)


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
    expected = peers.log_ratio(theirs, cwcore.NoiseModel(), ours.tref, source, [1, 2])
    assert cwcore.Likelihood(ours, "full")(source | own) == pytest.approx(expected, rel=1e-4)

    same = cwcore.load_pulsars(theirs, distances={p.name: p.distance for p in ours.pulsars})
    expected = cwcore.search(cwcore.PulsarArray(same), dropout=False).log_bayes
    assert cwcore.Result.load(tmp_path / "run").log_bayes == pytest.approx(expected, abs=0.1)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("EPHEM builtin", "EPHEM DE405", "ephemeris or clock file.*cannot fetch"),
        ("F0 218.8 1", "F0 fast", "PINT cannot read"),
        ("TNRedC 30", "TNBandNoise 0 1000 -13 2 30", "cannot model.*TNBANDNOISE"),
        ("TNRedC 30", "TNGroupNoise -f low -13 2 30", "cannot model.*TNGROUPNOISE"),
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

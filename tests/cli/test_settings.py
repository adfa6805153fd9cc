"""Every pair of a command and a setting: the setting reaches the work, or draws a warning."""

import csv

import pytest
import tomli_w

import cwcore
from cwcore.analyses import search, several, targeted
from cwcore.base.cautions import collected_warnings
from cwcore.cli import given, injections, main, searches, surveys
from cwcore.config import settings
from cwcore.likelihood.array import core_of
from cwcore.pipeline import catalogue, running
from cwcore.simulation import realisation
from tests.support import mock

GALAXY = "--ra 35 --dec 43 --fgw 2e-8 --distance 85"
# Each command's words, and the function that does its work.
COMMANDS = {
    "search": ("search", search, "search"),
    "search --most": ("search", several, "search_several"),
    "target": (f"target {GALAXY}", targeted, "search"),
    "target --catalogue": ("target --catalogue galaxies.csv", catalogue, "search_catalogue"),
    "analyse": ("analyse", running, "analyse"),
    "noise": ("noise", searches, "fit_noise"),
    "limits": ("limits", surveys, "upper_limit"),
    "scan": ("scan", surveys, "scan_statistics"),
    "simulate": ("simulate --snr 3", realisation, "simulate"),
    "inspect": ("inspect", cwcore.PulsarArray, "describe"),
}
VALUES = {
    "data": "other",
    "noise_values": "noise.json",
    "distances": "distances.json",
    "timing": "tempo2",
    "ephemeris": "DE440",
    "clock_files": "clocks",
    "noise": {"common": {"log10_amplitude": -15}},
    "fmax": 1.1e-7,
    "tref": 4.7e9,
    "method": "fixed-distance",
    "prior": {"cos_inc": [0, 1], "log10_fgw": [-8, -7.5]},
    "sampler": "tempering",
    "sampler_options": {"live_points": 123},
    "quadrature": "gauss-kronrod",
    "error": 0.123,
    "samples": 123,
    "dropout": False,
    "waveform": "chirping",
    "most": 3,
    "seed": 123,
    "threads": 123,
    "time_limit": 1e6,
    "out": "elsewhere",
}


class Reached(Exception):
    """Ends a command at its work."""


@pytest.fixture(scope="module")
def place(tmp_path_factory):
    folder, mocks = (
        tmp_path_factory.mktemp("settings"),
        [x | {"cadence_days": 200} for x in mock.SMALL[:1]],
    )
    for name, seed in [("data", 0), ("other", 1)]:
        cwcore.simulate(mocks, snr=0, seed=seed).save(folder / name)
    (folder / "noise.json").write_text('{"J0000+0000_mock_efac": 1.2}')
    (folder / "distances.json").write_text('{"J0000+0000": [2, 0.1]}')
    (folder / "galaxies.csv").write_text("ra,dec,z,period (yr)\n10,20,0.02,1.1\n")
    (folder / "clocks").mkdir()
    (folder / "clocks/a.clk").touch()
    return folder


def summary(value):
    """An argument as something to compare."""
    if isinstance(value, cwcore.PulsarArray):
        return core_of(value).digests, value.noise, value.fmax, value.tref
    return None if callable(value) else repr(value)


def run(command, place, extra, monkeypatch):
    """What the command hands to its work, and the settings that it calls unused."""
    (words, owner, name), seen, build = COMMANDS[command], [], settings.load_pulsars

    def work(*arguments, **options):
        limited = options.pop("time_limit", None) is not None
        seen.extend(
            [*map(summary, arguments), {k: summary(x) for k, x in options.items()}, limited]
        )
        raise Reached

    def claim(out, *arguments, real=surveys.claim):
        seen.append(out)
        return real(out, *arguments)

    config = {"data": "data"} | ({} if command == "inspect" else {"out": "out"})
    config |= ({"most": 2} if command == "search --most" else {}) | extra
    (place / "config.toml").write_text(tomli_w.dumps(config))
    with monkeypatch.context() as patch, collected_warnings() as warnings:
        patch.chdir(place)
        patch.setattr(owner, name, work)
        patch.setattr(
            settings,
            "load_pulsars",
            lambda *a, **k: seen.append(k.get("threads")) or build(*a, **k),
        )
        for module in (surveys, injections):
            patch.setattr(module, "claim", claim)
        with pytest.raises(Reached):
            main([*words.split(), "--config", "config.toml"])
    return seen, [
        x for one in warnings if one.kind == "unused setting" for x in one.fields["settings"]
    ]


@pytest.mark.parametrize("command", COMMANDS)
def test_every_setting_takes_effect_or_warns(command, place, monkeypatch):
    assert (set(VALUES), set(COMMANDS)) == (set(given.KEYS), set(given.UNUSED))
    plain, unused = run(command, place, {}, monkeypatch)
    assert not unused
    for key, value in VALUES.items():
        if (command, key) == ("search", "most"):
            continue  # it makes that the other command
        value = "monochromatic" if (command, key) == ("analyse", "waveform") else value
        seen, unused = run(command, place, {key: value}, monkeypatch)
        assert (seen != plain) != (key in unused), key


def test_a_targets_prior_and_a_limits_error_apply(data, tmp_path, capsys):
    config = {"prior": {"cos_inc": [0.5, 1], "log10_mc": [8, 9], "gwphi": [1, 2]}, "error": 0.2}
    (path := tmp_path / "config.toml").write_text(tomli_w.dumps(config | {"dropout": False}))
    shared = [str(data), "--config", str(path)]
    assert main(["target", *shared, *GALAXY.split(), "--out", str(tmp_path / "target")]) == 0
    samples = cwcore.Result.load(tmp_path / "target").samples
    assert samples["cos_inc"].min() >= 0.5
    assert 8 <= samples["log10_mc"].min() < samples["log10_mc"].max() <= 9
    assert "The prior's gwphi is not used" in capsys.readouterr().err

    errors = []
    for i, flags in enumerate([[], ["--error", "0.004"]]):
        assert (
            main(["limits", *shared, *flags, "--fgw", "5e-8", "--out", str(tmp_path / str(i))]) == 0
        )
        row = next(csv.DictReader((tmp_path / str(i) / "limits.csv").read_text().splitlines()))
        errors.append(float(row["error"]) / float(row["strain"]))
    assert errors[0] > 0.006 > 0.004 > errors[1]  # the default is 0.006


def test_a_campaign_names_what_it_cannot_use(injected):
    config = {"array": injected.array, "snrs": [0], "fmax": 1e-8, "noise_from": "posterior"}
    with collected_warnings() as warnings:
        cwcore.campaign(config, time_limit=0)
    assert [x.fields["settings"] for x in warnings[:2]] == [["fmax"], ["noise_from"]]


def test_a_catalogue_takes_a_prior_and_is_overwritten_when_asked(injected, tmp_path):
    (path := tmp_path / "galaxies.csv").write_text("ra,dec,z,period (yr)\n10,20,0.02,1.1\n")
    call, prior = (injected.array, path, tmp_path / "out"), cwcore.Prior(cos_inc=1)
    anyhow = cwcore.search_catalogue(*call, error=0.1)["chirp_mass_limit"][0]
    with collected_warnings() as warnings:  # what a galaxy sets is no change of the plan
        cwcore.search_catalogue(*call, error=0.1, prior=cwcore.Prior(log10_fgw=-8, log10_mc=9))
    assert [x.fields["settings"] for x in warnings] == [["prior.log10_mc"], ["prior.log10_fgw"]]
    with pytest.raises(cwcore.InputError, match="other prior"):
        cwcore.search_catalogue(*call, error=0.1, prior=prior)
    face_on = cwcore.search_catalogue(*call, error=0.1, prior=prior, overwrite=True)
    assert face_on["chirp_mass_limit"][0] < 0.8 * anyhow

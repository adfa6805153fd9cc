"""What each release wrote still opens."""

import base64
import json
from pathlib import Path

import numpy as np
import pytest

import cwcore
from cwcore.base.cautions import collected_warnings
from cwcore.cli import main
from tests.formats.write import CAMPAIGN, PAPER, SAMPLED, SEARCH


@pytest.fixture(params=sorted(Path(__file__).parent.glob("v*")), ids=lambda path: path.name)
def unpack(request, tmp_path):
    return unpacker(request.param, tmp_path)


def unpacker(version, tmp_path):
    def unpack(name):
        fixture = json.loads((version / f"{name}.json").read_text())
        for file, text in fixture["files"].items():
            (path := tmp_path / name / file).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(base64.b64decode(text))
        return tmp_path / name, fixture["expected"]

    return unpack


def test_pulsars(unpack):
    folder, expected = unpack("pulsars")
    array = cwcore.PulsarArray(folder)
    assert array.names == expected["names"]
    assert array.pulsars[0].distance == cwcore.Distance(1.0, 0.1)
    assert cwcore.fp(array, 2e-8) == pytest.approx(expected["fp"], rel=1e-5)
    assert json.loads((folder / "truth.json").read_text())["snr"] == pytest.approx(6)


@pytest.mark.parametrize("path", sorted(Path(__file__).parent.glob("v*/joined.json")))
def test_joined_pulsars(path, tmp_path):
    folder, expected = unpacker(path.parent, tmp_path)("joined")
    array = cwcore.PulsarArray(folder)
    assert list(array.describe()[0]["data_sets"]) == expected["data_sets"]
    assert cwcore.fp(array, 2e-8) == pytest.approx(expected["fp"], rel=1e-5)


@pytest.mark.parametrize("path", sorted(Path(__file__).parent.glob("v*/several.json")))
def test_several_sources_open(path, tmp_path):
    folder, expected = unpacker(path.parent, tmp_path)("several")
    found = cwcore.SeveralResult.load(folder)
    assert f"{found.log_bayes[2]:.2f} ± {found.log_bayes_error[2]:.2f} for 2" in expected["text"]
    assert f"{found.sources[0].probability:.2f}  {found.sources[0].snr:.1f}" in expected["text"]
    folder, expected = unpacker(path.parent, tmp_path)("two_sources")
    sources = json.loads((folder / "truth.json").read_text())["sources"]
    assert [x["snr"] for x in sources] == pytest.approx(expected["snrs"])
    assert list(found.pulsar_distance) == cwcore.PulsarArray(folder).names


def test_a_run_opens_and_repeats(unpack, tmp_path):
    folder, expected = unpack("run")
    result = cwcore.Result.load(folder)
    assert result.log_bayes == expected["log_bayes"]
    assert result.converged is expected.get("converged")
    assert {name: values[0] for name, values in result.samples.items()} == expected["first"]
    flags = ["--config", folder / "config.toml", "--out", tmp_path / "again"]
    assert main(["search", *map(str, [unpack("pulsars")[0], *flags])]) == 0
    again = cwcore.Result.load(tmp_path / "again")
    assert again.log_bayes == pytest.approx(result.log_bayes, abs=0.15)
    assert again.input_hashes == result.input_hashes


@pytest.mark.parametrize("path", sorted(Path(__file__).parent.glob("v*/fit.json")))
def test_sampled_noise_opens(path, tmp_path):
    folder, expected = unpacker(path.parent, tmp_path)("fit")
    fit = cwcore.NoiseFit.load(folder)
    assert f"{fit.best['gw_log10_A']:.2f}" in expected["text"]
    assert len(fit.samples["gw_log10_A"]) == 20
    folder, expected = unpacker(path.parent, tmp_path)("sampled")
    result = cwcore.Result.load(folder)
    assert result.log_bayes_uncorrelated == expected["log_bayes"]
    assert len(result.noise_alone_samples["gw_log10_A"]) == 20


@pytest.mark.parametrize("path", sorted(Path(__file__).parent.glob("v*/analysis.json")))
def test_an_analysis_opens_and_resumes(path, tmp_path):
    unpack = unpacker(path.parent, tmp_path)
    folder, expected = unpack("analysis")
    assert cwcore.Analysis.load(folder).limits.strain.tolist() == expected["strain"]
    assert cwcore.Analysis.load(folder).converged is expected.get("converged")
    (folder / "analysis.json").unlink()
    found = cwcore.analyse(cwcore.PulsarArray(unpack("pulsars")[0]), folder, **PAPER)
    assert found.limits.strain.tolist() == expected["strain"]
    (mixed,) = (x for x in found.warnings if x.kind == "versions")
    assert mixed.fields["versions"] == [found.result.versions["cwcore"], cwcore.__version__]


@pytest.mark.parametrize(("value", "status"), [(-8, "rejected"), (20, "unconfirmed")])
def test_an_old_analysis_gets_todays_verdicts(value, status, tmp_path):
    folder = unpacker(Path(__file__).parent / "v2", tmp_path)("analysis")[0]
    content = json.loads((folder / "analysis.json").read_text())
    content["candidates"][0] |= {"coherence": value, "p_value": 1.0}
    (folder / "analysis.json").write_text(json.dumps(content))
    result = json.loads((folder / "search/result.json").read_text())
    (folder / "search/result.json").write_text(
        json.dumps(result | {"sole_support": [], "confirmation": {}})
    )
    found = cwcore.Analysis.load(folder)
    (peak,) = found.rejected if status == "rejected" else found.candidates
    assert len(found.candidates + found.rejected) == 1
    assert (peak["status"], peak["p_value"]) == (status, None)
    assert found.verdict == peak["verdict"]
    assert ("unrelated sinusoids" if value < 0 else "an earlier release") in found.verdict
    assert {x.kind for x in found.warnings} <= {"unknown"}


def test_a_checkpoint_resumes(unpack):
    folder, expected = unpack("checkpoint")
    result = cwcore.search(cwcore.PulsarArray(unpack("pulsars")[0]), out=folder, **SEARCH)
    assert result.diagnostics["resumed"]
    assert result.log_bayes == pytest.approx(expected["log_bayes"], abs=0.15)


@pytest.mark.parametrize(("name", "noise"), [("checkpoint", None), ("sampled_checkpoint", SAMPLED)])
def test_a_checkpoint_of_version_1_keeps_its_exploration_and_proposals(name, noise, tmp_path):
    unpack, stages = unpacker(Path(__file__).parent / "v2", tmp_path), []
    (folder, expected), array = unpack(name), cwcore.PulsarArray(unpack("pulsars")[0], noise)
    with np.load(folder / "checkpoint.npz") as file:
        (calls,) = (
            file[x]
            for x in file
            if x.endswith("Exploring/calls") and "0.3" not in x and "0.6" not in x
        )
    with pytest.warns(cwcore.CwcoreWarning, match="earlier release wrote this checkpoint"):
        result = cwcore.search(array, out=folder, progress=lambda x, _: stages.append(x), **SEARCH)
    assert result.converged
    assert result.diagnostics["sampler"]["calls"] == calls
    assert stages.count("Exploring") <= 2  # once for each lower spectrum
    assert result.log_bayes == pytest.approx(expected["log_bayes"], abs=0.3)


def test_a_campaign_opens_and_grows(unpack):
    folder, expected = unpack("campaign")
    assert len(cwcore.Campaign.load(folder).samples[0]["log10_h"]) == 3
    with collected_warnings() as given:
        grown = cwcore.campaign(CAMPAIGN | {"realisations": 2}, folder, workers=1)
    versions = [x.fields["versions"] for x in given if x.kind == "versions"]
    assert versions == [["0.2.0" if "converged" in expected else "0.1.0", cwcore.__version__]]
    assert (grown.converged is None) == ("converged" not in expected)
    assert grown.table["converged"][1] == 1
    assert grown.table["status"].tolist() == ["done", "done"]
    assert grown.table["log_bayes"][0] == expected["log_bayes"]


@pytest.mark.parametrize(
    ("name", "file", "kind"),
    [("run", "result.json", cwcore.Result), ("campaign", "campaign.json", cwcore.Campaign)],
)
def test_a_newer_version_asks_for_an_upgrade(unpack, name, file, kind):
    path = unpack(name)[0] / file
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 99}))
    with pytest.raises(cwcore.InputError, match="Upgrade cwcore"):
        kind.load(path.parent)

"""Writes the fixtures of a new format version: python -m tests.formats.write FOLDER

A released fixture is never written again. Each holds a folder as JSON, to stay a text file.
"""

import base64
import json
import sys
import tempfile
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np

import cwcore
from cwcore.data.tabulated import Tabulated
from tests.support import mock

FIXED = {"log10_mc": 8.3, "cos_gwtheta": 0.3, "gwphi": 4, "cos_inc": 0.4, "psi": 1.26, "phase0": 1}
PRIOR = {"log10_fgw": [-7.8, -7.7], "log10_h": [-15, -13]} | FIXED
SEARCH = {"prior": cwcore.Prior(**PRIOR), "error": 0.1, "sampler_options": {"live_points": 100}}
ARRAY = [one | {"cadence_days": 150} for one in mock.SMALL[:2]]
CAMPAIGN = {
    "array": ARRAY,
    "sources": [mock.SOURCE],
    "snrs": [5],
    "prior": PRIOR,
    "keep_samples": 3,
}
PAPER = {"prior": SEARCH["prior"], "frequencies": 2, "sky_pixels": 2, "simulations": 0}
SAMPLED = cwcore.NoiseModel(cwcore.PowerLaw((-16, -13), components=3), correlation="hellings-downs")


def pack(folder, path, **expected):
    files = {
        str(file.relative_to(folder)): base64.b64encode(file.read_bytes()).decode()
        for file in sorted(folder.rglob("[!.]*"))
        if file.is_file()
    }
    with open(path, "x") as file:
        json.dump({"expected": expected, "files": files}, file, indent=1)


def write_joined(work, out):
    """A joined pulsar, one of whose parts has the noise that `from_enterprise` stores."""
    first = cwcore.simulate(ARRAY[:1], mock.SOURCE, 3).array.pulsars[0]
    count, waves = len(first.toas), np.sin(np.outer(first.toas, [1e-8, 3e-8]))
    table = Tabulated(
        1.2 * first.toaerrs, np.empty((count, 0)), 1e-7 * waves, 1e-8 * waves[:, 0], ("dm",)
    )
    second = replace(first, toas=first.toas + 4e6, noisedict={}, tabulated=table)
    pulsars = cwcore.combine([first], [second], names=["one", "two"])
    cwcore.save_pulsars(pulsars, work / "joined")
    fp = float(cwcore.fp(cwcore.PulsarArray(pulsars), 2e-8))
    pack(work / "joined", out / "joined.json", data_sets=["one", "two"], fp=fp)


def write_several(work, out):
    """A simulation of two sources, one of them eccentric, and a search for several in it."""
    sources = [mock.SOURCE, mock.SOURCE | {"log10_fgw": -7.6, "eccentricity": 0.1}]
    made = cwcore.simulate(ARRAY, sources, [9, 1])
    made.save(work / "two")
    pack(work / "two", out / "two_sources.json", snrs=[9, 1])
    with patch("cwcore.analyses.findings.MOST_SAMPLES", 20):
        found = cwcore.search_several(made.array, 2, out=work / "several", prior=SEARCH["prior"])
    pack(work / "several", out / "several.json", text=str(found))


def stop(stage, done):
    if stage == "Measuring":
        raise KeyboardInterrupt


def main(work, out):
    out.mkdir(exist_ok=True)
    made = cwcore.simulate(ARRAY, mock.SOURCE, 6)
    made.save(work / "pulsars")
    fp = float(cwcore.fp(made.array, 2e-8))
    pack(work / "pulsars", out / "pulsars.json", names=made.array.names, fp=fp)

    write_joined(work, out)
    write_several(work, out)

    result = cwcore.search(made.array, samples=30, out=work / "run", **SEARCH)
    first = {name: float(values[0]) for name, values in result.samples.items()}
    pack(work / "run", out / "run.json", log_bayes=result.log_bayes, first=first, converged=True)

    with (
        patch.multiple("cwcore.inference.run", INTERVAL=0, WORK_PER_CHECKPOINT=0),
        suppress(KeyboardInterrupt),
    ):
        cwcore.search(
            cwcore.PulsarArray(work / "pulsars"), out=work / "cut", progress=stop, **SEARCH
        )
    pack(work / "cut", out / "checkpoint.json", log_bayes=result.log_bayes)

    array = cwcore.PulsarArray(work / "pulsars", SAMPLED)
    fit = cwcore.fit_noise(array, out=work / "fit", samples=20)
    pack(work / "fit", out / "fit.json", text=str(fit))
    with patch("cwcore.analyses.findings.MOST_SAMPLES", 20):
        result = cwcore.search(array, samples=20, out=work / "sampled", **SEARCH)
    pack(work / "sampled", out / "sampled.json", log_bayes=result.log_bayes_uncorrelated)

    with patch("cwcore.analyses.findings.MOST_SAMPLES", 20):
        found = cwcore.analyse(cwcore.PulsarArray(work / "pulsars"), work / "paper", **PAPER)
    for name in (
        "report.html",
        "table.tex",
        *(x.relative_to(work / "paper") for x in (work / "paper/figures").iterdir()),
    ):
        (work / "paper" / name).unlink()  # they follow from the rest
    pack(work / "paper", out / "analysis.json", strain=found.limits.strain.tolist(), converged=True)

    done = cwcore.campaign(CAMPAIGN, work / "campaign")
    pack(
        work / "campaign",
        out / "campaign.json",
        log_bayes=done.table["log_bayes"][0],
        converged=True,
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder), Path(sys.argv[1]))

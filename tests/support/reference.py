"""The real and mock data sets that are kept beside the checkout, and their reference values."""

import json
import os
import warnings
from functools import cache
from pathlib import Path

import cwcore
from cwcore.config import settings

ROOT = Path(os.environ.get("CWCORE_SHARED") or Path(__file__).resolve().parents[3] / "shared")
PRESENT = (ROOT / "reference").is_dir()
RELEASES = ROOT / "data" / "releases"
LOG_BAYES = {
    "type1_snr0": -0.76,
    "type1_snr6": 8.48,
    "type1_snr10": 35.73,
    "epta_dr2": -0.54,
    "ng15": 10.87,
}
EPTA_LIMIT = 1.01e-14  # 95%, at 10 nHz


def folder(name):
    return ROOT / "data" / (f"mock/{name}" if name.startswith("type1") else name)


@cache
def values(name):
    return json.loads((ROOT / "reference" / f"{name}.json").read_text())


def noise(name, auto=False):
    given = {} if name.startswith("type1") else values(name)["noise"]
    return settings.noise_model({k: x for k, x in given.items() if k == "common" or not auto})


@cache
def pulsars(name):
    return cwcore.load_pulsars(folder(name))


def nanograv():
    """All 52 of its pulsars that are at hand, with the release's noise values and distances."""
    return cwcore.load_pulsars(
        [folder("ng15"), folder("ng15_more")],
        noise_values=RELEASES / "ng15/v1p1_all_dict.json",
        distances=RELEASES / "ng15/pulsar_distances_15yr.json",
    )


@cache
def array(name, auto=False):
    tref = None if name in ("type1_snr0", "type1_snr6") else values(name)["tref"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cwcore.CwcoreWarning)
        return cwcore.PulsarArray(pulsars(name), noise(name, auto), tref=tref)


@cache
def eccentric_array(name):
    given = values(f"eccentric/{name}")
    chosen = [
        x for x in cwcore.load_pulsars(ROOT / "data" / given["data"]) if x.name in given["pulsars"]
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cwcore.CwcoreWarning)
        return cwcore.PulsarArray(chosen, tref=given["tref"])


def noise_cases():
    return values("noise/bayes_factors") | values("noise/large")


def noise_case(name):
    """The array, the prior and the reference values of a case with sampled or correlated noise."""
    case = noise_cases()[name]
    law = cwcore.PowerLaw(*case["common"], components=case["components"])
    model = cwcore.NoiseModel(law, sample=case["sample"], correlation="hellings-downs")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cwcore.CwcoreWarning)
        built = cwcore.PulsarArray(ROOT / "data" / case["data"], model)
    return built, cwcore.Prior(**case.get("prior", {})), case

"""The list of sources in whole arrays, with sampled noise, correlations and the chirp.

Name cases to run only those. Each takes several minutes.
"""

import json
import sys
import time

import numpy as np

import cwcore
from cwcore import NoiseModel, PowerLaw
from tests.support import reference
from tests.support.listing import listing_faults

from . import Table

BACKGROUND = NoiseModel(PowerLaw(-14.62, 13 / 3, 14), correlation="hellings-downs")


def _stored(name: str) -> tuple[list, list[dict]]:
    truth = reference.folder(name) / "truth.json"
    sources = json.loads(truth.read_text()).get("sources", []) if truth.exists() else []
    return reference.pulsars(name), sources


def _simulated(fgw: list[float], masses: list[float], snrs: list[float]) -> tuple[list, list[dict]]:
    """In 60 uneven pulsars, with random positions and orientations."""
    rng, prior = np.random.default_rng(len(fgw)), cwcore.Prior()
    angles = "cos_gwtheta", "gwphi", "cos_inc", "psi", "phase0"
    sources = [
        {"log10_fgw": np.log10(f), "log10_mc": mass}
        | {name: rng.uniform(*prior.bounds(name)) for name in angles}
        for f, mass in zip(fgw, masses, strict=True)
    ]
    made = cwcore.simulate(60, sources, snrs, draw_distances=True, noise=BACKGROUND, fmax=1e-9)
    return made.pulsars, made.truth["sources"]


# Each case's data, its common process's harmonics, and `most`.
CASES = {
    "four_sources": (lambda: _stored("mock/four_sources"), 14, 6),
    "four_others": (
        lambda: _simulated(
            [8e-9, 2.3e-8, 2.36e-8, 5.2e-8], [9.2, 8.9, 8.5, 8.8], [11, 11, 9.5, 10]
        ),
        14,
        5,
    ),
    "heavy": (lambda: _simulated([2.5e-8], [9.6], [30]), 14, 2),
    "large_background": (lambda: _stored("mock/large_background"), 14, 2),
    "epta_dr2": (lambda: _stored("epta_dr2"), 9, 3),
}


def main(*names: str) -> None:
    header = "Data", "True SNRs", "ln B of 1, 2, … sources", "Probabilities", "Missed", "False"
    with Table(*header, "Converged", "Seconds") as table:
        for name in names or CASES:
            data, components, most = CASES[name]
            (pulsars, truths), started = data(), time.perf_counter()
            common = PowerLaw((-18, -11), (0, 7), components)
            noise = NoiseModel(common, sample=["spin"], correlation="hellings-downs")
            array = cwcore.PulsarArray(pulsars, noise)
            found = cwcore.search_several(array, most, waveform="chirping")
            faults = listing_faults(found, truths)
            table.row(
                name,
                ", ".join(f"{x['snr']:.3g}" for x in truths) or "none",
                ", ".join(f"{x:.1f}" for x in found.log_bayes[1:]),
                ", ".join(f"{x.probability:.2f}" for x in found.sources[: most + 1]) or "none",
                *faults,
                "yes" if found.converged else ", ".join(found.failed_tests),
                f"{time.perf_counter() - started:.0f}",
                passed=found.converged and not any(faults),
            )


if __name__ == "__main__":
    main(*sys.argv[1:])

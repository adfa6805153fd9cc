"""Time and memory of a search with sampled noise, by the number of pulsars."""

import itertools
import json

import numpy as np

import cwcore
from cwcore.signals import sky
from validation import Table

from .measuring import process, seconds

SIZES = 25, 80, 250
CORRELATIONS = None, "hellings-downs"


def measure(count: int, correlation: str | None) -> list[float]:
    """Seconds for the set-up and for the search, and the search's blocks and error.

    A third of the pulsars have spin noise, as in EPTA's data. Their errors grow with their number,
    so that every array is as sensitive.
    """
    design = {"cadence_days": 30, "rms_ns": 100 * count**0.5}
    described = [
        {"name": f"P{i}", "ra": np.degrees(phi), "dec": np.degrees(np.arcsin(z))}
        | design
        | ({"red_log10_amplitude": -14} if i % 3 == 0 else {})
        for i, (z, phi) in enumerate(zip(*sky.even_points(count), strict=True))
    ]
    true = cwcore.NoiseModel(cwcore.PowerLaw(-14.6, components=5), correlation=correlation)
    pulsars, made = cwcore.simulate(described, noise=true, fmax=1e-9).pulsars, []
    noise = cwcore.NoiseModel(
        cwcore.PowerLaw((-18, -11), (0, 7), 5), sample=["spin"], correlation=correlation
    )
    setup = seconds(lambda: made.append(cwcore.PulsarArray(pulsars, noise)))
    time = seconds(lambda: made.append(cwcore.search(made[0], error=0.1, dropout=False)))
    return [setup, time, made[1].diagnostics["importance"]["blocks"], made[1].log_bayes_error]


def main() -> None:
    with Table(
        "Pulsars", "Correlation", "Set-up (s)", "Search (s)", "Blocks", "Error", "Peak memory (MB)"
    ) as table:
        for case in itertools.product(SIZES, CORRELATIONS):
            code = f"from benchmarks.noise_scaling import measure; print(measure{case})"
            _, memory, output = process("-c", code)
            setup, time, blocks, error = json.loads(output)
            cells = f"{setup:.2f}", f"{time:.1f}", blocks, f"{error:.2f}", f"{memory:.0f}"
            table.row(case[0], case[1] or "none", *cells)


if __name__ == "__main__":
    main()

"""Whether an eccentric binary's 90% intervals cover the truth, in a campaign of small arrays."""

import sys

import numpy as np
from scipy.stats import binomtest, kstest

import cwcore

from . import Table

SIMULATIONS, LEVEL, LEAST_P = 50, 0.9, 0.01
CAMPAIGN = {
    "array": [
        {"name": f"P{i}", "ra": 137.5 * i % 360, "dec": -60 + 17 * i, "cadence_days": 30}
        for i in range(6)
    ],
    "sources": "prior",
    "waveform": "eccentric",
    "prior": {"log10_fgw": [-7.9, -7.7], "log10_h": [-14.2, -14.1], "log10_mc": [7.5, 8.5]},
    "fmax": 2e-8,
    "error": 0.15,
    "samples": 200,
    "realisations": SIMULATIONS,
}


def main(seed: int = 0) -> None:
    found = cwcore.campaign(CAMPAIGN | {"seed": seed}).table
    low, middle, high = np.quantile(found["true_snr"], [0.05, 0.5, 0.95])
    print(f"The median SNR is {middle:.1f}, and 90% lie from {low:.1f} to {high:.1f}.")
    print(f"{np.sum(found['converged'] == 1)} of {SIMULATIONS} searches converged.\n")
    with Table("Parameter", "Covered", "p of that count", "p of uniform ranks") as table:
        for name in ("log10_fgw", "eccentricity", "log10_h", "log10_mc"):
            ranks = found[f"rank_{name}"]
            covered = int(np.sum(np.abs(ranks - 0.5) <= LEVEL / 2))
            chances = binomtest(covered, SIMULATIONS, LEVEL).pvalue, kstest(ranks, "uniform").pvalue
            cells = (f"{x:.2f}" for x in chances)
            table.row(name, f"{covered} of {SIMULATIONS}", *cells, passed=min(chances) > LEAST_P)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

"""The coverage of 90% intervals by phase drift, with the chirping template: chirp.py [FOLDER]

The sources are those of the paper's page, where the monochromatic template fails.
"""

import sys
from itertools import pairwise

import numpy as np
from scipy.stats import binomtest

import cwcore
from cwcore.base.units import YEAR
from cwcore.signals import binary

from . import Table
from .paper.runs import CHIRPING

LEAST_P = 0.005  # of each row's count


def main() -> None:
    config = {"array": "II", "realisations": 150, "sources": "prior", "prior": CHIRPING}
    table = cwcore.campaign(config | {"waveform": "chirping"}, *sys.argv[1:]).where().table
    drift = binary.phase_drift(table["true_log10_fgw"], table["true_log10_mc"], 18.3 * YEAR)
    with Table("Drift (rad)", "Sources", "Frequency covered", "p") as rows:
        for low, high in pairwise([0, 0.15, 0.5, 1.5, 5, np.inf]):
            inside = np.abs(table["rank_log10_fgw"][(drift >= low) & (drift < high)] - 0.5) < 0.45
            p = binomtest(int(inside.sum()), len(inside), 0.9).pvalue
            cells = f"{low} to {high}", len(inside), f"{inside.mean():.0%}", f"{p:.2f}"
            rows.row(*cells, passed=p > LEAST_P)


if __name__ == "__main__":
    main()

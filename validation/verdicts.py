"""The verdict on real sources, and on sinusoids in one pulsar: verdicts.py [COUNT]"""

import sys
from collections import Counter

import numpy as np

import cwcore
from tests.analyses.test_trust import with_line

from . import Table

SNR, MOST = 10, 0.05  # the share of wrong verdicts that passes
KINDS = {"contradict": "Contradicted", "Unconfirmed": "Unconfirmed", "A candidate": "Candidate"}


def kind(array: cwcore.PulsarArray) -> str:
    verdict = cwcore.search(array, error=0.15).verdict
    return next((name for words, name in KINDS.items() if words in verdict), "No detection")


def main() -> None:
    count, rng = int(sys.argv[1]) if sys.argv[1:] else 100, np.random.default_rng(0)
    even, uneven = (cwcore.simulate(name, snr=0).array for name in ("I", "II"))

    def source(seed: int) -> cwcore.PulsarArray:
        low, high = [-8.3, 8, -1, 0, -1, 0, 0], [-7.3, 9.2, 1, 2 * np.pi, 1, np.pi, 2 * np.pi]
        names = "log10_fgw", "log10_mc", "cos_gwtheta", "gwphi", "cos_inc", "psi", "phase0"
        values = dict(zip(names, rng.uniform(low, high), strict=True))
        return cwcore.simulate(uneven, values, SNR, seed).array

    def line(seed: int) -> cwcore.PulsarArray:
        quiet = cwcore.simulate(even, snr=0, seed=seed).array
        return with_line(quiet, seed % len(even), SNR, 10 ** rng.uniform(-7.9, -7.1))

    columns = [*KINDS.values(), "No detection"]
    with Table("Data", *columns) as table:
        for name, make, wrong in [
            ("Sinusoids in one pulsar of Type I", line, "Candidate"),
            ("Sources in Type II", source, "Contradicted"),
        ]:
            found = Counter(kind(make(seed)) for seed in range(count))
            table.row(name, *(found[x] for x in columns), passed=found[wrong] <= MOST * count)


if __name__ == "__main__":
    main()

"""The scatter of ln B between seeds in an array that one pulsar dominates: seeds.py [FIRST]

That is the hardest case. FIRST is the seed of the first of the twelve realisations at each SNR.
"""

import sys

import numpy as np

import cwcore

from . import Table

MOST_SCATTER = 1.2  # times the reported error, over all 36; one SNR's ratio is uncertain by 15%
WORST = 3  # errors, by which a rough search may miss
SETTINGS = [(0, 0.02), (1, 0.02), (2, 0.02), (3, 0.08)]  # seed and error; the last is rough


def summary(found: np.ndarray) -> list[float]:
    """A row of the table, from [realisation, setting, ln B or its error]."""
    values, errors = found.T
    scatter = np.sqrt(values[:-1].var(axis=0, ddof=1).mean())
    miss = values[-1] - values[:-1].mean(axis=0)
    worst = np.abs(miss / np.hypot(errors[-1], scatter / 3**0.5)).max()
    widest = np.ptp(values[:-1], axis=0).max()
    return [errors[:-1].mean(), scatter, widest, np.sqrt(np.mean(miss**2)), worst]


def main() -> None:
    base, first = cwcore.simulate("II").array, int(sys.argv[1]) if sys.argv[1:] else 100
    header = "Reported error", "Scatter", "Widest range", "Rough: rms miss", "Worst miss (errors)"
    found = []
    with Table("SNR", *header) as table:
        for snr in (4, 6, 8):
            arrays = [cwcore.simulate(base, snr=snr, seed=first + i).array for i in range(12)]
            results = [
                cwcore.search(array, seed=seed, error=error, dropout=False)
                for array in arrays
                for seed, error in SETTINGS
            ]
            pairs = [(result.log_bayes, result.log_bayes_error) for result in results]
            found.append(np.reshape(pairs, (len(arrays), len(SETTINGS), 2)))
            cells = summary(found[-1])
            table.row(snr, *(f"{x:.3f}" for x in cells), passed=cells[-1] < WORST)
        cells = summary(np.concatenate(found))
        table.row("all", *(f"{x:.3f}" for x in cells), passed=cells[1] <= MOST_SCATTER * cells[0])


if __name__ == "__main__":
    main()

"""The scatter of ln B between seeds in an array that one pulsar dominates: the hardest case."""

import numpy as np

import cwcore

from . import Table

MOST_SCATTER = 1.2  # times the reported error
SETTINGS = [(0, 0.02), (1, 0.02), (2, 0.02), (3, 0.08)]  # seed and error; the last is rough


def main() -> None:
    base = cwcore.simulate("II").array
    header = (
        "SNR",
        "Reported error",
        "Scatter",
        "Widest range",
        "Rough: rms miss",
        "Worst miss (errors)",
    )
    with Table(*header) as table:
        for snr in (4, 6, 8):
            arrays = [cwcore.simulate(base, snr=snr, seed=seed).array for seed in range(100, 112)]
            results = [
                cwcore.search(array, seed=seed, error=error, dropout=False)
                for array in arrays
                for seed, error in SETTINGS
            ]
            pairs = [(result.log_bayes, result.log_bayes_error) for result in results]
            values, errors = np.reshape(pairs, (len(arrays), len(SETTINGS), 2)).T
            scatter = np.sqrt(values[:-1].var(axis=0, ddof=1).mean())
            miss = values[-1] - values[:-1].mean(axis=0)
            cells = [errors[:-1].mean(), scatter, np.ptp(values[:-1], axis=0).max()]
            cells += [
                np.sqrt(np.mean(miss**2)),
                (worst := np.abs(miss / np.hypot(errors[-1], scatter / 3**0.5)).max()),
            ]
            table.row(
                snr,
                *(f"{x:.3f}" for x in cells),
                passed=scatter <= MOST_SCATTER * cells[0] and worst < 3,
            )


if __name__ == "__main__":
    main()

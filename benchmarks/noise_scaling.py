"""Searches with sampled noise and correlations in joined arrays: noise_scaling.py [PULSARS ...]"""

import json
import sys

import cwcore
from validation import Table

from .measuring import process, seconds

SIZES = 30, 60, 120, 250


def measure(count: int) -> list[float]:
    """Seconds for the set-up and for the search, the rank, the error and whether it converged."""
    true = cwcore.NoiseModel(cwcore.PowerLaw(-14.62, components=14), correlation="hellings-downs")
    pulsars, made = cwcore.simulate(count, noise=true, fmax=1e-9).pulsars, []
    noise = cwcore.NoiseModel(
        cwcore.PowerLaw((-18, -11), (0, 7), 14), sample=["spin"], correlation="hellings-downs"
    )
    setup = seconds(lambda: made.append(cwcore.PulsarArray(pulsars, noise)))
    time = seconds(lambda: made.append(cwcore.search(made[0], error=0.1, dropout=False)))
    rank = made[1].diagnostics["correlations"]["rank"]
    return [setup, time, rank, made[1].log_bayes_error, int(made[1].converged)]


def main() -> None:
    with Table("Pulsars", "Set-up (s)", "Search (s)", "Rank", "Error", "Peak memory (MB)") as table:
        for count in map(int, sys.argv[1:] or SIZES):
            code = f"from benchmarks.noise_scaling import measure; print(measure({count}))"
            _, memory, output = process("-c", code)
            setup, time, rank, error, converged = json.loads(output)
            cells = f"{setup:.1f}", f"{time:.0f}", f"{rank:.0f}", f"{error:.2f}", f"{memory:,.0f}"
            table.row(count, *cells, passed=bool(converged))


if __name__ == "__main__":
    main()

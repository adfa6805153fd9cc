"""The full templates by thermodynamic integration, against the methods that integrate them.

Few walkers reach the many bins at the top of a log-uniform prior, so they can miss a narrow mode
there. The integration therefore takes the top quarter of a decade separately.
"""

import math
import time
from itertools import pairwise

import numpy as np

import cwcore
from cwcore.likelihood.methods import INTEGRATED

from . import Table

EDGES = np.array([-9, -7.25, -7])


def timed(array: cwcore.PulsarArray, method: str, edges: np.ndarray) -> tuple[float, float, float]:
    """ln B over all the bands between `edges`, its error, and the seconds that it took."""
    started, shares = time.perf_counter(), np.diff(edges) / np.ptp(edges)
    priors = [cwcore.Prior(log10_fgw=band) for band in pairwise(edges)]
    results = [cwcore.search(array, method, prior, dropout=False) for prior in priors]
    values, errors = np.transpose([(r.log_bayes, r.log_bayes_error) for r in results])
    parts = shares * np.exp(values)
    error = math.hypot(*(parts * errors)) / parts.sum()
    return math.log(parts.sum()), error, time.perf_counter() - started


def main() -> None:
    with Table("SNR", "Full method", "ln B", "Seconds", "Fast method", "ln B", "Seconds") as table:
        for full, fast in INTEGRATED.items():
            for snr in (0, 4, 8):
                array, cells = cwcore.simulate("II", snr=snr, seed=1).array, []
                slow, quick = timed(array, full, EDGES), timed(array, fast, EDGES[::2])
                for method, (value, error, seconds) in [(full, slow), (fast, quick)]:
                    cells += [f"`{method}`", f"{value:.2f} ± {error:.2f}", f"{seconds:.1f}"]
                agree = abs(slow[0] - quick[0]) < 3 * math.hypot(slow[1], quick[1])
                table.row(snr, *cells, passed=agree and slow[1] <= 0.3)


if __name__ == "__main__":
    main()

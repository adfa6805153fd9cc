"""Whether the probabilities in a list of sources mean what they say.

Each simulation draws its number of sources, their parameters and the pulsars' distances from the
priors of the search. A listed source is real if a true one lies in its 99% regions of frequency
and sky.
"""

import itertools
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy.stats import norm

import cwcore
from cwcore.signals.waveforms import CHIRPING
from tests.support.listing import holds

from . import Table

SIMULATIONS, MOST, LEVEL = 100, 2, 0.99
TIMING = {"span_years": 20, "cadence_days": 120, "uneven": True}
PULSARS = [{"name": f"P{i}", "ra": 137.5 * i % 360, "dec": -60 + 17 * i} | TIMING for i in range(8)]
PRIOR = cwcore.Prior(log10_fgw=(-7.85, -7.55), log10_h=(-14.35, -14.25), log10_mc=(8, 9))
EDGES = [0.05, 0.2, 0.5, 0.8, 0.95, 1.001]


def one(seed: int) -> tuple[list[tuple[float, bool]], list[float], bool]:
    """Each listed source's probability and whether it is real, the true SNRs, and `converged`."""
    rng = np.random.default_rng([seed, 23])
    sources = [
        {name: rng.uniform(*PRIOR.bounds(name)) for name in CHIRPING.names}
        for _ in range(rng.integers(MOST + 1))
    ]
    made = cwcore.simulate(PULSARS, sources, seed=seed, draw_distances=True, fmax=3e-8)
    options = {"prior": PRIOR, "waveform": "chirping", "error": 0.1, "threads": 1}
    found, truths = cwcore.search_several(made.array, MOST, seed, **options), made.truth["sources"]
    listed = [(x.probability, any(holds(x, y, LEVEL) for y in truths)) for x in found.sources]
    return listed, [x["snr"] for x in truths], found.converged


def main(first: int = 0) -> None:
    with ProcessPoolExecutor() as pool:
        listed, snrs, converged = zip(
            *pool.map(one, range(first, first + SIMULATIONS)), strict=True
        )
    chances, real = np.array([x for some in listed for x in some]).T
    low, high = np.quantile(np.concatenate(snrs), [0.05, 0.95])
    print(f"{sum(map(len, snrs))} true sources, 90% of them at SNR {low:.1f} to {high:.1f}.")
    print(f"{sum(converged)} of {SIMULATIONS} searches converged.\n")
    with Table("Probability", "Listed", "Expected to be real", "Real") as table:
        for low, high in itertools.pairwise(EDGES):
            own = (chances >= low) & (chances < high)
            expected = LEVEL**2 * chances[own]  # a true source may lie outside either region
            scatter = np.sqrt(np.sum(expected * (1 - expected)))
            miss = abs(real[own].sum() - expected.sum()) - 0.5
            cells = own.sum(), f"{expected.sum():.1f} ± {scatter:.1f}", int(real[own].sum())
            table.row(
                f"{low:g} to {min(high, 1):g}", *cells, passed=miss < norm.isf(0.005) * scatter
            )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

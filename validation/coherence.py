"""The test of coherence on real sources, and on what must not pass for one: coherence.py [COUNT]"""

import multiprocessing
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import cache

import numpy as np

import cwcore
from cwcore.vetting.coherence import Coherence
from tests.support import mock

from . import Table

SNR = 14
# Each kind of data, its threshold, and the least and the most of its share that may lie above that.
KINDS = {
    "Type I sources": (3, 0.9, 1),
    "The same, with the pulsars' positions shuffled": (1, 0, 0.05),
    "One or two sinusoids in one pulsar of six": (1, 0, 0.05),
}
# From 8 to 50 nHz, and up to binaries whose pulsar terms lie several bins below their Earth terms.
RANGES = {"log10_fgw": (-8.1, -7.3), "log10_mc": (7.5, 9.5)}


@cache
def quiet(kind: str) -> cwcore.PulsarArray:
    return cwcore.simulate("I" if kind == "I" else mock.SMALL, snr=0).array


def data(kind: int, seed: int) -> cwcore.PulsarArray:
    rng = np.random.default_rng([kind, seed])
    if kind == 2:
        array = cwcore.simulate(quiet("six"), snr=0, seed=seed).array
        for fgw in 10 ** rng.uniform(*RANGES["log10_fgw"], 1 + seed % 2):
            array = mock.with_sinusoid(array, np.eye(len(array))[seed % len(array)], SNR, fgw)
        return array
    (source,) = mock.each(mock.sources(1, seed, **RANGES))
    del source["log10_h"]
    if seed % 5 == 0:  # a fifth are heavy and fast
        source |= {"log10_mc": 9.5, "log10_fgw": np.log10(25e-9)}
    array = cwcore.simulate(quiet("I"), source, SNR, seed).array
    return mock.shuffled(array, rng) if kind else array


def tested(kind: int, seed: int) -> Coherence:
    array, options = data(kind, seed), {"seed": seed, "threads": 1}
    result = cwcore.search(array, error=0.15, dropout=False, **options)
    return cwcore.coherence(array, result, **options)


def main() -> None:
    count = int(sys.argv[1]) if sys.argv[1:] else 100
    header = "Data", "Threshold", "Above it", "5%, median, 95%", "Converged", "Closest rival"
    with (
        ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as workers,
        Table(*header) as table,
    ):
        for kind, (name, (threshold, least, most)) in enumerate(KINDS.items()):
            found = list(workers.map(tested, [kind] * count, range(count)))
            above, rivals = np.mean(np.greater(found, threshold)), Counter(x.rival for x in found)
            table.row(
                name,
                threshold,
                f"{above * count:.0f} of {count}",
                ", ".join(f"{x:.1f}" for x in np.quantile(found, [0.05, 0.5, 0.95])),
                sum(bool(x.converged) for x in found),
                ", ".join(f"{rival} {times}" for rival, times in rivals.most_common()),
                passed=least <= above <= most,
            )


if __name__ == "__main__":
    main()

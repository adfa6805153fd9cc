"""The limits of `analyse` must reach their error where that is hardest.

The array has a strong correlated background, which a source below 10 nHz can replace. At 1/yr and
2/yr the timing models absorb a source's Earth term.
"""

import numpy as np

import cwcore
from cwcore.base.accuracy import ACCURACY
from cwcore.base.units import YEAR
from cwcore.pipeline.choices import build_array
from tests.support import reference

from . import Table


def main() -> None:
    pulsars = cwcore.load_pulsars(reference.folder("mock/background"))
    array = build_array(pulsars, None, cwcore.Prior(), quick=False, threads=None)
    fgw = np.append(np.geomspace(1e-9, 1e-7, 50), [1 / YEAR, 2 / YEAR])
    found = cwcore.upper_limit(array, fgw, waveform="chirping", error=ACCURACY.analysis.limit)
    low = np.flatnonzero(fgw < 1e-8)
    groups = {"below 10 nHz": low, "above": np.arange(len(low), 50), "1/yr": [50], "2/yr": [51]}
    with Table("Limits", "Converged", "Largest error") as table:
        for name, own in groups.items():
            done, errors = found.converged[own], (found.error / found.strain)[own]
            table.row(name, f"{done.sum()} of {len(own)}", f"{errors.max():.1%}", passed=done.all())


if __name__ == "__main__":
    main()

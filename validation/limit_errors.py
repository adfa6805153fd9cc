"""Rough strain limits against precise ones: their errors must hold, above all on the low side."""

import numpy as np

import cwcore
from cwcore.signals import sky
from tests.support import reference

from . import Table

PLACES, SEEDS, PRECISE = 24, 5, 0.006
MOST_SCATTER, WORST = 1.3, 4  # in reported errors


def main() -> None:
    cos_theta, phi = sky.even_points(PLACES)
    cases = {
        "by frequency": {"fgw": np.geomspace(1.2e-9, 9.5e-8, PLACES)},
        "over the sky": {"fgw": 2e-8, "cos_gwtheta": cos_theta, "gwphi": phi},
    }
    arrays = {"EPTA": reference.array("epta_dr2"), "Type II": cwcore.simulate("II", snr=0).array}
    with Table("Limits", "Count", "Mean miss", "rms miss (errors)", "Lowest", "Highest") as table:
        for name, array in arrays.items():
            for kind, places in cases.items():
                exact = cwcore.upper_limit(array, seed=SEEDS, error=PRECISE, **places)
                runs = [cwcore.upper_limit(array, seed=seed, **places) for seed in range(SEEDS)]
                misses = np.array([x.strain - exact.strain for x in runs])
                z = misses / np.hypot([x.error for x in runs], exact.error)
                rms, mean = np.sqrt(np.mean(z**2)), np.mean(misses / exact.strain)
                cells = f"{mean:.1%}", f"{rms:.2f}", f"{z.min():.1f}", f"{z.max():.1f}"
                passed = rms < MOST_SCATTER and np.abs(z).max() < WORST
                table.row(f"{name}, {kind}", z.size, *cells, passed=passed)


if __name__ == "__main__":
    main()

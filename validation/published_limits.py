"""A map of strain limits beside the one in NANOGrav's repository 15yr_cw_analysis.

The model is theirs: spin noise in every pulsar and an uncorrelated common process, all sampled.
EPTA's data stand in for four of their best pulsars, whose files are not at hand.
"""

import math
import sys

import numpy as np
from astropy_healpix import healpix_to_lonlat

import cwcore
from tests.support import reference

from . import Table

BIN, NSIDE = 11, 4  # their bin from 5.45 to 6.36 nHz, and their 192 pixels
STAND_INS = "J1012+5307", "J1600-3053", "J1713+0747", "J1909-3744"
# The arrays share 52 of 67 pulsars, so the maps should agree to tens of percent, and in pattern.
MOST_RATIO, LEAST_CORRELATION = 1.25, 0.7


def array() -> cwcore.PulsarArray:
    # EPTA's conventions are settled over all its pulsars, before the four are taken.
    epta = [x for x in cwcore.combine(reference.pulsars("epta_dr2")) if x.name in STAND_INS]
    common = cwcore.PowerLaw((-18, -11), (0, 7), components=14)
    model = cwcore.NoiseModel(common, sample=["spin-everywhere"])
    return cwcore.PulsarArray(cwcore.combine(reference.nanograv(), epta), model, fmax=1e-8)


def main() -> None:
    """An argument N takes every Nth pixel."""
    theirs = np.load(reference.ROOT / "reference/published/15yr_cw_3d_limits_v4.npz")
    pixels = np.arange(0, 12 * NSIDE**2, int(sys.argv[1]) if sys.argv[1:] else 1)
    fgw, published = math.sqrt(theirs["F_edges"][BIN : BIN + 2].prod()), theirs["UL_skies"][BIN]
    ra, dec = healpix_to_lonlat(pixels, NSIDE, order="ring")
    ours = cwcore.upper_limit(array(), fgw, cos_gwtheta=np.sin(dec.rad), gwphi=ra.rad)
    low, ratio, high = np.quantile(ours.strain / published[pixels], [0.05, 0.5, 0.95])
    correlation = np.corrcoef(np.log(ours.strain), np.log(published[pixels]))[0, 1]
    header = "Map", "Pixels", "Best", "Median", "Worst"
    with Table(*header, "Converged", "Ratio: median, 90%", "Correlation of ln h") as table:
        ends = [
            [f"{x:.2g}" for x in np.quantile(h, [0, 0.5, 1])]
            for h in (published[pixels], ours.strain)
        ]
        table.row("NANOGrav", len(pixels), *ends[0], "", "", "")
        table.row(
            f"cwcore at {fgw * 1e9:.2f} nHz",
            len(pixels),
            *ends[1],
            ours.converged.sum(),
            f"{ratio:.2f}, {low:.2f} to {high:.2f}",
            f"{correlation:.2f}",
            passed=1 / MOST_RATIO < ratio < MOST_RATIO and correlation > LEAST_CORRELATION,
        )


if __name__ == "__main__":
    main()

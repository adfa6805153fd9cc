"""What the kernels need to write a chirp on the cache's grid; `_ext/chirp.h` has the method."""

import math
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from .._ext.kernels import FIT_WIDEST, Fits
from ..base.errors import InputError
from .cache import Grid, window
from .harmonics import orbit_tables

WIDTHS = (8, 16, 24, 32, 40, 48, 64, 80, 96, 128, 192, 256, 384, 512, 768, FIT_WIDEST)  # points
MARGIN = 14  # cells that the grid needs above a chirp's highest frequency
SINGULAR = 1e-9  # of the largest singular value; the grid's functions are nearly dependent


def fits_for(grid: Grid, eccentric: bool = False) -> Fits:
    """For every chirp that this grid holds."""
    return _fits(min(grid.size // 8 * 8, FIT_WIDEST), eccentric)


def check_band(band: float, grid: Grid) -> None:
    """Refuse a chirp that sweeps over too many Hz."""
    if band / grid.step + MARGIN > FIT_WIDEST:
        raise InputError(
            f"A binary would chirp over {band:.3g} Hz, and cwcore follows one over at most "
            f"{(FIT_WIDEST - MARGIN) * grid.step:.3g} Hz. Lower the highest log10_mc or log10_fgw."
        )


@cache
def _fits(widest: int, eccentric: bool) -> Fits:
    pairs = [_fit(width) for width in (*(x for x in WIDTHS if x < widest), widest)]
    return Fits(pairs, orbit_tables() if eccentric else None)


@cache
def _fit(width: int) -> tuple[NDArray, NDArray]:
    """The nodes and the matrix of `cw_fits`."""
    times = chebyshev.chebpts1(width)[width // 2 :]
    phases = math.pi / 2 * np.outer(np.arange(width // 2) + 0.5, times)
    waves = window(times / 4) * np.array([np.cos(phases), np.sin(phases)])
    inverse = np.linalg.pinv(waves, SINGULAR) / 4  # the kernel halves no sum or difference
    return np.append(times, -times), np.ascontiguousarray(inverse.swapaxes(0, 1))

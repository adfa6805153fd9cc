"""Distances in a flat universe of matter and a cosmological constant.

Its values are Planck's of 2018 (A&A 641, A6), with the neutrinos counted as matter.
"""

from typing import Any

import numpy as np
from scipy.special import hyp2f1

from ..base.units import LIGHT_SPEED

HUBBLE, MATTER = 67.66, 0.3111  # km/s/Mpc, and the share of the critical density
STATEMENT = f"a flat cosmology with H0 = {HUBBLE} km/s/Mpc and a matter density of {MATTER}"
LOG10_REDSHIFTS = np.linspace(-8, 3, 4401)  # of the table that inverts the distance


def luminosity_distance(redshift: Any) -> Any:
    """In Mpc."""

    def integral(x: Any) -> Any:
        return x * hyp2f1(1 / 3, 1 / 2, 4 / 3, -MATTER / (1 - MATTER) * x**3)

    comoving = (integral(1 + redshift) - integral(1.0)) / np.sqrt(1 - MATTER)
    return (1 + redshift) * comoving * LIGHT_SPEED / 1000 / HUBBLE


def redshift_at(distance: Any) -> Any:
    """Of a luminosity distance in Mpc."""
    table = np.log10(luminosity_distance(10**LOG10_REDSHIFTS))
    return 10 ** np.interp(np.log10(distance), table, LOG10_REDSHIFTS)

"""The delay that the solar wind gives a pulsar's signal."""

import warnings

import erfa
import numpy as np
from numpy.typing import NDArray

from ..base.units import DAY, KILOPARSEC, LIGHT_SPEED
from .pulsar import Pulsar

AU = 1.495978707e11 / LIGHT_SPEED  # s
DM_DELAY = 4148.808  # s MHz² for each pc cm⁻³
MJD_ORIGIN = 2400000.5  # as a Julian date


def solar_wind_delay(pulsar: Pulsar) -> NDArray:
    """The delay (s) at each TOA, for a density of 1 per cm³ at 1 AU that falls as 1 / r²."""
    minutes, index = np.unique(np.round(pulsar.toas / 60), return_inverse=True)
    days = minutes * 60 / DAY
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", erfa.ErfaWarning)  # of dates beyond 1900 to 2100
        from_sun, from_barycentre = erfa.epv00(MJD_ORIGIN, days)
    early = (
        from_barycentre["p"] @ pulsar.pos * AU / DAY
    )  # the pulse passed the Earth so much sooner
    earth = from_sun["p"] - from_sun["v"] * early[:, None]
    distance = np.linalg.norm(earth, axis=1)
    angle = np.arccos(np.clip(-earth @ pulsar.pos / distance, -1, 1))  # from the Sun to the pulsar
    column = (
        (np.pi - angle) / (distance * np.maximum(np.sin(angle), 1e-9)) * AU / (KILOPARSEC / 1000)
    )
    return DM_DELAY * column[index] / np.square(np.asarray(pulsar.freqs))

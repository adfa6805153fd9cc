"""Searches aimed at a known galaxy."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import sky
from .array import PulsarArray
from .errors import InputError, real, warn
from .likelihood import Likelihood
from .limits import SINGLE_ERROR, quantile
from .prior import Prior, Range
from .result import Result
from .runtime import serial_blas
from .searching import INTEGRATED, search
from .statistics import checked_frequencies


@dataclass(frozen=True, eq=False)
class Targeted:
    """A targeted search, and a limit on the chirp mass with its error, in solar masses."""

    result: Result
    chirp_mass_limit: float
    chirp_mass_limit_error: float
    credibility: float

    @property
    def log_bayes(self) -> float:
        return self.result.log_bayes

    def __str__(self) -> str:
        return (
            f"{self.result}\n\nChirp mass below {self.chirp_mass_limit:.3g} "
            f"± {self.chirp_mass_limit_error:.1g} Msun ({self.credibility:.0%} credibility)"
        )


def targeted_search(
    array: PulsarArray,
    ra: float | str,
    dec: float | str,
    fgw: Range,
    distance: float,
    *,
    log10_mc: tuple[float, float] = (7.0, 10.0),
    credibility: float = 0.95,
    **options: Any,
) -> Targeted:
    """Search one sky position at a known luminosity `distance` (Mpc).

    ra, dec: degrees, or sexagesimal text such as "02:23:11.4" (hours) and "+42:59:31".
    fgw: a frequency in Hz, or (low, high).
    The Bayes factor has a log-uniform prior on the chirp mass, and the limit a uniform one.
    Other options are those of `search`.
    """
    cos_theta, phi = sky.from_equatorial(ra, dec)
    band = np.log10(checked_frequencies(array, fgw)).tolist()
    credibility = real("credibility", credibility, 0.01, 0.9999)
    prior = Prior(
        log10_fgw=band,
        log10_mc=log10_mc,
        cos_gwtheta=cos_theta,
        gwphi=phi,
        log10_dist=math.log10(real("distance (Mpc)", distance, 1e-3, 1e7)),
    )
    if prior._width("log10_mc") == 0 or "prior" in options:
        raise InputError("A targeted search makes its own prior, from a range of log10_mc.")
    result = search(array, prior=prior, **options)
    method, seed = result.settings["method"], result.settings["seed"]
    like = Likelihood(array, INTEGRATED.get(method, method), threads=options.get("threads"))
    with serial_blas():
        limit, error, notes = quantile(like, prior, "log10_mc", credibility, SINGLE_ERROR, seed)
    for note in notes:
        warn(f"The chirp-mass limit {note}.")
    return Targeted(result, limit, error, credibility)

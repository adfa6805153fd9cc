"""Searches aimed at a known galaxy."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base.checks import Range, real
from ..base.errors import InputError, warn
from ..base.runtime import serial_blas
from ..likelihood.array import PulsarArray, core_of
from ..likelihood.evaluator import Evaluator
from ..likelihood.methods import INTEGRATED
from ..results.result import Result
from ..signals import sky
from ..signals.prior import Prior, PriorCube
from .quantiles import default_error, quantile
from .search import search


@dataclass(frozen=True, eq=False)
class Targeted:
    """A search of one galaxy, and a limit on the chirp mass of a binary in it.

    Attributes
    ----------
    result : Result
        The search.
    chirp_mass_limit : float
        In solar masses.
    chirp_mass_limit_error : float
        Its Monte Carlo error, in solar masses.
    credibility : float
        The posterior probability below the limit.
    """

    result: Result
    chirp_mass_limit: float
    chirp_mass_limit_error: float
    credibility: float

    @property
    def log_bayes(self) -> float:
        """ln B of the search."""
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
    """Search one sky position at a known distance.

    The Bayes factor has a log-uniform prior on the chirp mass, and the limit a uniform one.

    Parameters
    ----------
    array : PulsarArray
        The data and their noise.
    ra : float or str
        The right ascension in degrees, or as text in hours, such as "02:23:11.4".
    dec : float or str
        The declination in degrees, or as text such as "+42:59:31".
    fgw : float or pair
        The gravitational-wave frequency in Hz, or a range of it.
    distance : float
        The luminosity distance, in Mpc.
    log10_mc : pair
        The range of log10 of the chirp mass, in solar masses.
    credibility : float
        The posterior probability below the limit.
    **options
        Any arguments of `search` but `prior`.

    Returns
    -------
    Targeted
        The search and the limit.
    """
    cos_theta, phi = sky.from_equatorial(ra, dec)
    band = np.log10(core_of(array).checked_frequencies(fgw)).tolist()
    credibility = real("credibility", credibility, 0.01, 0.9999)
    prior = Prior(
        log10_fgw=band,
        log10_mc=log10_mc,
        cos_gwtheta=cos_theta,
        gwphi=phi,
        log10_dist=math.log10(real("distance (Mpc)", distance, 1e-3, 1e7)),
    )
    if PriorCube(prior).width("log10_mc") == 0 or "prior" in options:
        raise InputError("A targeted search makes its own prior, from a range of log10_mc.")
    result = search(array, prior=prior, **options)
    method, seed = result.settings["method"], result.settings["seed"]
    chosen = {key: options[key] for key in ("threads", "waveform") if key in options}
    like = Evaluator(core_of(array), INTEGRATED.get(method, method), **chosen)
    with serial_blas():
        limit = quantile(
            like, prior, "log10_mc", credibility, default_error(like.core, False), seed
        )
    for note in limit.warnings:
        warn(f"The chirp-mass limit {note}.")
    return Targeted(result, limit.value, limit.error, credibility)

"""Searches aimed at a known galaxy."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..base.cautions import Caution, warn
from ..base.checks import Range, instance, real
from ..base.deadline import Deadline
from ..base.errors import InputError, listing
from ..inference.run import Run
from ..likelihood.array import PulsarArray, core_of
from ..likelihood.evaluator import Evaluator
from ..likelihood.methods import INTEGRATED
from ..models.source import SourceModel
from ..results.result import Result
from ..signals import cosmology, sky
from ..signals.prior import Prior, PriorCube
from ..signals.waveforms import MONOCHROMATIC
from .limits import checked_eccentricities
from .quantiles import default_error, quantiles
from .search import search

OF_THE_GALAXY = ("log10_fgw", "cos_gwtheta", "gwphi", "log10_dist", "log10_h")  # in a prior


@dataclass(frozen=True, eq=False)
class Targeted:
    """A search of one galaxy, and a limit on the chirp mass of a binary in it.

    Attributes
    ----------
    result : Result
        The search.
    chirp_mass_limit : float
        The observer's chirp mass, in solar masses.
    chirp_mass_limit_error : float
        Its Monte Carlo error, in solar masses.
    credibility : float
        The posterior probability below the limit.
    redshift : float
        The galaxy's, as given or from its distance.
    converged : bool or None
        Whether both the search and the limit passed the tests of convergence.
    by_eccentricity : dict of ndarray or None
        If eccentricities were given: at each `eccentricity`, the `chirp_mass_limit` with its
        `error`, the `log_bayes`, the `excluded_share` of the prior, and whether it `converged`.
    """

    result: Result
    chirp_mass_limit: float
    chirp_mass_limit_error: float
    credibility: float
    redshift: float = 0.0
    converged: bool | None = None
    by_eccentricity: dict[str, NDArray] | None = None

    @property
    def log_bayes(self) -> float:
        """ln B of the search."""
        return self.result.log_bayes

    @property
    def source_frame_limit(self) -> float:
        """The limit on the chirp mass in the galaxy's own frame, in solar masses."""
        return self.chirp_mass_limit / (1 + self.redshift)

    def __str__(self) -> str:
        table = self.by_eccentricity or {}
        columns = (table.get(x, ()) for x in ("eccentricity", "chirp_mass_limit", "error"))
        lines = [
            f"\n  at eccentricity {e:g}: below {limit:.3g} ± {error:.1g} Msun"
            for e, limit, error in zip(*columns, strict=True)
        ]
        return (
            (
                f"{self.result}\n\nChirp mass below {self.chirp_mass_limit:.3g} "
                f"± {self.chirp_mass_limit_error:.1g} Msun ({self.credibility:.0%} credibility), "
                f"or {self.source_frame_limit:.3g} in the source's frame at z = {self.redshift:.3g}"
            )
            + "".join(lines)
            + "\nThis did not converge, so do not quote it." * (self.converged is False)
        )


def targeted_search(
    array: PulsarArray,
    ra: float | str,
    dec: float | str,
    fgw: Range,
    distance: float | None = None,
    *,
    redshift: float | None = None,
    log10_mc: tuple[float, float] = (7.0, 10.0),
    credibility: float = 0.95,
    eccentricity: ArrayLike | None = None,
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
        The observed gravitational-wave frequency in Hz, or a range of it.
    distance : float, optional
        The luminosity distance, in Mpc.
    redshift : float, optional
        Give this or the distance, or both. One follows from the other in Planck's cosmology of
        2018.
    log10_mc : pair
        The range of log10 of the chirp mass, in solar masses.
    credibility : float
        The posterior probability below the limit.
    eccentricity : array_like, optional
        With `waveform="eccentric"`, a further limit is found at each of these values.
    **options
        Any arguments of `search`. A `prior` gives the orientation and the phase, any strain cut,
        and the chirp mass unless `log10_mc` does. A `time_limit` is for the search and the limit
        together.

    Returns
    -------
    Targeted
        The search and the limit.
    """
    core_of(array).checked_frequencies(fgw)
    credibility = real("credibility", credibility, 0.01, 0.9999)
    distance, redshift = placed(distance, redshift)
    given = options.pop("prior", None)
    prior = galaxy_prior(ra, dec, fgw, distance, with_masses(given, log10_mc))
    warn_of_replaced(given, prior)
    values: list[float] = []
    if eccentricity is not None:
        waveform = options.get("waveform", MONOCHROMATIC.name)
        values = checked_eccentricities(eccentricity, waveform).ravel().tolist()
    priors = [prior, *(replace(prior, eccentricity=x) for x in values)]
    deadline = Deadline(options.get("time_limit"))
    result = search(array, prior=prior, **options)
    method, seed = result.settings["method"], result.settings["seed"]
    chosen = {key: options[key] for key in ("quadrature", "threads", "waveform") if key in options}
    like = Evaluator(core_of(array), INTEGRATED.get(method, method), **chosen)
    like = like.covering(*np.max([like.corner(x) for x in priors], axis=0))
    error, run = default_error(like.core, bool(values)), Run(seed, deadline=deadline)
    limit, *others = bounds = quantiles(like, priors, "log10_mc", credibility, error, run)
    for bound, where in zip(
        bounds, ["", *(f" at eccentricity {x:g}" for x in values)], strict=True
    ):
        for note in bound.warnings:
            warn(note.within(f"The chirp-mass limit{where}"))
    table = {
        "eccentricity": np.array(values),
        "chirp_mass_limit": np.array([x.value for x in others]),
        "error": np.array([x.error for x in others]),
        "log_bayes": np.array([x.log_bayes for x in others]),
        "excluded_share": np.array([1 - SourceModel(like, x).inside for x in priors[1:]]),
        "converged": np.array([not x.failures for x in others]),
    }
    converged = bool(result.converged) and not any(x.failures for x in bounds)
    found = limit.value, limit.error, credibility, redshift, converged
    return Targeted(result, *found, table if values else None)


def placed(distance: float | None, redshift: float | None) -> tuple[float, float]:
    """A galaxy's luminosity distance (Mpc) and redshift, from either."""
    if redshift is not None:
        redshift = real("redshift", redshift, 1e-6 if distance is None else 0, 30)
        distance = float(cosmology.luminosity_distance(redshift)) if distance is None else distance
    if distance is None:
        raise InputError("The galaxy needs a distance (--distance) or a redshift (--redshift).")
    distance = real("distance (Mpc)", distance, 1e-3, 1e7)
    return distance, float(cosmology.redshift_at(distance)) if redshift is None else redshift


def with_masses(prior: Prior | None, log10_mc: Range) -> Prior:
    """What a target takes of the user's prior, with `log10_mc` unless that is the default."""
    base, masses = Prior() if prior is None else prior, Prior(log10_mc=log10_mc)
    instance("prior", base, Prior)
    if PriorCube(masses).width("log10_mc") == 0:
        raise InputError("A limit on the chirp mass needs a range of log10_mc. Give one.")
    if masses.log10_mc == Prior().log10_mc and PriorCube(base).width("log10_mc") == 0:
        text = "A limit on the chirp mass needs a range, so the prior's fixed log10_mc is not used."
        warn(Caution("unused setting", text, settings=["prior.log10_mc"]))
    elif masses.log10_mc == Prior().log10_mc:
        masses = base
    # A strain cut needs some distance until the galaxy gives its own.
    unset = [x for x in OF_THE_GALAXY if x != "log10_dist" or base.strain_cut is None]
    return replace(base, log10_mc=masses.log10_mc, **{x: getattr(Prior(), x) for x in unset})


def galaxy_prior(
    ra: float | str, dec: float | str, fgw: Range, distance: float, base: Prior
) -> Prior:
    cos_theta, phi = sky.from_equatorial(ra, dec)
    where = {"cos_gwtheta": cos_theta, "gwphi": phi, "log10_dist": math.log10(distance)}
    return replace(base, log10_fgw=np.log10(fgw).tolist(), **where)


def warn_of_replaced(given: Prior | None, used: Prior) -> None:
    """Of what a user's prior says that the galaxy says otherwise."""
    kept = Prior(), used
    names = [
        name
        for name in OF_THE_GALAXY
        if given and all(getattr(given, name) != getattr(other, name) for other in kept)
    ]
    if names:
        text = f"The prior's {listing(names)} is not used, since the galaxy sets that."
        warn(Caution("unused setting", text, settings=[f"prior.{name}" for name in names]))

"""Upper limits on the strain."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..base.cautions import Caution, warn
from ..base.checks import instance, real, whole
from ..base.deadline import Deadline
from ..base.errors import InputError
from ..base.runtime import Progress, thread_count
from ..inference.run import Run
from ..likelihood.array import PulsarArray, core_of
from ..likelihood.evaluator import Evaluator
from ..models.joint import check_method
from ..results.verdicts import CANDIDATE
from ..signals import binary, cosmology, sky
from ..signals.parameters import ORBIT
from ..signals.prior import Prior, PriorCube
from ..signals.waveforms import waveform_of
from .quantiles import Bound, default_error, quantiles

FAVOURED = Caution(
    "source favoured",
    "It lies where the data favour a source, so it is only the top of a peak. See its log_bayes, "
    "and search that frequency. A loud source can do this at frequencies above its own too.",
)


@dataclass(frozen=True, eq=False)
class UpperLimit:
    """Limits on the strain. Each field is a single value for one limit, and otherwise an array.

    Attributes
    ----------
    fgw : float or ndarray
        The frequencies, in Hz.
    strain : float or ndarray
        The limits on h.
    error : float or ndarray
        Their Monte Carlo errors, in the same unit.
    credibility : float
        The posterior probability below each limit.
    cos_gwtheta : float, ndarray or None
        The sine of the declination, or None for limits over the whole sky.
    gwphi : float, ndarray or None
        The right ascension, in radians.
    log_bayes : float or ndarray
        ln B for a source at that frequency and position, under the prior that is uniform in
        log10_h. Above 3 the data favour a source, and the limit is only the top of its peak.
    log_bayes_error : float or ndarray
        Its Monte Carlo standard error.
    converged : bool, ndarray or None
        Whether each limit passed the tests of convergence. A warning names any that failed. It is
        None in a folder that an earlier release wrote.
    eccentricity : float, ndarray or None
        Each limit's own, or None if the limits were not asked for by eccentricity.
    """

    fgw: Any
    strain: Any
    error: Any
    credibility: float
    cos_gwtheta: Any = None
    gwphi: Any = None
    log_bayes: Any = None
    log_bayes_error: Any = None
    converged: Any = None
    eccentricity: Any = None

    def distance(self, chirp_mass: float) -> Any:
        """The limits as distances.

        Parameters
        ----------
        chirp_mass : float
            In solar masses.

        Returns
        -------
        float or ndarray
            The luminosity distance, in Mpc, within which such a binary is excluded.
        """
        log10_mc = math.log10(real("chirp_mass (solar masses)", chirp_mass, 1e3, 1e13))
        return 10 ** binary.log10_dist(np.log10(self.fgw), np.log10(self.strain), log10_mc)

    def excluded(self, chirp_mass: ArrayLike) -> dict[str, NDArray]:
        """What a map of limits excludes. Its pixels must cover the sky with equal areas.

        Parameters
        ----------
        chirp_mass : array_like
            The observer's chirp masses, in solar masses.

        Returns
        -------
        dict of ndarray
            For each `chirp_mass`: the excluded luminosity distance (Mpc) in the `worst_mpc`,
            `median_mpc` and `best_mpc` direction; the comoving `volume_mpc3`; and
            `density_per_mpc3`, the limit on the number density of such binaries at this frequency.
        """
        if self.gwphi is None or np.ptp(self.fgw) > 0 or np.size(self.fgw) < 2:
            raise InputError("A volume needs limits over the sky at one frequency (--sky-pixels).")
        if self.eccentricity is not None and np.ptp(self.eccentricity) > 0:
            raise InputError("A volume needs limits at one eccentricity. Ask for each by itself.")
        masses = np.ravel(chirp_mass)
        distances = np.array([np.ravel(self.distance(mass)) for mass in masses])
        comoving = distances / (1 + cosmology.redshift_at(distances))
        volume = 4 * np.pi / 3 * np.mean(comoving**3, axis=1)
        worst, median, best = np.quantile(distances, [0, 0.5, 1], axis=1)
        return {
            "chirp_mass": masses.astype(float),
            "worst_mpc": worst,
            "median_mpc": median,
            "best_mpc": best,
            "volume_mpc3": volume,
            "density_per_mpc3": -math.log1p(-self.credibility) / volume,  # Poisson, for none seen
        }


def upper_limit(
    array: PulsarArray,
    fgw: ArrayLike,
    credibility: float = 0.95,
    seed: int = 0,
    *,
    cos_gwtheta: ArrayLike | None = None,
    gwphi: ArrayLike | None = None,
    prior: Prior | None = None,
    method: str = "marginal",
    waveform: str = "monochromatic",
    quadrature: str = "auto",
    error: float | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
    time_limit: float | None = None,
    eccentricity: ArrayLike | None = None,
) -> UpperLimit:
    """Upper limits on the strain, under a prior that is uniform in h.

    Parameters
    ----------
    array : PulsarArray
        The data and their noise.
    fgw : array_like
        Gravitational-wave frequencies, in Hz.
    credibility : float
        The posterior probability below each limit.
    seed : int
        One seed gives one result.
    cos_gwtheta : array_like, optional
        The sine of the declination. Without a position, the limits hold for the whole sky.
    gwphi : array_like, optional
        The right ascension, in radians. The position broadcasts with `fgw`.
    prior : Prior, optional
        The ranges of the other parameters, and of `log10_h`.
    method : str
        As in `search`, but not a full one.
    waveform : {"monochromatic", "chirping", "eccentric"}
        As in `search`.
    quadrature : str
        As in `search`.
    error : float, optional
        The relative error to reach; by default 0.6% for one limit and 2.5% for several.
        With sampled or correlated noise, the defaults are 1.5% and 4%.
    threads : int, optional
        The default is the cores that the process may use. The result does not depend on it.
    progress : callable, optional
        Called with a stage's name and the share of it that is done.
    time_limit : float, optional
        In seconds. The call then ends with what it has, and with `converged` false.
    eccentricity : array_like, optional
        With the eccentric waveform, each limit holds it at one of these values, which broadcast
        with `fgw`. Without them, the limits are marginalised over its prior.

    Returns
    -------
    UpperLimit
        With the shape to which the frequencies, the position and the eccentricities broadcast.
    """
    places: dict[str, Any] = {"fgw": core_of(array).checked_frequencies(fgw)}
    if (cos_gwtheta is None) != (gwphi is None):
        raise InputError("Give both cos_gwtheta and gwphi, or neither.")
    if gwphi is not None:
        arrays = np.broadcast_arrays(*sky.checked(places["fgw"], cos_gwtheta, gwphi))
        places = dict(zip(["fgw", "cos_gwtheta", "gwphi"], arrays, strict=True))
    base = Prior() if prior is None else prior
    instance("prior", base, Prior)
    if base.log10_dist is not None or PriorCube(base).width("log10_h") == 0:
        raise InputError("A strain limit needs a range of log10_h in the prior, and no log10_dist.")
    if eccentricity is not None:
        places["eccentricity"] = values = checked_eccentricities(eccentricity, waveform)
        base = replace(base, eccentricity=float(values.max()))
        try:
            places = dict(zip(places, np.broadcast_arrays(*places.values()), strict=True))
        except ValueError:
            raise InputError(
                f"eccentricity has the shape {values.shape}, and fgw {places['fgw'].shape}. For a "
                "limit at every pair, give one of them as a column."
            ) from None
    count = places["fgw"].size
    credibility, seed = real("credibility", credibility, 0.01, 0.9999), whole("seed", seed)
    goal = default_error(core_of(array), count > 1)
    goal = goal if error is None else real("error", error, 1e-3, 0.5)
    threads, run = thread_count(threads), Run(seed, deadline=Deadline(time_limit))
    like = Evaluator(core_of(array), method, quadrature, threads, waveform)
    like = like.covering(math.log10(places["fgw"].max()), *like.corner(base)[1:])
    if like.method.pulsar_names:
        raise InputError(f"Limits do not take {like.name}. Use marginal, which gives the same.")
    check_method(like)

    def narrowed(i: int) -> Prior:
        fixed = {name: float(values.flat[i]) for name, values in places.items()}
        fixed["log10_fgw"] = math.log10(fixed.pop("fgw"))
        if "gwphi" in fixed:
            fixed["gwphi"] %= 2 * math.pi
        return replace(base, **fixed)

    priors = [narrowed(i) for i in range(count)]
    bounds = quantiles(like, priors, "log10_h", credibility, goal, run, progress)
    return gathered(places, bounds, credibility)


def checked_eccentricities(values: Any, waveform: str) -> NDArray:
    """Those at which limits are asked for."""
    if not waveform_of({"waveform": waveform}).eccentric:
        raise InputError('Limits by eccentricity need waveform="eccentric" (--waveform eccentric).')
    each = [real("eccentricity", x, *ORBIT["eccentricity"].allowed) for x in np.ravel(values)]
    if not each:
        raise InputError("eccentricity is empty. Give at least one value, or leave it out.")
    return np.reshape(each, np.shape(values))


def gathered(places: dict[str, Any], bounds: list[Bound], credibility: float) -> UpperLimit:
    notes = [x.warnings + [FAVOURED] * (x.log_bayes > CANDIDATE) for x in bounds]
    for message in sorted({message for note in notes for message in note}):
        where = [f"{places['fgw'].flat[i]:.3g}" for i, note in enumerate(notes) if message in note]
        warn(message.within(f"The limit at {', '.join(dict.fromkeys(where))} Hz"))
    shape, names = places["fgw"].shape, ("value", "error", "log_bayes", "log_bayes_error")
    columns = places | {k: np.reshape([getattr(x, k) for x in bounds], shape) for k in names}
    columns["strain"] = columns.pop("value")
    columns["converged"] = np.reshape([not x.failures for x in bounds], shape)
    values = {name: np.array(x) if shape else x.item() for name, x in columns.items()}
    return UpperLimit(credibility=credibility, **values)

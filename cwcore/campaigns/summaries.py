"""The summaries of a campaign, which users reach as `cwcore.summaries`."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import stats

from ..base.cautions import Caution, warn
from ..base.checks import real
from ..base.errors import InputError
from ..noise.terms.red import COMMON_PARAMETERS
from ..signals.waveforms import waveform_of
from .table import Campaign


def _column(campaign: Campaign, name: str) -> NDArray:
    table = campaign.where().table
    if len(set(table["method"])) > 1:
        raise InputError(
            'The campaign has several methods. Pick one: campaign.where(method="...").'
        )
    values = table.get(name, np.empty(0))
    if not np.isfinite(values).any():
        raise InputError(f"No job here has a value of {name}. Check the selection.")
    if failed := np.count_nonzero(table.get("converged", 1) == 0):
        text = f"{failed} of these searches did not converge. where(converged=1) leaves them out."
        warn(Caution("not converged", text, jobs=table["job"][table["converged"] == 0].tolist()))
    return values[np.isfinite(values)]


def bayes_by_snr(campaign: Campaign) -> dict[str, NDArray]:
    """How ln B grows with the SNR.

    Parameters
    ----------
    campaign : Campaign
        Of one method; select it with `Campaign.where`.

    Returns
    -------
    dict of ndarray
        `snr`, and the `low` (16%), `median` and `high` (84%) ln B of its realisations.
    """
    snrs = np.unique(_column(campaign, "snr"))
    groups = [_column(campaign.where(snr=snr), "log_bayes") for snr in snrs]
    low, median, high = np.transpose([np.quantile(x, [0.16, 0.5, 0.84]) for x in groups])
    return {"snr": snrs, "low": low, "median": median, "high": high}


def roc(null: ArrayLike, signal: ArrayLike) -> tuple[NDArray, NDArray, float]:
    """The receiver operating characteristic of ln B.

    Parameters
    ----------
    null : array_like
        ln B of realisations without a source.
    signal : array_like
        ln B of realisations with one.

    Returns
    -------
    false_alarm_rates, detection_rates : ndarray
        As the threshold on ln B falls.
    area : float
        Under that curve.
    """
    null, signal = _values(null), _values(signal)
    levels = np.append(np.inf, np.unique(np.append(null, signal))[::-1])
    false, true = (1 - np.searchsorted(x, levels) / len(x) for x in (null, signal))
    return false, true, float(np.diff(false) @ (true[1:] + true[:-1]) / 2)


def threshold(null: ArrayLike, false_alarm_rate: float) -> float:
    """The ln B that a detection must exceed.

    Parameters
    ----------
    null : array_like
        ln B of realisations without a source.
    false_alarm_rate : float
        The largest share of noise realisations that may exceed it.

    Returns
    -------
    float
        The threshold on ln B.
    """
    null, rate = _values(null), real("false_alarm_rate", false_alarm_rate, 1e-12, 0.999)
    rank = int(rate * (len(null) + 1) + 1e-9)  # a new value has each rank with equal chance
    if rank < 1:
        raise InputError(
            f"A rate of {rate:g} needs {round(1 / rate) - 1} noise realisations or more, "
            f"and there are {len(null)}."
        )
    return float(null[-rank])


def _values(values: ArrayLike) -> NDArray:
    ordered = np.sort(np.ravel(values).astype(float))
    if not ordered.size or not np.isfinite(ordered).all():
        raise InputError("Give finite values of ln B, such as campaign.where(snr=0).table[...].")
    return ordered


def edf(campaign: Campaign) -> tuple[NDArray, NDArray, float]:
    """The paper's EDF test of credible regions.

    Parameters
    ----------
    campaign : Campaign
        Of one method; select it with `Campaign.where`.

    Returns
    -------
    levels, shares : ndarray
        Credible levels, and the share of injections inside each.
    sag : float
        The most by which the share falls below the level.
    """
    levels = np.sort(_column(campaign, "edf_level"))
    shares = np.arange(1, len(levels) + 1) / len(levels)
    return levels, shares, float(np.max(levels - shares + 1 / len(levels)))


def pp_test(campaign: Campaign) -> dict[str, float]:
    """Whether the truth's rank in each posterior is uniform, for sources drawn from the prior.

    Parameters
    ----------
    campaign : Campaign
        Of one method; select it with `Campaign.where`.

    Returns
    -------
    dict
        The Kolmogorov-Smirnov p-value of each parameter. "combined" joins them by Fisher's method.
    """
    table = campaign.where().table
    own = waveform_of(campaign.settings.get("search", {})).names
    names = [
        name
        for name in (*own, *COMMON_PARAMETERS)
        if np.isfinite(table.get(f"rank_{name}", np.nan)).any()
    ]
    ranks = {name: _column(campaign, f"rank_{name}") for name in names or own}
    p_values = {name: float(stats.kstest(x, "uniform").pvalue) for name, x in ranks.items()}
    return p_values | {"combined": float(stats.combine_pvalues(list(p_values.values())).pvalue)}


def averaged_posterior(campaign: Campaign) -> dict[str, NDArray]:
    """The mean of the jobs' posteriors.

    Parameters
    ----------
    campaign : Campaign
        Of one method, run with `keep_samples`.

    Returns
    -------
    dict of ndarray
        The kept samples of all jobs together.
    """
    _column(campaign, "log_bayes")
    parts = list(campaign.where().samples.values())
    if not parts:
        raise InputError("The campaign kept no samples. Run it with keep_samples = 200.")
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

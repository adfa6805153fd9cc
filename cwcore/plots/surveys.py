"""Plots of scans and limits."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import KDTree

from ..analyses.limits import UpperLimit
from ..base.errors import InputError
from ..base.units import YEAR
from ..results.verdicts import CANDIDATE
from ..signals.sky import direction
from .canvas import BLUE, GREY, RED, figure, mark_pulsars, on_sky, sky_axes, sky_contours, sky_grid

FAVOURED: dict[str, Any] = {"marker": "o", "linestyle": "", "fillstyle": "none", "color": RED}
FAVOURED["label"] = f"the data favour a source (ln B > {CANDIDATE:g})"


def scan(table: Mapping[str, NDArray]) -> Figure:
    """Fp and Fe by frequency. Red marks a false-alarm probability under 1%.

    Parameters
    ----------
    table : mapping of ndarray
        What `cwcore.scan` returns.

    Returns
    -------
    matplotlib.figure.Figure
        Not registered with pyplot.
    """
    drawing = figure(6.5, 4.4)
    order = np.argsort(table["fgw"])
    frequency, panels = 1e9 * table["fgw"][order], drawing.subplots(2, sharex=True)
    labels = {"fp": r"$F_p$", "fe": r"$F_e$ at its best position"}
    for axes, (name, label) in zip(panels, labels.items(), strict=True):
        values = table[name][order]
        axes.plot(frequency, values, ".-" if len(order) < 20 else "-", color=BLUE)
        rare = table[f"{name}_false_alarm"][order] < 0.01
        axes.plot(frequency[rare], values[rare], ".", color=RED)
        for per_year in (1, 2):  # where the timing model absorbs a signal
            if frequency[0] < 1e9 * per_year / YEAR < frequency[-1]:
                axes.axvline(1e9 * per_year / YEAR, color=GREY, linestyle=":")
        axes.set_ylabel(label)
    panels[0].set_title("red: false alarm under 1%;  dotted: 1/yr and 2/yr", fontsize=9)
    panels[-1].set_xlabel("frequency (nHz)")
    return drawing


def limits(limit: UpperLimit, pulsars: ArrayLike | None = None) -> Figure:
    """Strain limits by frequency and eccentricity, or over the sky if they have several positions.

    Parameters
    ----------
    limit : UpperLimit
        What `cwcore.upper_limit` returns.
    pulsars : array_like, optional
        The unit vectors of the pulsars, which a map then shows.

    Returns
    -------
    matplotlib.figure.Figure
        Not registered with pyplot.
    """
    fgw, strain, error = (np.ravel(x) for x in (limit.fgw, limit.strain, limit.error))
    label, drawing = f"{limit.credibility:.0%} limit on $h$", figure()
    favoured = np.ravel(0 * fgw if limit.log_bayes is None else limit.log_bayes) > CANDIDATE
    eccentricity = np.ravel(0 * fgw if limit.eccentricity is None else limit.eccentricity)
    several = np.ptp(eccentricity) > 0
    if limit.gwphi is None or np.ptp(limit.gwphi) + np.ptp(limit.cos_gwtheta) == 0:
        axes = drawing.add_subplot(
            xlabel="frequency (Hz)", ylabel=label, xscale="log", yscale="log"
        )
        for e in np.unique(eccentricity):
            own = np.flatnonzero(eccentricity == e)
            own = own[np.argsort(fgw[own])]
            style: dict[str, Any] = {"label": f"$e$ = {e:g}"} if several else {"color": BLUE}
            axes.errorbar(fgw[own], strain[own], error[own], fmt=".-", **style)
        if favoured.any():
            axes.plot(fgw[favoured], strain[favoured], **FAVOURED)
        if favoured.any() or several:
            axes.legend(frameon=False)
        axes.grid(alpha=0.3)
        return drawing
    if np.ptp(fgw) > 0 or several:
        raise InputError(
            "These limits vary in position, and in frequency or eccentricity. Plot one at a time."
        )
    axes, grid = sky_axes(drawing), sky_grid(120)
    places = direction(limit.cos_gwtheta, limit.gwphi).reshape(-1, 3)
    nearest = KDTree(places).query(direction(*grid))[1]
    image = sky_contours(axes, grid, np.log10(strain)[nearest], 16, cmap="YlGnBu_r")
    if favoured.any():
        axes.plot(
            *(np.ravel(x)[favoured] for x in on_sky(limit.cos_gwtheta, limit.gwphi)), **FAVOURED
        )
    if pulsars is not None:
        mark_pulsars(axes, pulsars)
    if favoured.any() or pulsars is not None:
        drawing.legend(loc="outside upper center", ncols=2, frameon=False)
    label = rf"$\log_{{10}}$ of the {label} at {1e9 * fgw[0]:.3g} nHz"
    drawing.colorbar(image, label=label, location="bottom", shrink=0.7, ticks=MaxNLocator(5))
    return drawing

"""Plots of where candidates lie, what they look like, and what their absence excludes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from numpy.typing import NDArray

from ..analyses.by_frequency import BayesByFrequency
from ..results.verdicts import CANDIDATE
from .canvas import BLUE, GREY, ORANGE, RED, figure

LINEAR = 5  # ln B, within which that axis is not logarithmic


def by_frequency(found: BayesByFrequency) -> Figure:
    """ln B in each bin of frequency, also without any correlations. Red marks each candidate.

    Parameters
    ----------
    found : BayesByFrequency
        What `cwcore.bayes_by_frequency` returns.

    Returns
    -------
    matplotlib.figure.Figure
        Not registered with pyplot.
    """
    axes = (drawing := figure(6.5, 3.2)).add_subplot(
        xlabel="frequency (nHz)", ylabel=r"$\ln B$", xscale="log"
    )
    edges = 1e9 * found.edges
    curves: list[tuple[Any, ...]] = [(found.log_bayes, found.error, BLUE, None)]
    if found.log_bayes_uncorrelated is not None:
        other = found.log_bayes_uncorrelated, found.log_bayes_uncorrelated_error
        curves = [(*other, ORANGE, "without correlations"), (*curves[0][:3], "with correlations")]
    for values, errors, colour, label in curves:
        axes.stairs(values, edges, baseline=None, color=colour, label=label, linewidth=1.3)
        axes.errorbar(np.sqrt(edges[1:] * edges[:-1]), values, errors, fmt="none", color=colour)
    axes.plot(
        edges[:-1] ** 0.5 * edges[1:] ** 0.5,
        CANDIDATE - np.log(found.prior_share),
        ":",
        color=GREY,
        label="needed for a candidate",
    )
    for one in found.candidates:
        axes.axvspan(1e9 * one["low"], 1e9 * one["high"], color=RED, alpha=0.15, linewidth=0)
    if np.abs(found.log_bayes).max() > 10 * LINEAR:
        axes.set_yscale("symlog", linthresh=LINEAR)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_minor_formatter("")
    drawing.legend(loc="outside upper center", ncols=3, frameon=False, fontsize=9)
    return drawing


def residuals(table: Mapping[str, NDArray]) -> Figure:
    """From `fitted_residuals`."""
    names = list(dict.fromkeys(table["pulsar"]))
    drawing = figure(6.5, 0.6 + 1.5 * len(names))
    panels = drawing.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    for axes, name in zip(panels, names, strict=True):
        days, *rest = (
            table[key][table["pulsar"] == name] for key in ("mjd", "residual", "error", "wave")
        )
        residual, error, wave = 1e6 * np.array(rest)
        axes.errorbar(days, residual, error, fmt=".", color=BLUE, linewidth=0.6, markersize=4)
        axes.plot(days, wave, color=RED)
        axes.set_title(name, loc="left", fontsize=9, parse_math=False)
        axes.set_ylabel("µs")
    panels[-1].set_xlabel("MJD")
    return drawing


def excluded(table: Mapping[str, NDArray]) -> Figure:
    """From `UpperLimit.excluded`."""
    left, right = (drawing := figure(7.5, 3.2)).subplots(1, 2)
    mass, label = table["chirp_mass"], r"chirp mass ($M_\odot$)"
    left.fill_between(
        mass, table["worst_mpc"], table["best_mpc"], color=BLUE, alpha=0.2, linewidth=0
    )
    left.loglog(mass, table["median_mpc"], color=BLUE)
    left.set(xlabel=label, ylabel="excluded distance (Mpc)")
    right.loglog(mass, table["density_per_mpc3"], color=BLUE)
    right.set(xlabel=label, ylabel=r"limit on the density (Mpc$^{-3}$)")
    return drawing

"""Plots of one search."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from ..analyses.skymap import sky_map
from ..base.errors import InputError
from ..results.result import Result
from ..results.several import SeveralResult
from ..results.sky_map import has_map
from ..signals.waveforms import waveform_of
from . import several
from .canvas import (
    BLUE,
    GREY,
    LABELS,
    RED,
    figure,
    mark_pulsars,
    on_sky,
    regions,
    sky_axes,
    sky_contours,
    sky_grid,
)

Truth = Mapping[str, Any] | None


def _true_sources(truth: Truth) -> list[Mapping[str, Any]]:
    return [x for x in (truth or {}).get("sources", [truth]) if x and "log10_h" in x]


def extent(values: NDArray, *also: Any) -> tuple[float, float]:
    """A range that holds nearly all of the samples, and all of `also`."""
    low, high = np.quantile(values, [0.002, 0.998])
    margin = 0.02 * (high - low) or np.ptp(values)
    ends = np.hstack(
        [low, high, *(x + side * margin for x in also if x is not None for side in (-1, 1))]
    )
    return (float(ends.min()), float(ends.max())) if np.ptp(ends) else (low - margin, high + margin)


def triangle(
    samples: Mapping[str, NDArray],
    names: list[str],
    truth: Truth = None,
    points: Mapping[str, NDArray] | None = None,
    levels: tuple[float, ...] = (0.9, 0.5),
) -> Figure:
    names = [name for name in names if name in samples and np.ptp(samples[name]) > 1e-12]
    truth, points, count = truth or {}, points or {}, len(names)
    side = max(1.25 * count + 0.8, 3.5)
    drawing = figure(side, side)
    drawing.set_layout_engine("none")  # laying out dozens of panels takes seconds
    edges = {"left": 0.95 / side, "bottom": 0.9 / side, "right": 0.985, "top": 0.985}
    grid = drawing.add_gridspec(count, count, wspace=0.07, hspace=0.07, **edges)
    ranges = {name: extent(samples[name], truth.get(name), points.get(name)) for name in names}
    for row, y in enumerate(names):
        for column, x in enumerate(names[: row + 1]):
            axes = drawing.add_subplot(grid[row, column], xlim=ranges[x])
            if x == y:
                axes.hist(samples[x], 30, range=ranges[x], histtype="step", color=BLUE)
                axes.set_yticks([])
            else:
                regions(axes, samples[x], samples[y], [ranges[x], ranges[y]], levels)
                axes.set_ylim(ranges[y])
                axes.yaxis.set_major_locator(MaxNLocator(3, prune="both"))
                if points:
                    axes.plot(points[x], points[y], ".", color="black", markersize=2.5)
                if y in truth:
                    axes.axhline(truth[y], color=RED, linewidth=0.8)
            if x in truth:
                axes.axvline(truth[x], color=RED, linewidth=0.8)
            axes.xaxis.set_major_locator(MaxNLocator(3, prune="both"))
            axes.ticklabel_format(useOffset=False, axis="x" if x == y else "both")
            bottom, left = row == count - 1, column == 0 and row > 0
            axes.tick_params(labelbottom=bottom, labelleft=left, labelsize=8)
            axes.tick_params(axis="x", labelrotation=45)
            axes.set(xlabel=LABELS[x] * bottom, ylabel=LABELS[y] * left)
    return drawing


def corner(result: Result, truth: Truth = None) -> Figure:
    """Each free parameter, and each pair's 50% and 90% regions.

    Parameters
    ----------
    result : Result
        The search.
    truth : mapping, optional
        A source's parameters, such as `Simulation.truth`, to mark in red.

    Returns
    -------
    matplotlib.figure.Figure
        Not registered with pyplot.
    """
    return triangle(result.samples, list(waveform_of(result.settings).names), truth)


def sky(result: Result | SeveralResult, truth: Truth = None) -> Figure:
    """The 50% and 90% regions of the sky, and the pulsars.

    Parameters
    ----------
    result : Result or SeveralResult
        The search. Of several sources, it shows those that are more likely than not.
    truth : mapping, optional
        A source's parameters, such as `Simulation.truth`, to mark in red.

    Returns
    -------
    matplotlib.figure.Figure
        Not registered with pyplot.
    """
    if isinstance(result, SeveralResult):
        return several.sky(result, _true_sources(truth))
    drawing = figure(7.5, 4.4)
    axes = sky_axes(drawing)
    if has_map(result.samples):
        found, grid = sky_map(result), sky_grid(240)
        levels = found.credible_level(*grid)
        sky_contours(axes, grid, levels, [-1, 0.5, 0.9], colors=["#4393c3", "#b3d5e8"])
        areas = [f"{level:.0%}: {found.area(level):,.0f} deg²" for level in (0.5, 0.9)]
        axes.set_title(",  ".join(areas), fontsize=10)
    where = mark_pulsars(axes, [pulsar["position"] for pulsar in result.pulsars])
    for pulsar, *place in zip(result.pulsars, *where, strict=True):
        if pulsar["name"] in result.sole_support:
            shift = {"xytext": (5, 5), "textcoords": "offset points"}
            axes.annotate(pulsar["name"], place, color=RED, parse_math=False, **shift)
    for source, style, label in [(result.best, "k+", "best fit"), (truth, "rx", "true")]:
        if source:
            axes.plot(*on_sky(source["cos_gwtheta"], source["gwphi"]), style, label=label)
    drawing.legend(loc="outside lower center", ncols=3, frameon=False)
    return drawing


def frequency_strain(result: Result | SeveralResult, truth: Truth = None) -> Figure:
    """The samples of frequency and strain.

    Parameters
    ----------
    result : Result or SeveralResult
        The search. Of several sources, it shows all that are listed.
    truth : mapping, optional
        A source's parameters, such as `Simulation.truth`, to mark in red.

    Returns
    -------
    matplotlib.figure.Figure
        Not registered with pyplot.
    """
    if isinstance(result, SeveralResult):
        return several.frequency_strain(result, _true_sources(truth))
    drawing = figure()
    axes = drawing.add_subplot(xlabel="frequency (nHz)", ylabel="strain $h$", yscale="log")
    frequency, strain = 1e9 * 10 ** result.samples["log10_fgw"], 10 ** result.samples["log10_h"]
    axes.plot(frequency, strain, ".", color=BLUE, markersize=2.5, alpha=0.4, markeredgewidth=0)
    if frequency.max() > 4 * frequency.min():
        axes.set_xscale("log")
    if truth:
        axes.plot(1e9 * 10 ** truth["log10_fgw"], 10 ** truth["log10_h"], "x", color=RED)
    return drawing


def dropout(result: Result) -> Figure:
    """What each pulsar adds to ln B. One that alone supports a candidate is red.

    Parameters
    ----------
    result : Result
        A search with dropout values.

    Returns
    -------
    matplotlib.figure.Figure
        Not registered with pyplot.
    """
    if not result.dropout:
        raise InputError("This search has no dropout values. Search again with dropout=True.")
    names = sorted(result.dropout, key=result.dropout.__getitem__)
    drawing = figure(6.5, min(1.0 + 0.17 * len(names), 60))
    axes = drawing.add_subplot(xlabel="ln(B with all pulsars / B without this one)")
    axes.barh(
        range(len(names)),
        [result.dropout[name] for name in names],
        xerr=[result.dropout_error[name] for name in names],
        color=[RED if name in result.sole_support else BLUE for name in names],
    )
    if result.pulsar_snr:
        predicted = [result.pulsar_snr[name] ** 2 / 2 for name in names]
        axes.plot(predicted, range(len(names)), "k|", label="predicted by the source: SNR² / 2")
        axes.legend(loc="lower right", frameon=False, fontsize=8)
    axes.set_yticks(range(len(names)), names, fontsize=8, parse_math=False)
    axes.set_ylim(-0.8, len(names) - 0.2)
    axes.axvline(0, color=GREY, linewidth=0.8)
    return drawing

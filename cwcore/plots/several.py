"""Plots of a list of sources. Each source has one colour in all of them."""

from collections.abc import Mapping, Sequence

from matplotlib.colors import to_rgba
from matplotlib.figure import Figure

from ..results.several import ListedSource, SeveralResult, likely_sources
from .canvas import figure, mark_pulsars, on_sky, sky_axes, sky_contours, sky_grid

# Without orange, which marks the pulsars. A longer list repeats them.
COLOURS = ["#2166ac", "#c0392b", "#1b9e77", "#7b3294", "#8c510a", "#e7298a", "#17becf", "#666666"]
MOST_DOTS = 1500  # of one source; more would hide its neighbours


def _label(number: int, source: ListedSource) -> str:
    fgw = 1e9 * 10 ** source.interval("log10_fgw")[1]
    return f"{number}: {fgw:.3g} nHz, p = {source.probability:.2f}"


def sky(found: SeveralResult, truths: Sequence[Mapping[str, float]]) -> Figure:
    drawing, grid = figure(7.5, 4.8), sky_grid(240)
    axes = sky_axes(drawing)
    for i, source in enumerate(likely_sources(found)):
        colour = COLOURS[i % len(COLOURS)]
        if source.sky_map:
            shades = [to_rgba(colour, 0.7), to_rgba(colour, 0.25)]
            sky_contours(
                axes, grid, source.sky_map.credible_level(*grid), [-1, 0.5, 0.9], colors=shades
            )
        where = on_sky(source.best["cos_gwtheta"], source.best["gwphi"])
        axes.plot(*where, "o", color=colour, mec="white", markersize=5, label=_label(i + 1, source))
    mark_pulsars(axes, [pulsar["position"] for pulsar in found.pulsars])
    for i, truth in enumerate(truths):
        axes.plot(*on_sky(truth["cos_gwtheta"], truth["gwphi"]), "kx", label="true" * (not i))
    drawing.legend(loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    return drawing


def frequency_strain(found: SeveralResult, truths: Sequence[Mapping[str, float]]) -> Figure:
    drawing = figure(7.5, 4)
    axes = drawing.add_subplot(xlabel="frequency (nHz)", ylabel="strain $h$", yscale="log")
    for i, source in reversed(list(enumerate(found.sources))):
        count = round(MOST_DOTS * source.probability)
        fgw, strain = (10 ** source.samples[name][:count] for name in ("log10_fgw", "log10_h"))
        colour, label = to_rgba(COLOURS[i % len(COLOURS)], 0.5), _label(i + 1, source)
        axes.plot(1e9 * fgw, strain, ".", color=colour, markersize=3, mew=0, label=label)
    for truth in truths:
        axes.plot(1e9 * 10 ** truth["log10_fgw"], 10 ** truth["log10_h"], "kx")
    if axes.dataLim.x1 > 4 * axes.dataLim.x0:
        axes.set_xscale("log")
    if found.sources:
        drawing.legend(
            loc="outside right upper", reverse=True, frameon=False, fontsize=9, markerscale=4
        )
    return drawing

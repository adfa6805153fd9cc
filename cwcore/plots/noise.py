"""Plots of the noise."""

import numpy as np
from matplotlib.figure import Figure

from ..base.errors import InputError
from ..noise.terms.red import COMMON_PARAMETERS
from ..results.result import Result
from ..results.several import SeveralResult, likely_sources
from ..results.spectrum import has_spectrum, spectrum_band
from .canvas import BLUE, GREY, LABELS, RED, figure


def common_spectrum(result: Result | SeveralResult) -> Figure:
    """The common process with sources and without: its median spectrum and 90% band.

    Where the band with a source falls below the other, the source takes the process's place.

    Parameters
    ----------
    result : Result or SeveralResult
        A search that sampled the common process.

    Returns
    -------
    matplotlib.figure.Figure
        Not registered with pyplot.
    """
    if not has_spectrum(alone := result.noise_alone_samples):
        raise InputError("This search did not sample the common process. Give it a range.")
    if isinstance(result, SeveralResult):
        fitted, sources = result.noise_samples, [x.samples for x in likely_sources(result)]
        labels = "with the sources", "the likely sources"
    else:
        fitted, sources, labels = result.samples, [result.samples], ("with a source", "the source")
    drawing = figure(8, 3.8)
    left, right = drawing.subplots(1, 2, width_ratios=[3, 2])
    left.set(xlabel="frequency (nHz)", ylabel="rms residual in each harmonic (s)", yscale="log")
    shown = next(name for name in COMMON_PARAMETERS if name in fitted)
    both = np.append(fitted[shown], alone[shown])
    for samples, colour, label in [(alone, GREY, "noise alone"), (fitted, BLUE, labels[0])]:
        band = spectrum_band(samples, result.settings, result.diagnostics["span"])
        nanohertz = 1e9 * band["fgw"]
        left.plot(nanohertz, band["median"], ".-", color=colour, label=label)
        left.fill_between(
            nanohertz, band["low"], band["high"], color=colour, alpha=0.2, linewidth=0
        )
        right.hist(
            samples[shown],
            bins=40,
            range=(both.min(), both.max()),
            density=True,
            histtype="step",
            color=colour,
        )
        if colour == GREY:
            bottom = 0.1 * band["median"].min()
    for i, source in enumerate(sources):
        # The source's Earth term, for an average pulsar: h / (2π f) times √(2/15).
        frequency, strain = 10 ** source["log10_fgw"], 10 ** source["log10_h"]
        residual, label = strain / (2 * np.pi * frequency) * np.sqrt(2 / 15), labels[1] * (not i)
        left.plot(1e9 * frequency, residual, ".", color=RED, markersize=2, alpha=0.3, label=label)
    left.set(xlim=(0, 1.1 * nanohertz[-1]), ylim=(bottom, None))
    left.legend(fontsize=8, markerscale=2)
    right.set(xlabel=LABELS[shown], ylabel="posterior density")
    return drawing

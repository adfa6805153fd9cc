"""Plots of the noise."""

import numpy as np
from matplotlib.figure import Figure

from ..base.errors import InputError
from ..noise.model import PowerLaw
from ..noise.terms.power_law import LAW_NAMES, SILENT
from ..noise.terms.red import COMMON_PARAMETERS, CommonProcess
from ..results.result import Result
from .canvas import BLUE, GREY, LABELS, RED, figure

BAND = (0.05, 0.5, 0.95)


def has_spectrum(result: Result) -> bool:
    return any(name in result.noise_alone_samples for name in COMMON_PARAMETERS)


def common_spectrum(result: Result) -> Figure:
    """The common process with a source and without: its median spectrum and 90% band.

    Where the band with a source falls below the other, the source takes the process's place.

    Parameters
    ----------
    result : Result
        A search that sampled the common process.

    Returns
    -------
    matplotlib.figure.Figure
        Not registered with pyplot.
    """
    if not has_spectrum(result):
        raise InputError("This search did not sample the common process. Give it a range.")
    law = result.settings["noise"]["common"]
    span = result.diagnostics["span"]
    process = CommonProcess(PowerLaw(SILENT, components=law["components"]), 0, span)
    nanohertz = 1e9 * np.arange(1, law["components"] + 1) / span
    drawing = figure(8, 3.8)
    left, right = drawing.subplots(1, 2, width_ratios=[3, 2])
    left.set(xlabel="frequency (nHz)", ylabel="rms residual in each harmonic (s)", yscale="log")
    shown = next(name for name in COMMON_PARAMETERS if name in result.samples)
    both = np.append(result.samples[shown], result.noise_alone_samples[shown])
    for samples, colour, label in [
        (result.noise_alone_samples, GREY, "noise alone"),
        (result.samples, BLUE, "with a source"),
    ]:
        values = [
            np.reshape(samples.get(f"gw_{key}", law[name]), (-1, 1))
            for key, name in LAW_NAMES.items()
        ]
        low, middle, high = np.quantile(
            process.deviations_at(*values)[:, : len(nanohertz)], BAND, axis=0
        )
        left.plot(nanohertz, middle, ".-", color=colour, label=label)
        left.fill_between(nanohertz, low, high, color=colour, alpha=0.2, linewidth=0)
        right.hist(
            samples[shown],
            bins=40,
            range=(both.min(), both.max()),
            density=True,
            histtype="step",
            color=colour,
        )
        if colour == GREY:
            bottom = 0.1 * middle.min()
    # The source's Earth term, for an average pulsar: h / (2π f) times √(2/15).
    frequency, strain = 10 ** result.samples["log10_fgw"], 10 ** result.samples["log10_h"]
    residual = strain / (2 * np.pi * frequency) * np.sqrt(2 / 15)
    left.plot(
        1e9 * frequency, residual, ".", color=RED, markersize=2, alpha=0.3, label="the source"
    )
    left.set(xlim=(0, 1.1 * nanohertz[-1]), ylim=(bottom, None))
    left.legend(fontsize=8, markerscale=2)
    right.set(xlabel=LABELS[shown], ylabel="posterior density")
    return drawing

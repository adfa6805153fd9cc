"""Each function returns a matplotlib figure. None touches pyplot's state or needs a display."""

from .campaigns import bayes_by_snr, best_points, edf, pp, roc
from .candidates import by_frequency
from .noise import common_spectrum
from .posterior import corner, dropout, frequency_strain, sky
from .surveys import limits, scan

__all__ = [
    "bayes_by_snr",
    "best_points",
    "by_frequency",
    "common_spectrum",
    "corner",
    "dropout",
    "edf",
    "frequency_strain",
    "limits",
    "pp",
    "roc",
    "scan",
    "sky",
]

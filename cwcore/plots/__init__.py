"""Each function returns a matplotlib figure. None touches pyplot's state or needs a display."""

from .campaigns import bayes_by_snr, best_points, edf, pp, roc
from .noise import common_spectrum
from .posterior import corner, dropout, frequency_strain, sky
from .surveys import limits, scan

__all__ = [
    "bayes_by_snr",
    "best_points",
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

"""The common process's spectrum, from samples of its amplitude and its index."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..noise.model import PowerLaw
from ..noise.terms.power_law import LAW_NAMES, SILENT
from ..noise.terms.red import COMMON_PARAMETERS, CommonProcess

BAND = {"low": 0.05, "median": 0.5, "high": 0.95}


def has_spectrum(samples: Mapping[str, NDArray]) -> bool:
    return any(name in samples for name in COMMON_PARAMETERS)


def spectrum_band(
    samples: Mapping[str, NDArray], settings: Mapping[str, Any], span: float
) -> dict[str, NDArray]:
    """At each harmonic `fgw` (Hz) of the span (s): the `BAND` of the rms residual, in seconds."""
    law = settings["noise"]["common"]
    process = CommonProcess(PowerLaw(SILENT, components=law["components"]), 0, span)
    values = [
        np.reshape(samples.get(f"gw_{k}", law[name]), (-1, 1)) for k, name in LAW_NAMES.items()
    ]
    deviations = process.deviations_at(*values)[:, : law["components"]]
    band = {name: np.quantile(deviations, level, axis=0) for name, level in BAND.items()}
    return {"fgw": np.arange(1, law["components"] + 1) / span} | band

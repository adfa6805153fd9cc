"""Fast Bayesian searches for continuous gravitational waves in pulsar timing data.

The methods are those of Taylor, Ellis & Gair (2014), arXiv:1406.5224. The names in `__all__`
are the public interface; each loads its module on first use, so that the import is instant.
"""

import importlib
import logging
from typing import TYPE_CHECKING, Any

from .errors import CwcoreWarning, InputError

__version__ = "0.1.0"

_HOMES = {
    "Distance": "distance",
    "Likelihood": "likelihood",
    "NoiseModel": "noise.model",
    "PowerLaw": "noise.model",
    "Pulsar": "pulsar",
    "PulsarArray": "array",
    "instruction_set": "runtime",
    "load_pulsars": "readers",
    "save_pulsars": "readers",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(name)
    return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)

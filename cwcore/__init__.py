"""Fast Bayesian searches for continuous gravitational waves in pulsar timing data.

The methods are those of Taylor, Ellis & Gair (2014), arXiv:1406.5224. The names in `__all__`
are the whole public interface. Each loads its module on first use, so the import is instant.
"""

import importlib
from typing import TYPE_CHECKING, Any

from .errors import CwcoreWarning, InputError

if TYPE_CHECKING:
    from . import plots, summaries  # noqa: F401
    from .array import PulsarArray  # noqa: F401
    from .campaigns import Campaign, campaign  # noqa: F401
    from .campaigns.significance import significance  # noqa: F401
    from .conditionals import pulsar_posteriors  # noqa: F401
    from .distance import Distance  # noqa: F401
    from .likelihood import Likelihood  # noqa: F401
    from .limits import upper_limit  # noqa: F401
    from .noise.model import NoiseModel, PowerLaw  # noqa: F401
    from .prior import Prior  # noqa: F401
    from .pulsar import Pulsar  # noqa: F401
    from .readers import load_pulsars, save_pulsars  # noqa: F401
    from .report import write_report  # noqa: F401
    from .result import Result  # noqa: F401
    from .runtime import instruction_set  # noqa: F401
    from .searching import search  # noqa: F401
    from .simulation import simulate  # noqa: F401
    from .skymap import sky_map  # noqa: F401
    from .statistics import false_alarm, fe, fp, log_bp, scan  # noqa: F401
    from .targeted import targeted_search  # noqa: F401

__version__ = "0.1.0"

_MODULES = ("plots", "summaries")
_HOMES = {
    "Campaign": "campaigns",
    "Distance": "distance",
    "Likelihood": "likelihood",
    "NoiseModel": "noise.model",
    "PowerLaw": "noise.model",
    "Prior": "prior",
    "Pulsar": "pulsar",
    "PulsarArray": "array",
    "Result": "result",
    "campaign": "campaigns",
    "false_alarm": "statistics",
    "fe": "statistics",
    "fp": "statistics",
    "instruction_set": "runtime",
    "load_pulsars": "readers",
    "log_bp": "statistics",
    "pulsar_posteriors": "conditionals",
    "save_pulsars": "readers",
    "scan": "statistics",
    "search": "searching",
    "significance": "campaigns.significance",
    "simulate": "simulation",
    "sky_map": "skymap",
    "targeted_search": "targeted",
    "upper_limit": "limits",
    "write_report": "report",
}
__all__ = ["CwcoreWarning", "InputError", *_HOMES, *_MODULES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f".{name}", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module 'cwcore' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

"""Fast Bayesian searches for continuous gravitational waves in pulsar timing data.

The methods are those of Taylor, Ellis & Gair (2014), arXiv:1406.5224. The names in `__all__`
are the whole public interface. Each loads its module on first use, so the import is instant.
"""

import importlib
from typing import TYPE_CHECKING, Any

from .base import forks as _forks  # noqa: F401
from .base.errors import CwcoreWarning, InputError
from .base.version import __version__  # noqa: F401

if TYPE_CHECKING:
    from . import plots, summaries  # noqa: F401
    from .analyses.by_frequency import bayes_by_frequency  # noqa: F401
    from .analyses.conditionals import pulsar_posteriors  # noqa: F401
    from .analyses.limits import upper_limit  # noqa: F401
    from .analyses.noise_fit import fit_noise  # noqa: F401
    from .analyses.scan import scan  # noqa: F401
    from .analyses.search import search  # noqa: F401
    from .analyses.several import search_several  # noqa: F401
    from .analyses.skymap import sky_map  # noqa: F401
    from .analyses.statistics import (
        false_alarm,  # noqa: F401
        fe,  # noqa: F401
        fp,  # noqa: F401
        log_bp,  # noqa: F401
    )
    from .analyses.targeted import targeted_search  # noqa: F401
    from .base.runtime import instruction_set  # noqa: F401
    from .campaigns.running import campaign  # noqa: F401
    from .campaigns.table import Campaign  # noqa: F401
    from .data.distance import Distance  # noqa: F401
    from .data.pulsar import Pulsar  # noqa: F401
    from .likelihood.array import PulsarArray  # noqa: F401
    from .likelihood.ratio import Likelihood  # noqa: F401
    from .noise.model import (
        NoiseModel,  # noqa: F401
        PowerLaw,  # noqa: F401
    )
    from .pipeline.analysis import Analysis  # noqa: F401
    from .pipeline.catalogue import search_catalogue  # noqa: F401
    from .pipeline.running import analyse  # noqa: F401
    from .plots.report import write_report  # noqa: F401
    from .readers.combining.combine import combine  # noqa: F401
    from .readers.enterprise import from_enterprise  # noqa: F401
    from .readers.loading import (
        load_pulsars,  # noqa: F401
        save_pulsars,  # noqa: F401
    )
    from .results.noise_fit import NoiseFit  # noqa: F401
    from .results.result import Result  # noqa: F401
    from .results.several import SeveralResult  # noqa: F401
    from .signals.prior import Prior  # noqa: F401
    from .simulation.realisation import simulate  # noqa: F401
    from .vetting.coherence import coherence  # noqa: F401
    from .vetting.significance import significance  # noqa: F401

_MODULES = ("plots", "summaries")
_HOMES = {
    "Analysis": "pipeline.analysis",
    "Campaign": "campaigns.table",
    "Distance": "data.distance",
    "Likelihood": "likelihood.ratio",
    "NoiseModel": "noise.model",
    "NoiseFit": "results.noise_fit",
    "PowerLaw": "noise.model",
    "Prior": "signals.prior",
    "Pulsar": "data.pulsar",
    "PulsarArray": "likelihood.array",
    "Result": "results.result",
    "SeveralResult": "results.several",
    "analyse": "pipeline.running",
    "bayes_by_frequency": "analyses.by_frequency",
    "campaign": "campaigns.running",
    "coherence": "vetting.coherence",
    "combine": "readers.combining.combine",
    "false_alarm": "analyses.statistics",
    "fe": "analyses.statistics",
    "fit_noise": "analyses.noise_fit",
    "fp": "analyses.statistics",
    "from_enterprise": "readers.enterprise",
    "instruction_set": "base.runtime",
    "load_pulsars": "readers.loading",
    "log_bp": "analyses.statistics",
    "pulsar_posteriors": "analyses.conditionals",
    "save_pulsars": "readers.loading",
    "scan": "analyses.scan",
    "search": "analyses.search",
    "search_catalogue": "pipeline.catalogue",
    "search_several": "analyses.several",
    "significance": "vetting.significance",
    "simulate": "simulation.realisation",
    "sky_map": "analyses.skymap",
    "targeted_search": "analyses.targeted",
    "upper_limit": "analyses.limits",
    "write_report": "plots.report",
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

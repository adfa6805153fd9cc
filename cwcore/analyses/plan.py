"""A search's settings, checked, and the samplers and goals that follow from them."""

import math
from collections.abc import Mapping
from typing import Any

from ..base import tables
from ..base.accuracy import ACCURACY
from ..base.checks import choice, real, whole
from ..base.errors import InputError
from ..inference import multinest, nested, tempering
from ..inference.draws import Draws
from ..inference.engine import Goal
from ..inference.model import Model
from ..inference.run import Run
from ..likelihood.core import ArrayCore
from ..likelihood.evaluator import Evaluator
from ..likelihood.methods import INTEGRATED
from ..models.joint import check_method
from ..models.source import SourceModel
from ..models.target import PRECISE_EFFORT, ROUGH_EFFORT
from ..signals.prior import Prior

SAMPLERS: dict[str, Any] = {"nested": nested, "multinest": multinest, "tempering": tempering}
# A rough search explores less, since a mode that it then misses is mostly within its error.
QUICK_EXPLORATION = nested.Options(live_points=400, steps=7)


class Plan:
    """The arguments are those of `cwcore.search`, and the `below` of its `Goal`."""

    def __init__(
        self,
        core: ArrayCore,
        method: str = "marginal",
        prior: Prior | None = None,
        sampler: str | None = None,
        quadrature: str = "auto",
        sampler_options: Mapping[str, Any] | None = None,
        error: float | None = None,
        samples: int = 0,
        threads: int | None = None,
        waveform: str = "monochromatic",
        below: float = -math.inf,
    ) -> None:
        like = Evaluator(core, method, quadrature, threads, waveform)
        self.model = SourceModel(like, Prior() if prior is None else prior)
        self.like = self.model.like
        check_method(self.like)
        self.full = self.like.name in INTEGRATED
        default = "tempering" if self.full else "nested"
        self.sampler = default if sampler is None else choice("sampler", sampler, SAMPLERS)
        if self.full and self.sampler != "tempering":
            raise InputError(
                f"{self.like.name} has {self.model.axes} dimensions, too many for "
                f"{self.sampler}. Use the sampler tempering, or the method "
                f"{INTEGRATED[self.like.name]}, which has the same Bayes factor."
            )
        if error is None:
            error = ACCURACY.search.choose(core.sampled)
        error, samples = real("error", error, 1e-3, 1), whole("samples", samples, 0, 1e7)
        self.goal, self.rough = Goal(error, samples, below), error >= ACCURACY.rough_from
        self.effort = ROUGH_EFFORT if self.rough else PRECISE_EFFORT
        options = {} if sampler_options is None else sampler_options
        kind = SAMPLERS[self.sampler].Options
        self.options = tables.build(kind, options, f"the options of {self.sampler}")
        if self.rough and self.sampler == "nested" and not options:
            self.options = QUICK_EXPLORATION

    def explore(self, model: Model, run: Run) -> Draws:
        return SAMPLERS[self.sampler].explore(model, self.options, run)

    def settings(self) -> dict[str, Any]:
        return {
            "method": self.like.name,
            "sampler": self.sampler,
            "quadrature": self.like.quadrature,
            "error": self.goal.error,
            "samples": self.goal.samples,
            "prior": tables.plain(self.model.prior),
            "sampler_options": tables.plain(self.options),
        } | ({"waveform": self.like.waveform.name} if self.like.waveform.chirps else {})


def side_plan(like: Evaluator, prior: Prior) -> Plan:
    """A rough search with this likelihood, which is only compared with a threshold."""
    method, error = INTEGRATED.get(like.name, like.name), ACCURACY.side_search
    return Plan(
        like.core, method, prior, error=error, threads=like.threads, waveform=like.waveform.name
    )

"""What the sampling stages hand over to a result."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..base.cautions import Caution
from ..inference.draws import Draws, effective_size, normalised, resample

FEWEST_SAMPLES, MOST_SAMPLES = 200, 10_000  # in a result, unless the user asks for a number


@dataclass(frozen=True, eq=False)
class Findings:
    log_bayes: float
    error: float
    samples: dict[str, NDArray]
    log_likelihood: NDArray
    best: dict[str, NDArray]  # one row
    dropout: NDArray  # a row for each pulsar, as `find_dropout` gives them; or none
    explored: Draws
    failures: dict[str, str]  # the tests of convergence that failed
    warnings: list[Caution]
    diagnostics: dict[str, Any]
    more: dict[str, Any] = field(default_factory=dict)  # further fields of the result

    def raised(self, step: float) -> "Findings":
        """With every ln B higher by this step."""
        more = {k: x + step for k, x in self.more.items() if k == "log_bayes_uncorrelated"}
        dropout = self.dropout + np.array([0, 0, step])
        return replace(
            self, log_bayes=self.log_bayes + step, dropout=dropout, more=self.more | more
        )


def sample_count(log_weights: NDArray, wanted: int) -> int:
    """`wanted`, or by default as many samples as the weights are worth."""
    return wanted or int(np.clip(effective_size(log_weights), FEWEST_SAMPLES, MOST_SAMPLES))


def equally_weighted(log_weights: NDArray, wanted: int, rng: np.random.Generator) -> NDArray:
    """Indices of that many samples, in random order."""
    count = sample_count(log_weights, wanted)
    return rng.permutation(resample(normalised(log_weights), count, rng))

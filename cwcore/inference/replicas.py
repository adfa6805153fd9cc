"""Independent estimates of an evidence, and the ratio and error that follow from them."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .draws import log_sum, log_sums_by, normalised
from .tails import standard_error

LEAST_FOR_REGRESSION = 16  # replicas; with fewer, the slope's own scatter costs more than it saves


@dataclass(frozen=True, eq=False)
class Replicas:
    """Each replica is an unbiased estimate of a model's evidence, with some weighted samples.

    The same draws also estimate the evidence of a simpler model, the baseline. Whatever the two
    have in common then cancels in their ratio, which is the Bayes factor.

    The difference of the two `controls` has a mean of zero. It serves as a control variate: the
    part of the scatter that follows it is found by regression, and taken out.
    """

    totals: NDArray  # [replica]: ln evidence
    baselines: NDArray  # [replica]: ln of the baseline's evidence
    controls: NDArray  # [replica, 2]: ln of two estimates of one number, or no columns
    replica: NDArray  # [sample]: the replica that it belongs to
    points: NDArray  # [sample, axes]
    log_weights: NDArray  # [sample]; in each replica they estimate its total
    log_like: NDArray  # [sample, ...]: whatever the model reports of each sample's fit
    # If the likelihood's factors may be left out: how that changes each sample's ln weight, and
    # each replica's baseline. Otherwise these have no columns.
    leave_out: NDArray  # [sample, factor]
    baseline_leave_out: NDArray  # [replica, factor]

    def __len__(self) -> int:
        return len(self.totals)

    def joined(self, other: "Replicas") -> "Replicas":
        other = replace(other, replica=other.replica + len(self))
        pairs = [(getattr(self, f.name), getattr(other, f.name)) for f in fields(self)]
        return Replicas(*map(np.concatenate, pairs))

    def keeping(self, samples: NDArray) -> "Replicas":
        """With only these samples. The totals stay as they are until it is `reweighted`."""
        names = "replica", "points", "log_weights", "log_like", "leave_out"
        return replace(self, **{name: getattr(self, name)[samples] for name in names})

    def reweighted(self, log_factors: NDArray | float) -> "Replicas":
        """For the model whose posterior is this one's times a factor at each sample."""
        log_weights = self.log_weights + log_factors
        totals = log_sums_by(log_weights, self.replica, len(self))
        return replace(self, totals=totals, log_weights=log_weights)

    def without(self, factor: int) -> "Replicas":
        """For the model and the baseline that lack one factor of the likelihood."""
        baselines = self.baselines + self.baseline_leave_out[:, factor]
        return replace(self.reweighted(self.leave_out[:, factor]), baselines=baselines)

    @cached_property
    def _controlled(self) -> tuple[float, NDArray]:
        """What the control variate takes from ln of the ratio, and the influences that are left."""
        count, influence = len(self), normalised(self.totals) - normalised(self.baselines)
        if count < LEAST_FOR_REGRESSION or not np.isfinite(self.controls).any():
            return 0.0, influence
        difference = np.subtract(*np.exp(self.controls - self.controls.max()).T)
        centred = difference - difference.mean()
        hat = centred / max(centred @ centred, 1e-300)
        slope = influence @ hat
        # The residuals of a regression are smaller than the true ones, most of all at a replica
        # that sets the slope by itself. This is the jackknife's allowance for that.
        left = (influence - slope * centred) / np.maximum(1 - centred * hat, 1 / count)
        # The slope's own error adds to the estimate's, in proportion to the control's mean.
        left *= 1 - difference.sum() * hat
        return float(slope * difference.sum()), left

    @cached_property
    def log_ratio(self) -> float:
        """ln of the evidence over the baseline's."""
        return float(log_sum(self.totals, 0) - log_sum(self.baselines, 0)) - self._controlled[0]

    @property
    def influence(self) -> NDArray:
        """Each replica's part in the deviation of `log_ratio`, by the delta method."""
        return self._controlled[1]

    @property
    def error(self) -> float:
        """The standard error of `log_ratio`."""
        return standard_error(self.influence)

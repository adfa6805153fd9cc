"""The numbers of a search and of a noise fit, apart from how they are worded and stored.

`Result` and `NoiseFit` add those two things, and describe every field.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..base.cautions import Caution
from ..base.checks import real, set_fields
from ..base.errors import InputError, suggestion

CONCENTRATED = 0.3  # angles whose mean unit vector is longer than this have a direction


class Sampled:
    """The posterior of one source."""

    samples: dict[str, NDArray]

    def interval(self, name: str, level: float = 0.9) -> tuple[float, float, float]:
        """A central credible interval.

        Right ascension is unwrapped about its circular mean, so an end may pass 0 or 2π.

        Parameters
        ----------
        name : str
            A key of `samples`.
        level : float
            The probability that the interval holds.

        Returns
        -------
        low, median, high : float
            In the unit of the samples.
        """
        if name not in self.samples:
            raise InputError(f"There are no samples of {name!r}. {suggestion(name, self.samples)}")
        values, level = self.samples[name], real("level", level, 0, 1)
        if name == "gwphi" and abs(mean := np.exp(1j * values).mean()) > CONCENTRATED:
            centre = np.angle(mean) % (2 * np.pi)
            values = centre + (values - centre + np.pi) % (2 * np.pi) - np.pi
        low, middle, high = np.quantile(values, [(1 - level) / 2, 0.5, (1 + level) / 2]).tolist()
        return low, middle, high


@dataclass(frozen=True, eq=False, repr=False)
class SearchRecord(Sampled):
    log_bayes: float
    log_bayes_error: float
    samples: dict[str, NDArray]
    log_likelihood: NDArray
    best: dict[str, float]
    dropout: dict[str, float]
    dropout_error: dict[str, float]
    sole_support: list[str]
    sampler_log_bayes: float
    sampler_log_bayes_error: float
    drift_share: float | None
    warnings: list[Caution]
    conventions: dict[str, str]
    pulsars: list[dict[str, Any]]
    settings: dict[str, Any]
    diagnostics: dict[str, Any]
    versions: dict[str, str]
    input_hashes: dict[str, str]
    log_bayes_uncorrelated: float = math.nan
    log_bayes_uncorrelated_error: float = math.nan
    log_bayes_correlation: float | None = None
    log_bayes_correlation_error: float | None = None
    noise_alone_samples: dict[str, NDArray] = field(default_factory=dict)
    excluded_share: float = 0.0
    confirmation: dict[str, float] = field(default_factory=dict)
    pulsar_snr: dict[str, float] = field(default_factory=dict)
    converged: bool | None = None
    failed_tests: dict[str, str] = field(default_factory=dict)
    rivals: dict[str, float] = field(default_factory=dict)
    data_set_dropout: dict[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if math.isnan(self.log_bayes_uncorrelated):
            set_fields(self, log_bayes_uncorrelated=self.log_bayes)
            set_fields(self, log_bayes_uncorrelated_error=self.log_bayes_error)

    @property
    def snr(self) -> float | None:
        """The SNR in all pulsars together, if `pulsar_snr` was found."""
        return math.hypot(*self.pulsar_snr.values()) if self.pulsar_snr else None


@dataclass(frozen=True, eq=False, repr=False)
class NoiseRecord:
    samples: dict[str, NDArray]
    best: dict[str, float]
    noise_values: dict[str, Any]
    warnings: list[Caution]
    settings: dict[str, Any]
    diagnostics: dict[str, Any]
    versions: dict[str, str]
    input_hashes: dict[str, str]
    log_bayes_correlation: float | None = None
    log_bayes_correlation_error: float | None = None
    converged: bool | None = None
    failed_tests: dict[str, str] = field(default_factory=dict)

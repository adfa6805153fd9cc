"""Priors on a pulsar's distance."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtr, ndtri

from ..base.checks import choice, real, set_fields

KINDS = ("gaussian", "parallax", "dm")
DM_FRACTION = 0.2  # Agazie et al. (2023): flat within 20%, with tails a quarter as wide
DM_FLAT = 4.0
ROOT_TWO_PI = math.sqrt(2 * math.pi)
LEAST, MOST = 0.01, 100  # kpc or mas; a value outside these is in another unit


@dataclass(frozen=True)
class Distance:
    """What is known of a pulsar's distance.

    Parameters
    ----------
    value : float
        The distance in kpc, or for the kind "parallax" the parallax in mas.
    error : float, optional
        Its error, in the same unit. Zero fixes the distance. Only "dm" has a default, 20%.
    kind : {"gaussian", "parallax", "dm"}
        The prior is Gaussian in the distance, Gaussian in the parallax, or, for a distance from the
        dispersion measure, flat within `error` with Gaussian tails.
    """

    value: float
    error: float | None = None
    kind: str = "gaussian"

    def __post_init__(self) -> None:
        kind = choice("kind of distance", self.kind, KINDS)
        what = "parallax (mas)" if kind == "parallax" else "distance (kpc)"
        value = real(f"A pulsar's {what}", self.value, LEAST, MOST)
        error = DM_FRACTION * value if self.error is None and kind == "dm" else self.error
        error = real(f"The error of a pulsar's {what}", error, 0, MOST)
        set_fields(self, kind=kind, value=value, error=error)

    @property
    def kpc(self) -> float:
        """The catalogue distance, in kpc."""
        return 1 / self.value if self.kind == "parallax" else self.value

    @property
    def kpc_error(self) -> float:
        """The error in kpc, to first order for a parallax."""
        return (self.error or 0.0) * self.kpc / self.value

    def quantile(self, probability: ArrayLike) -> NDArray:
        """The inverse of the prior's cumulative distribution.

        Parameters
        ----------
        probability : array_like
            From 0 to 1.

        Returns
        -------
        ndarray
            The distance in kpc below which the prior has that probability.
        """
        return density(self).quantile(probability)

    def __str__(self) -> str:
        unit = {"gaussian": "kpc", "parallax": "mas", "dm": "kpc (DM)"}[self.kind]
        return f"{self.value:.3g} ± {self.error:.2g} {unit}"


PLACEHOLDER = Distance(1.0, 0.2)  # what enterprise gives a pulsar that it does not know


@dataclass(frozen=True)
class Density:
    """The shape that all kinds of prior share, in X: the distance (kpc) or the parallax (mas).

    It is flat within `flat` sigmas of `centre`, Gaussian outside, cut at X > 0 and renormalised.
    """

    centre: float
    sigma: float
    flat: float
    is_parallax: bool

    @cached_property
    def masses(self) -> tuple[float, float]:
        """The shape's integral, in sigmas, below X = 0 and over all X."""
        zero = -self.centre / self.sigma
        below = ROOT_TWO_PI * ndtr(min(zero + self.flat, 0)) + max(zero + self.flat, 0)
        return float(below), ROOT_TWO_PI + 2 * self.flat

    def shape(self, x: ArrayLike) -> NDArray:
        """The density, scaled to 1 at the centre."""
        sigmas = np.abs(np.asarray(x) - self.centre) / self.sigma
        return np.exp(-0.5 * np.maximum(sigmas - self.flat, 0) ** 2)

    def quantile(self, probability: ArrayLike) -> NDArray:
        """The distance (kpc) below which the prior has this probability."""
        u = np.clip(probability, 1e-15, 1 - 1e-15)
        x = np.full(np.shape(u), self.centre)
        if self.sigma > 0:
            below, total = self.masses
            mass = below + (1 - u if self.is_parallax else u) * (total - below) - total / 2
            plateau = np.clip(mass, -self.flat, self.flat)
            tail = ndtri(np.clip(0.5 + (mass - plateau) / ROOT_TWO_PI, 1e-16, 1 - 1e-16))
            x = np.maximum(self.centre + self.sigma * (plateau + tail), 1e-9)
        return 1 / x if self.is_parallax else x


@lru_cache(maxsize=4096)
def density(distance: Distance) -> Density:
    flat = DM_FLAT if distance.kind == "dm" else 0.0
    sigma = (distance.error or 0.0) / (flat or 1)
    return Density(distance.value, sigma, flat, distance.kind == "parallax")

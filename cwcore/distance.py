"""Priors on a pulsar's distance.

All three kinds share one shape in X, which is the distance (kpc) or the parallax (mas): flat
within `flat` sigmas of a centre, Gaussian outside, cut at X > 0 and renormalised.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtr, ndtri

from .errors import choice, real

KINDS = ("gaussian", "parallax", "dm")
DM_FRACTION = 0.2  # Agazie et al. (2023): flat within 20%, with tails a quarter as wide
DM_FLAT = 4.0
ROOT_TWO_PI = math.sqrt(2 * math.pi)


@dataclass(frozen=True)
class Distance:
    """What is known of a pulsar's distance.

    kind "gaussian": `value` ± `error` in kpc. An error of zero fixes the distance.
    kind "parallax": `value` ± `error` in mas, Gaussian in the parallax.
    kind "dm": a dispersion-measure distance in kpc, flat within `error` (by default 20%).
    """

    value: float
    error: float | None = None
    kind: str = "gaussian"

    def __post_init__(self) -> None:
        kind = choice("kind of distance", self.kind, KINDS)
        what = "parallax (mas)" if kind == "parallax" else "distance (kpc)"
        value = real(f"A pulsar's {what}", self.value, 0.01, 100)
        error = DM_FRACTION * value if self.error is None and kind == "dm" else self.error
        error = real(f"The error of a pulsar's {what}", error, 0, 100)
        for name, checked in [("kind", kind), ("value", value), ("error", error)]:
            object.__setattr__(self, name, checked)

    @property
    def kpc(self) -> float:
        """The catalogue distance."""
        return 1 / self.value if self.kind == "parallax" else self.value

    @property
    def kpc_error(self) -> float:
        """The error, to first order for a parallax."""
        return (self.error or 0.0) * self.kpc / self.value

    @property
    def _flat(self) -> float:
        return DM_FLAT if self.kind == "dm" else 0.0

    @property
    def _sigma(self) -> float:
        return (self.error or 0.0) / (self._flat or 1)

    @cached_property
    def _masses(self) -> tuple[float, float]:
        """The shape's integral, in sigmas, below X = 0 and over all X."""
        zero, flat = -self.value / self._sigma, self._flat
        below = ROOT_TWO_PI * ndtr(min(zero + flat, 0)) + max(zero + flat, 0)
        return float(below), ROOT_TWO_PI + 2 * flat

    def _shape(self, x: ArrayLike) -> NDArray:
        sigmas = np.abs(np.asarray(x) - self.value) / self._sigma
        return np.exp(-0.5 * np.maximum(sigmas - self._flat, 0) ** 2)

    def quantile(self, probability: ArrayLike) -> NDArray:
        """The distance in kpc below which the prior has the given probability."""
        u = np.clip(probability, 1e-15, 1 - 1e-15)
        if self._sigma == 0:
            return np.full(np.shape(u), self.kpc)
        below, total = self._masses
        mass = below + (1 - u if self.kind == "parallax" else u) * (total - below) - total / 2
        plateau = np.clip(mass, -self._flat, self._flat)
        tail = ndtri(np.clip(0.5 + (mass - plateau) / ROOT_TWO_PI, 1e-16, 1 - 1e-16))
        x = np.maximum(self.value + self._sigma * (plateau + tail), 1e-9)
        return 1 / x if self.kind == "parallax" else x

    def __str__(self) -> str:
        unit = {"gaussian": "kpc", "parallax": "mas", "dm": "kpc (DM)"}[self.kind]
        return f"{self.value:.3g} ± {self.error:.2g} {unit}"


PLACEHOLDER = Distance(1.0, 0.2)  # what enterprise gives a pulsar that it does not know


@lru_cache(maxsize=4096)
def pack(distance: Distance) -> NDArray:
    """The prior as the kernels' `cw_prior`."""
    inverse, sigma, flat = distance.kind == "parallax", distance._sigma, distance._flat
    if sigma < 1e-12 * distance.value:
        kpc = distance.kpc
        return np.array([inverse, distance.value, 0, 0, 0, 0, kpc, kpc, kpc, kpc, 0, 1, 0], float)
    below, total = distance._masses
    edge = distance._shape(0.0) / (total - below)
    # The three-point Gauss rule of this density, from its moments in sigmas.
    low, high = max(-distance.value / sigma, -flat - 8), flat + 8
    u = low + (np.arange(2000) + 0.5) * (high - low) / 2000
    density = distance._shape(distance.value + sigma * u)
    moments = (density / density.sum()) @ np.vander(u, 6, increasing=True)
    hankel = np.array([moments[i : i + 3] for i in range(3)])
    nodes = np.sort(np.roots([1, *np.linalg.solve(hankel, -moments[3:])[::-1]]).real)
    weights = np.linalg.solve(np.vander(nodes, increasing=True).T, moments[:3])
    x = distance.value + sigma * nodes
    rule = [*(1 / x[::-1]), *weights[::-1]] if inverse else [*x, *weights]
    log_norm = math.log(sigma * (total - below))
    return np.array([inverse, distance.value, sigma, flat, log_norm, edge, distance.kpc, *rule])

"""The prior on a source."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..base.checks import Range, number_or_range, real, set_fields
from ..base.errors import InputError
from ..base.tables import LATER
from . import binary
from .parameters import BINARY, FGW, MASS, ORBIT, PARAMETERS, STRAIN, Parameter

DISTANCE_LIMITS = (-3, 7)  # log10 of Mpc
PAPER_STRAIN = 2 * math.sqrt(0.4)  # the paper's h0, over h
CUT_FREQUENCY = -8  # log10 of the frequency (Hz) at which the paper states its strain cut


@dataclass(frozen=True)
class Prior:
    """The prior on a source. Each parameter is uniform in (low, high), or fixed at one number.

    Parameters
    ----------
    log10_fgw : float or pair
        log10 of the gravitational-wave frequency at the Earth, in Hz.
    log10_h : float or pair
        log10 of the strain.
    log10_mc : float or pair
        log10 of the chirp mass, in solar masses.
    cos_gwtheta : float or pair
        The sine of the declination.
    gwphi : float or pair
        The right ascension, in radians.
    cos_inc : float or pair
        The cosine of the orbit's inclination.
    psi : float or pair
        The polarisation angle, in radians.
    phase0 : float or pair
        The phase of the Earth term at the array's `tref`, in radians.
    log10_dist : float or pair, optional
        log10 of the luminosity distance, in Mpc. The strain then follows from the mass, the
        distance and the frequency, and `log10_h` is not used.
    strain_cut : float, optional
        With `log10_dist`, keep only sources whose h0 (the paper's strain) is at most strain_cut ×
        (f / 10 nHz)^(2/3), and renormalise.
    eccentricity : float or pair
        At `tref`, and at most 0.9. Only the eccentric waveform reads this and the next two.
    mean_anomaly : float or pair
        The Earth term's mean anomaly at `tref`, in radians.
    mass_ratio : float or pair
        The lighter mass over the heavier. It sets the total mass, and so the precession.
    """

    log10_fgw: Range = BINARY["log10_fgw"].default
    log10_h: Range = BINARY["log10_h"].default
    log10_mc: Range = BINARY["log10_mc"].default
    cos_gwtheta: Range = BINARY["cos_gwtheta"].default
    gwphi: Range = BINARY["gwphi"].default
    cos_inc: Range = BINARY["cos_inc"].default
    psi: Range = BINARY["psi"].default
    phase0: Range = BINARY["phase0"].default
    log10_dist: Range | None = None
    strain_cut: float | None = None
    eccentricity: Range = field(default=ORBIT["eccentricity"].default, metadata=LATER)
    mean_anomaly: Range = field(default=ORBIT["mean_anomaly"].default, metadata=LATER)
    mass_ratio: Range = field(default=ORBIT["mass_ratio"].default, metadata=LATER)

    def __post_init__(self) -> None:
        limits = {name: parameter.allowed for name, parameter in PARAMETERS.items()}
        if self.log10_dist is not None:
            limits["log10_dist"] = DISTANCE_LIMITS
        for name, ends in limits.items():
            value = number_or_range(f"The prior's {name}", getattr(self, name), *ends)
            if isinstance(value, tuple) and value[0] == value[1]:
                value = value[0]
            set_fields(self, **{name: value})
        if self.log10_dist is not None and self.log10_h != BINARY["log10_h"].default:
            raise InputError("The prior has both log10_h and log10_dist. Give only one of them.")
        if self.strain_cut is not None:
            set_fields(self, strain_cut=real("strain_cut", self.strain_cut, 1e-30, 1))
            if self.log10_dist is None:
                raise InputError("strain_cut needs log10_dist. Otherwise, narrow log10_h.")
            if PriorCube(self).kept() == 0:
                raise InputError("strain_cut leaves no source in the prior. Raise it.")

    @classmethod
    def paper(cls, **changes: Any) -> "Prior":
        """Taylor, Ellis & Gair's prior: log-uniform mass, distance and frequency, with their cut.

        Parameters
        ----------
        **changes
            Any arguments of `Prior`, in place of these.

        Returns
        -------
        Prior
            With distances from 1 to 10,000 Mpc, and a strain cut of 1e-13.
        """
        settings: dict[str, Any] = {"log10_dist": (0.0, 4.0), "strain_cut": 1e-13}
        return cls(**settings | changes)

    def bounds(self, name: str) -> tuple[float, float]:
        """The range of one parameter.

        Parameters
        ----------
        name : str
            One of the arguments of `Prior`.

        Returns
        -------
        low, high : float
            They are equal for a fixed parameter.
        """
        value = getattr(self, name)
        return value if isinstance(value, tuple) else (value, value)


def orbit_ranges(prior: Prior) -> dict[str, Range]:
    """What the prior says of an eccentric orbit, wherever that is not the default."""
    return {k: getattr(prior, k) for k, x in ORBIT.items() if getattr(prior, k) != x.default}


def circular(prior: Prior) -> Prior:
    """The prior without what it says of an eccentric orbit."""
    return replace(prior, **{name: x.default for name, x in ORBIT.items()})  # type: ignore[arg-type]


@dataclass(frozen=True)
class PriorCube:
    """A prior as a map from the unit cube, with one axis for each of a waveform's parameters."""

    prior: Prior
    parameters: tuple[Parameter, ...] = tuple(BINARY.values())

    @cached_property
    def ends(self) -> NDArray:
        return np.array([self.prior.bounds(x.name) for x in self.parameters]).T

    def width(self, name: str) -> float:
        low, high = self.prior.bounds(name)
        return high - low

    def free(self) -> list[bool]:
        """Whether each axis of `sources` changes the source."""
        free = [self.width(x.name) > 0 for x in self.parameters]
        if self.prior.log10_dist is not None:
            far = self.width("log10_dist") > 0
            free[STRAIN], free[MASS] = free[MASS] or far, free[MASS] and far
        return free

    def circle(self, name: str) -> bool:
        """Whether the range is one whole period of an angle."""
        (period,) = (x.period for x in self.parameters if x.name == name)
        return period is not None and abs(self.width(name) - period) < 1e-9

    def zeta(self) -> tuple[float, float, float]:
        """log10 ζ is its least value plus two uniform terms; returns it and their widths."""
        least = binary.log10_zeta(
            self.prior.bounds("log10_mc")[0], self.prior.bounds("log10_dist")[1]
        )
        return least, 5 / 3 * self.width("log10_mc"), self.width("log10_dist")

    def kept(self) -> float:
        """The share of the uncut prior that passes the cut, which is a bound on ζ alone."""
        if self.prior.strain_cut is None:
            return 1.0
        least, *widths = self.zeta()
        room = (
            math.log10(self.prior.strain_cut / PAPER_STRAIN)
            - binary.log10_gain(CUT_FREQUENCY)
            - least
        )
        short, long = sorted(widths)
        if room <= 0 or room >= short + long:
            return float(room > 0)
        if room < short:
            return room**2 / (2 * short * long)
        if room <= long:
            return (room - short / 2) / long
        return 1 - (short + long - room) ** 2 / (2 * short * long)

    def sources(self, cube: NDArray) -> NDArray:
        """Rows of the parameters from points of the unit cube."""
        low, high = self.ends
        rows = low + (high - low) * cube
        if self.prior.log10_dist is not None:
            # The strain's axis sets log10 ζ, whose density is a trapezium. The mass's axis then
            # shares that between the mass and the distance.
            least, heavy, near = self.zeta()
            short, long = sorted([heavy, near])
            p = cube[..., STRAIN] * self.kept()
            area = 2 * short * long
            above = np.where(p * long < short / 2, np.sqrt(p * area), p * long + short / 2)
            above = np.where(
                (1 - p) * long < short / 2, short + long - np.sqrt((1 - p) * area), above
            )
            first, last = np.maximum(above - near, 0), np.minimum(above, heavy)
            rows[..., MASS] = low[MASS] + 3 / 5 * (first + (last - first) * cube[..., MASS])
            rows[..., STRAIN] = least + above + binary.log10_gain(rows[..., FGW])
        return rows

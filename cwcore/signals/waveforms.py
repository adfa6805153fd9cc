"""The waveforms: what a binary does to a pulsar's residuals.

The residuals here are written out in full. They share no code with the compiled template, so an
injection tests it.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import solve_ivp
from scipy.optimize import newton

from ..base.checks import choice
from ..base.errors import InputError
from ..base.units import KILOPARSEC, SOLAR_MASS
from .inspiral import merger_rate
from .parameters import BINARY, ORBIT, PARAMETERS, Parameter

MERGES = "The binary merges before the observations end. Lower its mass or its frequency."
MERGED = 1e3  # times its frequency at tref, at which an eccentric binary counts as merged


@dataclass(frozen=True)
class Waveform:
    """A model of the signal, for the prior, the likelihood and the simulator.

    In every waveform the pulsar term has the lower frequency that the binary had when the wave
    passed the pulsar. `chirps` says whether the frequencies also rise during the observations.
    """

    name: str
    chirps: bool
    parameters: tuple[Parameter, ...] = tuple(BINARY.values())

    @property
    def names(self) -> tuple[str, ...]:
        """The columns of a row of sources."""
        return tuple(parameter.name for parameter in self.parameters)

    @property
    def eccentric(self) -> bool:
        return "eccentricity" in self.names

    def residuals(
        self, source: Mapping[str, float], times: NDArray, position: NDArray, kpc: float
    ) -> NDArray:
        """The residuals (s) at `times` (s after tref) of a pulsar at a unit vector and distance."""
        return self._term(source, times, position, kpc) - self._term(source, times, position, 0)

    def fitted(
        self,
        source: Mapping[str, float],
        times: NDArray,
        position: NDArray,
        kpc: float,
        pulsar_phase: Any,
    ) -> NDArray:
        """The same with this pulsar phase (rad, at tref), or for None with no pulsar term.

        An eccentric binary takes a pair: the pulsar phase and the pulsar anomaly.
        """
        earth = self._term(source, times, position, 0)
        if pulsar_phase is None:
            return -earth
        return self._term(source, times, position, kpc, pulsar_phase) - earth

    def _term(
        self,
        source: Mapping[str, float],
        times: NDArray,
        position: NDArray,
        kpc: float,
        start: Any = None,
    ) -> NDArray:
        """The integrated strain at a distance. `start` replaces its phase at tref, less phase0."""
        plus, cross, lag = _response(source, position)
        omega, c = np.pi * 10 ** source["log10_fgw"], source["cos_inc"]  # omega is orbital
        rate = merger_rate(source["log10_fgw"], source["log10_mc"])
        if self.chirps and rate * times.max() >= 1:
            raise InputError(MERGES)

        delay = kpc * KILOPARSEC * lag
        stretch = np.log1p(-rate * (times * self.chirps - delay))  # ω(t) = ω exp(−3/8 stretch)
        phase = source["phase0"] - 16 / 5 * omega / rate * np.expm1(5 / 8 * stretch)
        if start is not None:
            phase += start + 16 / 5 * omega / rate * np.expm1(5 / 8 * np.log1p(rate * delay))
        if not self.chirps:
            phase += 2 * omega * np.exp(-3 / 8 * stretch) * times
        amplitude = 10 ** source["log10_h"] / (2 * omega) * np.exp(stretch / 8)
        return amplitude * (plus * (1 + c * c) * np.sin(phase) + cross * 2 * c * np.cos(phase))


class Eccentric(Waveform):
    """Peters' equations are integrated numerically, with the precession at second order."""

    def _term(
        self,
        source: Mapping[str, float],
        times: NDArray,
        position: NDArray,
        kpc: float,
        start: Any = None,
    ) -> NDArray:
        plus, cross, lag = _response(source, position)
        state, c = np.array([0, source["eccentricity"], 0, 0]), source["cos_inc"]
        state = _evolved(source, state, np.array([-kpc * KILOPARSEC * lag]))[:, 0]
        if start is not None:
            state[2:] = start
        gain, e, phase, anomaly = _evolved(source, state, times)
        phase, anomaly = phase + source["phase0"], (anomaly + source["mean_anomaly"]) % (2 * np.pi)
        u = newton(  # Kepler's equation, on which the steps from π always converge
            lambda u: u - e * np.sin(u) - anomaly,
            np.full(len(e), np.pi),
            lambda u: 1 - e * np.cos(u),
            tol=1e-10,
            maxiter=200,
        )
        even = np.sqrt(1 - e * e) * (np.cos(2 * u) - e * np.cos(u))
        odd = ((e * e - 2) * np.cos(u) + e) * np.sin(u)
        w = np.exp(1j * (phase - 2 * anomaly)) * (even - 1j * odd) / (1 - e * np.cos(u))
        both = plus * ((1 + c * c) * w.imag - (1 - c * c) * e * np.sin(u)) + cross * 2 * c * w.real
        return (
            10 ** (source["log10_h"] - source["log10_fgw"]) / (2 * np.pi) / np.exp(gain / 3) * both
        )


def _evolved(source: Mapping[str, float], state: NDArray, times: NDArray) -> NDArray:
    """[state, time]: an orbit at these times (s) from now.

    The state is ln of its frequency over the source's, its eccentricity, twice its mean longitude,
    and its mean anomaly.
    """
    mass, first = 10 ** source["log10_mc"] * SOLAR_MASS, np.pi * 10 ** source["log10_fgw"]
    eta = source["mass_ratio"] / (1 + source["mass_ratio"]) ** 2

    def rates(_: float, state: NDArray) -> list[float]:
        omega, e = first * np.exp(state[0]), min(state[1], 1 - 1e-12)
        pace, rest = mass ** (5 / 3) * omega ** (8 / 3), 1 - e * e
        x = (mass / eta**0.6 * omega) ** (2 / 3) / rest
        advance = 3 * x + x * x * (54 - 28 * eta + (51 - 26 * eta) * e * e) / 4
        return [
            96 / 5 * pace * (1 + 73 / 24 * e**2 + 37 / 96 * e**4) / rest**3.5,
            -304 / 15 * pace * e * (1 + 121 / 304 * e**2) / rest**2.5,
            2 * omega,
            omega / (1 + advance),
        ]

    def merged(_: float, state: NDArray) -> float:
        return state[0] - np.log(MERGED)

    merged.terminal = True  # type: ignore[attr-defined]
    states = np.tile(state[:, None], len(times)).astype(float)
    for side in (times < 0, times > 0):
        if side.any():
            end = times[side][np.abs(times[side]).argmax()]
            options = {"rtol": 1e-11, "atol": 1e-13, "first_step": abs(end) * 1e-6}
            path = solve_ivp(rates, (0, end), state, "DOP853", None, True, merged, **options)
            if path.status:
                raise InputError(MERGES)
            states[:, side] = path.sol(times[side])
    return states


MONOCHROMATIC = Waveform("monochromatic", chirps=False)
CHIRPING = Waveform("chirping", chirps=True)
ECCENTRIC = Eccentric("eccentric", chirps=True, parameters=tuple(PARAMETERS.values()))
WAVEFORMS = {waveform.name: waveform for waveform in (MONOCHROMATIC, CHIRPING, ECCENTRIC)}


def waveform_for(source: Mapping[str, float]) -> Waveform:
    """The one with which a source is simulated."""
    return ECCENTRIC if ORBIT.keys() & source.keys() else CHIRPING


def waveform_of(settings: Mapping[str, Any]) -> Waveform:
    """The waveform that a search's settings name."""
    return WAVEFORMS[choice("waveform", settings.get("waveform", MONOCHROMATIC.name), WAVEFORMS)]


def _response(source: Mapping[str, float], position: NDArray) -> tuple[float, float, float]:
    """The antenna patterns for the wave's own axes, and 1 − cos μ."""
    theta, phi = np.arccos(source["cos_gwtheta"]), source["gwphi"]
    towards = np.array([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])
    east = np.array([-np.sin(phi), np.cos(phi), 0.0])
    north = np.cross(towards, east)
    lag = 0.5 * np.square(towards - position).sum()
    if lag < 1e-28:  # exactly behind the pulsar
        return 0, 0, 0
    # The wave's axes, turned by ψ, projected on the line of sight.
    cos_psi, sin_psi = np.cos(source["psi"]), np.sin(source["psi"])
    u = -(cos_psi * east + sin_psi * north) @ position
    v = (cos_psi * north - sin_psi * east) @ position
    return (u * u - v * v) / (2 * lag), u * v / lag, lag

"""An approximate likelihood at one frequency, which gives all the strains of a source at once.

A *ray* is a source whose strain is left open. At one frequency, a pulsar's ln Λ depends on a source
only through the size and the angle of its amplitude z, and the rate at which the binary evolves
along the line of sight. So about a thousand likelihoods of each pulsar tabulate it for any source.
`_ext/rays.h` then reads a whole ray from the tables in a twentieth of one likelihood's time.

The tables leave out any chirp. They only steer draws, whose weights take the true likelihood.
"""

import math
from dataclasses import replace
from functools import cache

import numpy as np
from numpy.typing import NDArray

from .._ext import kernels
from ..base.runtime import instruction_set
from ..base.units import KILOPARSEC
from ..inference.draws import Groups, log_sum
from ..likelihood.core import ArrayCore
from ..likelihood.evaluator import Evaluator
from ..likelihood.sinusoids import earth_overlaps
from ..signals import inspiral
from ..signals.parameters import BINARY, FGW, MASS, PHASE, STRAIN
from ..signals.prior import Prior

#: The parameters of a ray, in the order of its axes.
RAY_AXES = ("log10_mc", "cos_gwtheta", "gwphi", "cos_inc", "psi", "phase0")
CELLS = kernels.RAY_CELLS  # of strain, along a ray
# The cells run between these SNRs of a typical source in the array. Below the first, Λ is about 1.
# Hardly any source hides so well that it is still allowed at the second.
CELL_SNRS = 0.25, 1000
# A row of the table is twice as long as a ray, so it follows a pulsar's response down to about a
# thousandth of its best. Its angle is rounded to a sixteenth of a turn.
LENGTH, TURNS = 2 * CELLS, 16
# The likelihood is computed at these SNRs of a pulsar's Earth term, and ln Λ / SNR is interpolated
# linearly between them, which is exact for that term. Five angles give the two harmonics of ln Λ.
NODE_SNRS, NODE_TURNS = np.array([0.3, 0.8, 1.7, 3.5, 8, 25, 100]), 5
MOST_STRETCH = 30  # of the lowest of those nodes downwards, where the pulsar term is the louder one
# The rates lie at most this far apart in their logarithm, and half a frequency bin apart in the
# pulsar term. A distance's error blurs the latter, so that MOST_SHIFTS of them suffice.
RATE_STEP, SHIFTS_IN_A_BIN, MOST_SHIFTS = 0.75, 2, 16
STEPS_IN_AN_OCTAVE = 8  # of the list that gives each rate its nearest in the table
# A pulsar term whose phase and amplitude change by less than this is as good as the Earth term's.
UNEVOLVED = 0.01
TOLERANCE = 0.2  # of the integral over distance; rounding to the table's nodes costs about as much
LARGEST = np.iinfo(np.int16).max  # of an entry; it stands for a ln Λ of 355
LEAST_LAG = 0.01  # 1 − cos μ; a two-hundredth of the sky lies nearer to a pulsar


class RayTable:
    """For one frequency, and ranges of log10_h and log10_mc. The others are given with the rays.

    The columns of `like` may be several values of each pulsar's noise. Then `pulsars` groups them,
    and `log_shares` gives each its share. `edges` bounds the cells in log10_h. The first and the
    last reach to the ends of the prior, and their Λ is that at their inner ends. If that makes the
    last one much wider than the others, the table is `open_ended`.
    """

    def __init__(
        self,
        like: Evaluator,
        log10_fgw: float,
        strains: tuple[float, float],
        masses: tuple[float, float],
        pulsars: Groups,
        log_shares: NDArray,
    ) -> None:
        core, self._log10_fgw = like.core, log10_fgw
        self._bins = 10**log10_fgw * core.span
        # From tref to the grid's origin.
        self._phase_gained = 2 * np.pi * 10**log10_fgw * (core.grid.origin - core.tref)
        units = self._unit_strains(core, pulsars, log_shares)
        typical = -0.5 * np.log10(np.sum(units**-2, axis=1))
        least, most = strains
        low, high = np.clip(typical + np.log10(CELL_SNRS), least, most)
        low, high = (low, high) if high > low else (least, most)
        self.edges, self._step = np.linspace(low, high, CELLS + 1), (high - low) / CELLS
        # |z| h 2πf along a row. A ray's largest z, which is 2, puts its cells on the row's end.
        sizes = 2 * 10 ** (low + self._step * (np.arange(LENGTH) - CELLS + 1.5))
        self.edges[[0, -1]], self.open_ended = (least, most), bool(most > high + self._step)

        firsts = [core.pulsars[i] for i in pulsars.starts]
        kpc = np.array([max(pulsar.distance.kpc, 1e-9) for pulsar in firsts])
        growths = self._place_rates(kpc, masses, like.method.evolves)
        self._pulsars = np.column_stack(
            [[pulsar.pos for pulsar in firsts], STEPS_IN_AN_OCTAVE * np.log2(kpc)]
        )
        self._table = np.empty((len(kpc), len(growths), TURNS, LENGTH), dtype=np.int16)
        unit = kernels.RAY_UNITS / math.log(2)
        method = "marginal" if like.method.draws_distance else like.name
        for i, own in enumerate(_each_pulsar(core, pulsars, method)):
            stretch = min(units[1, i] / units[0, i], MOST_STRETCH)
            nodes = NODE_SNRS * units[1, i] / stretch ** np.linspace(1, 0, len(NODE_SNRS))
            values = self._at_nodes(own, growths / kpc[i], nodes) + log_shares[pulsars.owners == i]
            values = log_sum(values, 3).astype(np.float32) * unit
            rows = (_around() @ values).reshape(-1, len(nodes)) @ _along(nodes, sizes)
            top = min(values.max() + unit, LARGEST)  # the interpolation can overshoot
            self._table[i].reshape(rows.shape)[:] = np.clip(rows, -LARGEST, top, out=rows)

    def _unit_strains(self, core: ArrayCore, pulsars: Groups, log_shares: NDArray) -> NDArray:
        """[2, pulsar]: |z| h 2πf at an SNR of 1, at the best lower frequency and at this one."""
        fgw = 10**self._log10_fgw
        overlaps, cell = earth_overlaps(core, fgw)[1], core.grid.up_to(fgw).cells - 1
        here = (overlaps[2] + overlaps[4]) / 2
        best = np.maximum([x.bounds[0, cell - 1] if cell else 0 for x in core.caches], here)
        powers = np.add.reduceat(np.exp(log_shares) * [best, here], pulsars.starts, axis=1)
        return 2 * np.pi * fgw / np.sqrt(powers)

    def _place_rates(self, kpc: NDArray, masses: tuple[float, float], evolves: bool) -> NDArray:
        """The table's values of χ⁸ − 1. It also sets how a ray finds the nearest."""
        per_kpc = inspiral.merger_rate(self._log10_fgw, np.array(masses)) * KILOPARSEC
        top = 2 * per_kpc[1] * kpc.max()
        bottom = max(LEAST_LAG * per_kpc[0] * kpc.min(), UNEVOLVED / (1 + self._bins))
        bottom = min(bottom, top) if evolves else top
        self._rates = STEPS_IN_AN_OCTAVE * np.log2(per_kpc / bottom) + 0.5
        steps = np.arange(math.ceil(STEPS_IN_AN_OCTAVE * math.log2(top / bottom)) + 1)
        fine = bottom * 2 ** (steps / STEPS_IN_AN_OCTAVE)
        shifts = min(SHIFTS_IN_A_BIN * self._bins, MOST_SHIFTS) * (1 - (1 + fine) ** (-3 / 8))
        place = np.log(fine / bottom) / RATE_STEP + shifts - shifts[0]
        self._rate_at = place.astype(np.intc)
        return np.interp(np.arange(self._rate_at[-1] + 1) + 0.5, place, fine)

    def _at_nodes(self, like: Evaluator, per_kpc: NDArray, sizes: NDArray) -> NDArray:
        """[rate, angle, size, column]: ln Λ.

        An edge-on source on the equator with ψ = 0 has a lag of 1, and z is i / 2 times its phase.
        """
        unit = inspiral.merger_rate(self._log10_fgw, 0.0) * KILOPARSEC
        rows = np.zeros((len(per_kpc), NODE_TURNS, len(sizes), len(BINARY)))
        rows[..., FGW], rows[..., STRAIN] = self._log10_fgw, np.log10(2 * sizes)
        rows[..., MASS] = 0.6 * np.log10(per_kpc / unit)[:, None, None]
        turns = np.arange(NODE_TURNS)[:, None] / NODE_TURNS - 0.25
        rows[..., PHASE] = 2 * np.pi * turns - self._phase_gained
        flat, unused = rows.reshape(-1, len(BINARY)), np.random.default_rng(0)
        return like.evaluate(flat, unused, True, TOLERANCE).reshape(*rows.shape[:3], -1)

    def tracer(self, prior: Prior) -> kernels.Tracer:
        """For rays that are points of the unit cube of this prior's `RAY_AXES`."""
        ends = np.array([self._rates, *map(prior.bounds, RAY_AXES[1:])])
        ends[-1] += self._phase_gained
        table = self._table, self._pulsars, self._rate_at, self._step * math.log2(10)
        ranges = ends[:, 0].copy(), ends[:, 1] - ends[:, 0]
        return kernels.Tracer(*table, STEPS_IN_AN_OCTAVE, *ranges, instruction_set())


def _each_pulsar(core: ArrayCore, pulsars: Groups, method: str) -> list[Evaluator]:
    """Its likelihood alone, at the pole."""
    if ("at the pole", method) not in core.memory:
        columns = np.split(np.arange(len(core)), pulsars.starts[1:])
        cores = [replace(core.keeping(x.tolist()), at_pole=True) for x in columns]
        core.memory["at the pole", method] = [Evaluator(x, method, threads=1) for x in cores]
    return core.memory["at the pole", method]


@cache
def _around() -> NDArray:
    """[turn, node]: trigonometric interpolation to the middle of each of the table's angles."""
    turns = (np.arange(TURNS)[:, None] + 0.5) / TURNS - np.arange(NODE_TURNS) / NODE_TURNS
    return (np.sinc(NODE_TURNS * turns) / np.sinc(turns)).astype(np.float32)


def _along(nodes: NDArray, sizes: NDArray) -> NDArray:
    """[node, size]: interpolation of ln Λ. It is linear below the nodes, and quadratic above."""
    place = np.interp(sizes, nodes, np.arange(len(nodes)))
    near = np.maximum(1 - np.abs(place - np.arange(len(nodes))[:, None]), 0)
    return (near * sizes / nodes[:, None] * np.maximum(sizes / nodes[-1], 1)).astype(np.float32)

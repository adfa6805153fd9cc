"""The twins of a line in one pulsar, proposed by construction.

A sinusoid in a pulsar that dominates the array may be the pulsar term of a heavier, faster binary.
Pick that binary's frequency and position. The line's frequency then fixes the chirp mass, its
amplitude the strain, and the pulsar's own data at the new frequency the phase. Such twins lie on
thin, curved sheets, which exploration misses and a mixture fits badly. Their density is known here,
so the engine can draw from them directly.

The binaries that have the line as their Earth term lie on such a sheet too, with any mass.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import i0e, logsumexp

from ..base.units import KILOPARSEC
from ..data.pulsar import Pulsar
from ..inference.draws import log_sum, normalised
from ..likelihood.core import ArrayCore
from ..likelihood.sinusoids import each_fp, earth_overlaps
from ..signals import inspiral, sky
from ..signals.parameters import COS_THETA, FGW, MASS, PHASE, PHI, PSI, STRAIN
from .carrier import response
from .source import SourceModel

CELLS_PER_BIN, MOST_CELLS = 12, 20_000  # of the table of frequencies, at the top of the prior
LINE = 3.5  # the least Fp of a line
# The other pulsars would rule out a twin, unless the line's own has this share of the array's
# precision, or the line is so strong that it pays for a position at which they see little.
DOMINANT, STRONG = 0.15, 12
MOST_LINES = 4
OCCAM = 4  # by which a twin's ln Λ must pass ln B; its prior volume costs more than twice that
CARRIER_SHARE = 0.5  # of ln B, that a line's Fp must reach to be proposed as the Earth term
BOTH_TERMS = 2.0  # the SNR whose widths serve where the two terms share the line
FLATTENING = 0.7  # the power of its likelihood by which a frequency is chosen
SLACK = 1.5  # widens each width, since the other pulsars pull too
TAILS = 4  # degrees of freedom of the mass and the strain about their fixed values


@dataclass(frozen=True, eq=False)
class Line:
    """Each array has an entry for each cell of the frequency's axis."""

    pulsar: Pulsar
    frequency: float | None  # Hz; None if the line is the Earth term
    snr: float  # or less, where the amplitude is less certain
    gain: NDArray  # the best ln Λ of a twin
    amplitude: NDArray  # s, of its Earth term
    phase: NDArray  # that the data give the Earth term, as a complex number of size `concentration`


@dataclass(frozen=True, eq=False)
class Seen:
    """Some sources as one pulsar sees them, which all of its lines share."""

    cells: NDArray  # of the frequency's axis
    fgw: NDArray  # Hz
    growth: NDArray  # χ⁸ − 1, where χ³ is the Earth term's frequency over the pulsar term's
    amplitude: NDArray  # s, of the Earth term
    turn: NDArray  # its phase, as a complex number of size 1


class Twins:
    """A distribution on the cube of a model whose parameters are all free."""

    most_share = 0.3  # of the draws; the mixture has the modes that exploration found

    def __init__(self, model: "SourceModel", lines: list[Line]) -> None:
        self.model, self.lines = model, lines
        self.log_chances = FLATTENING * np.array([line.gain for line in lines])  # [line, cell]
        kinds = np.array([line.frequency is None for line in lines])
        for kind in set(kinds):  # twins and the others get equal shares
            self.log_chances[kinds == kind] -= logsumexp(self.log_chances[kinds == kind])
        self.log_chances -= math.log(len(set(kinds)))

    @classmethod
    def find(
        cls,
        model: SourceModel,
        log_evidence: float,
        core: ArrayCore,
        log_shares: NDArray | None = None,
    ) -> "Twins | None":
        """None, unless a twin could matter beside this evidence.

        The lines are those in the caches of `core`. If that has several values of a pulsar's noise,
        `log_shares` gives each one's share in its pulsar.
        """
        if not model.builds_twins:
            return None
        low, top = (10**x for x in model.prior.bounds("log10_fgw"))
        cells = CELLS_PER_BIN * top * core.span * math.log(top / low)
        cells = int(np.clip(cells, CELLS_PER_BIN, MOST_CELLS))
        # A pulsar term is slower than its binary, so a line below the prior has twins within it.
        below = np.arange(1, CELLS_PER_BIN * low * core.span) / (CELLS_PER_BIN * core.span)
        inside = slice(len(below), None)
        fgw = np.append(below, model.frequencies((np.arange(cells)[:, None] + 0.5) / cells))
        costs = np.zeros(len(core)) if log_shares is None else -log_shares
        overlaps = earth_overlaps(core, fgw)[1]
        fp, precision = each_fp(overlaps)[0], np.maximum(overlaps[2] + overlaps[4], 1e-200) / 2
        products, heights = overlaps[0] + 1j * overlaps[1], fp - costs
        padded = np.pad(fp, [(1, 1), (0, 0)])
        peaks = (fp > padded[:-2]) & (fp >= padded[2:]) & (heights > LINE)
        peaks &= (precision > DOMINANT * (precision @ np.exp(-costs))[:, None]) | (heights > STRONG)
        lines, own, seen = [], [], list[tuple[str, float]]()
        for cell, p in np.argwhere(peaks)[np.argsort(-heights[peaks])]:
            pulsar, bins = core.pulsars[p], (fgw[inside] - fgw[cell]) * core.span
            if any(
                name == pulsar.name and abs(f - fgw[cell]) * core.span < 0.5 for name, f in seen
            ):
                continue  # the same line, at other values of the noise
            seen.append((pulsar.name, fgw[cell]))
            snr, here, weight = (
                math.sqrt(2 * fp[cell, p]),
                products[inside, p],
                precision[inside, p],
            )
            near = np.where(np.abs(bins) < 1, heights[inside, p], -np.inf)
            if near.max() > CARRIER_SHARE * log_evidence:
                for certainty in (snr, BOTH_TERMS):
                    phase = (certainty / SLACK) ** 2 * np.exp(-1j * np.angle(here))
                    own.append(Line(pulsar, None, certainty, near, np.abs(here) / weight, phase))
            chi = np.cbrt(fgw[inside] / fgw[cell])
            pull = chi * abs(products[cell, p]) + np.abs(here)
            amplitude = pull / (chi**2 * precision[cell, p] + weight)
            gain = np.where(bins > 0.5, pull * amplitude / 2 - costs[p], -np.inf)
            if gain.max() > log_evidence + OCCAM:
                phase = amplitude * here.conj() / SLACK**2
                lines.append(Line(pulsar, fgw[cell], snr, gain, amplitude, phase))
        best = [sorted(x, key=lambda line: -line.gain.max())[:MOST_LINES] for x in (lines, own)]
        return cls(model, best[0] + best[1]) if lines or own else None

    def draw(self, count: int, rng: np.random.Generator) -> tuple[NDArray, NDArray]:
        """Points, and which of them lie on the cube."""
        chosen = rng.choice(self.log_chances.size, count, p=normalised(self.log_chances.ravel()))
        lines, cells = np.divmod(chosen, self.log_chances.shape[1])
        points = rng.random((count, self.model.axes))
        points[:, FGW] = (cells + points[:, FGW]) / self.log_chances.shape[1]
        turns = rng.vonmises(0, np.abs([line.phase for line in self.lines])[lines, cells])
        return self.place(lines, points, rng.standard_t(TAILS, (2, count)), turns)[:2]

    def place(
        self, lines: NDArray, points: NDArray, steps: NDArray, turns: NDArray
    ) -> tuple[NDArray, NDArray, NDArray]:
        """Move points onto the sheets of these lines, by their mass, strain and phase.

        They are to miss the sheet by `steps` widths in the mass and in the strain, and by `turns`
        radians. Returns the points, which of them lie on the cube, and the width in the mass.
        """
        points, valid, sizes = points.copy(), np.ones(len(points), dtype=bool), steps.copy()
        for i in np.unique(lines):
            line, own = self.lines[i], np.flatnonzero(lines == i)
            seen = self._seen(line.pulsar, points[own], self.model.sources(points[own]))
            offsets, sizes[:, own], phase = self._misses(line, seen)
            mass, strain = steps[:, own] * sizes[:, own]
            points[own, MASS] += mass - offsets[0] if line.frequency else 0
            points[own, STRAIN] = (points[own, STRAIN] + strain - offsets[1]) % 1
            turn = (turns[own] - np.angle(phase)) / (2 * np.pi)
            points[own, PSI:] = (points[own, PSI:] + turn[:, None]) % 1  # this keeps ψ
            valid[own] = (np.abs(strain) < 0.5) & (points[own, MASS] > 0) & (points[own, MASS] < 1)
        return points, valid, sizes[0]

    def log_density(self, points: NDArray) -> NDArray:
        rows, terms = self.model.sources(points), []
        pulsars = {line.pulsar.name: line.pulsar for line in self.lines}
        seen = {name: self._seen(pulsar, points, rows) for name, pulsar in pulsars.items()}
        height = math.gamma((TAILS + 1) / 2) / math.gamma(TAILS / 2) / math.sqrt(TAILS * np.pi)
        for line, log_chances in zip(self.lines, self.log_chances, strict=True):
            offsets, widths, phase = self._misses(line, own := seen[line.pulsar.name])
            squares = np.square(offsets / widths)
            shapes = np.log(height / widths) - (TAILS + 1) / 2 * np.log1p(squares / TAILS)
            sure = np.abs(line.phase)  # the von Mises distribution's concentration
            by_cell = log_chances + math.log(len(log_chances)) - sure - np.log(i0e(sure))
            mass = shapes[0] if line.frequency else 0
            terms.append(by_cell[own.cells] + mass + shapes[1] + phase.real)
        return log_sum(np.array(terms), 0)

    def _seen(self, pulsar: Pulsar, points: NDArray, rows: NDArray) -> Seen:
        core, count, fgw = self.model.like.core, self.log_chances.shape[1], 10 ** rows[:, FGW]
        lag = np.maximum(1 - sky.direction(rows[:, COS_THETA], rows[:, PHI]) @ pulsar.pos, 1e-12)
        delay = max(pulsar.distance.kpc, 1e-9) * KILOPARSEC * lag
        factor = response(pulsar, rows, rows[:, PSI])
        phase = rows[:, PHASE] + 2 * np.pi * fgw * (core.grid.origin - core.tref)
        return Seen(
            np.minimum(points[:, FGW] * count, count - 1).astype(int),
            fgw,
            inspiral.merger_rate(rows[:, FGW], rows[:, MASS]) * delay,
            10 ** rows[:, STRAIN] / (2 * np.pi * fgw) * np.abs(factor) + 1e-300,
            np.exp(1j * (phase + np.angle(-factor))),
        )

    def _misses(self, line: Line, seen: Seen) -> tuple[NDArray, NDArray, NDArray]:
        """How far the mass's and the strain's axes are from a twin's, the widths on those axes,
        and the phase's miss as a complex number."""
        model, distance = self.model, line.pulsar.distance
        frequency, masses = line.frequency or seen.fgw, model.cube.width("log10_mc")
        growth = np.maximum((seen.fgw / frequency) ** (8 / 3) - 1, 1e-9)  # that the line needs
        mass = 0.6 * np.log10(seen.growth / growth) / masses
        resolution = line.snr * frequency * model.like.core.span * math.pi / 3**0.5
        spread = min((distance.error or 0) / distance.value, 1)
        mass_width = 0.6 * np.minimum(np.hypot(spread, 8 / 3 * (1 + 1 / growth) / resolution), 1)
        strain = np.log10(seen.amplitude / (line.amplitude[seen.cells] + 1e-300)) / model.decades
        widths = mass_width / masses, np.full(len(mass), 1 / line.snr / model.decades)
        return (
            np.array([mass, strain - np.rint(strain)]),
            SLACK / math.log(10) * np.array(widths),
            line.phase[seen.cells].conj() * seen.turn,
        )

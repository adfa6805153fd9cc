"""The sheets on which twins lie, as a model to explore.

The other pulsars allow only small patches of such a sheet. A patch may hold much of the posterior
and still be too small for an exploration of the whole prior, or for draws from the whole sheet.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..inference import nested
from ..inference.draws import Draws, log_sum, log_sums_by
from ..inference.run import Run
from ..signals.parameters import FGW, MASS, PHASE, STRAIN
from .twins import Twins

# A patch takes up less than e^−10 of the prior, so a twin's ln Λ must pass ln B by this to matter.
LEAST_GAIN = 10
THICKNESS = 5  # of a sheet, in widths of its mass; it holds nearly all of a twin
# The strain, in decades from the one that fits the line. A twin that explains a tenth of a strong
# line still gains a fifth of its ln Λ, and the other pulsars allow it far more room.
STRAINS = -1.1, 0.2
# The other pulsars may favour any frequency, so the line's own likelihood hardly chooses it.
FLATTENING = 0.1
STRATA = 32  # each is a small run of its own, and so a further chance to meet a patch
# So few points can put a narrow patch's ln evidence several units too low. A stratum's shortfall,
# up to MOST_DOUBT, therefore counts only by the share TRUST. The engine then weighs it truly.
TRUST, MOST_DOUBT = 0.25, 5
NOWHERE = -1e30  # ln L of a point whose twin would lie outside the prior


class Sheets:
    """The first axis runs through the lines, and for each through the frequencies that it allows.

    `gains` is [line, cell]: the best ln Λ of a twin, or −inf to leave that cell out. The axes of
    the mass, the strain and the phase cross the sheet. The likelihood includes the Jacobian, so the
    evidence is that of the source's model within the sheets.
    """

    stratified_axis = FGW

    def __init__(self, twins: Twins, gains: NDArray) -> None:
        self.twins, self.model = twins, twins.model
        self.axes = self.shared_axes = self.model.axes
        self.periodic, self.multimodal = self.model.periodic, self.model.multimodal
        self._has_mass = np.array([line.frequency is not None for line in twins.lines])
        chances = np.exp(FLATTENING * (gains - gains.max()))
        for kind in (self._has_mass, ~self._has_mass):  # twins and the others get equal shares
            chances[kind] /= max(chances[kind].sum(), 1e-300)
        self._chances = chances / chances.sum()
        self._ends = np.cumsum(self._chances)

    def unfolded(self, points: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """The source's points, which of them lie on its cube, and ln of the Jacobian."""
        place, cells = points[:, FGW] * self._ends[-1], self._chances.shape[1]
        index = np.minimum(np.searchsorted(self._ends, place, "right"), self._chances.size - 1)
        (lines, cell), chances = np.divmod(index, cells), self._chances.flat[index] + 1e-300
        start = points.copy()
        start[:, FGW] = (cell + np.clip(1 - (self._ends[index] - place) / chances, 0, 1)) / cells
        start[:, PHASE] = 0  # the other angle's axis then gives ψ alone
        steps = np.array([THICKNESS * (points[:, MASS] - 0.5), np.zeros(len(points))])
        found, valid, widths = self.twins.place(lines, start, steps, 2 * np.pi * points[:, PHASE])
        low, high = np.divide(STRAINS, self.model.decades)
        found[:, STRAIN] = (found[:, STRAIN] + low + (high - low) * points[:, STRAIN]) % 1
        found[~valid] = 0.5
        thickness = np.where(self._has_mass[lines], THICKNESS * widths, 1) * (high - low)
        return found, valid, np.log(thickness / (cells * chances))

    def log_like(
        self, points: NDArray, rng: np.random.Generator, rough: bool = False, each: bool = False
    ) -> NDArray:
        found, valid, jacobian = self.unfolded(points)
        values = np.full(len(points), NOWHERE)
        values[valid] = self.model.log_like(found[valid], rng, rough) + jacobian[valid]
        return values[:, None] if each else values

    def strata(self) -> NDArray:
        return np.linspace(0, 1, STRATA + 1)

    def second_look(self, best: NDArray, bounds: NDArray, rng: np.random.Generator) -> NDArray:
        return np.zeros(len(bounds))


def explore_twins(
    twins: Twins, log_evidence: float, options: nested.Options, run: Run
) -> Draws | None:
    """The posterior within the sheets, on the source's cube; None if it cannot rival this ln B."""
    gains, cells = np.array([line.gain for line in twins.lines]), twins.log_chances.shape[1]
    fgw = twins.model.frequencies((np.arange(cells)[:, None] + 0.5) / cells)
    for own, line in zip(gains, twins.lines, strict=True):
        if line.frequency:  # within a bin, the gain counts the line twice, once for each term
            near = (fgw - line.frequency) * np.ptp(line.pulsar.toas) < 1
            own[near] = np.minimum(own[near], line.snr**2 / 2)
    if gains.max() < log_evidence + LEAST_GAIN:
        return None
    sheets = Sheets(twins, np.where(gains < log_evidence + LEAST_GAIN, -np.inf, gains))
    draws = nested.explore(sheets, options, run)
    points, _, jacobian = sheets.unfolded(draws.points)
    strata = np.minimum(draws.points[:, FGW] * STRATA, STRATA - 1).astype(int)
    each = log_sums_by(draws.log_weights, strata, STRATA)
    lifted = draws.log_weights + (1 - TRUST) * np.minimum(each.max() - each, MOST_DOUBT)[strata]
    lifted += draws.log_evidence - log_sum(lifted, 0)
    return replace(draws, points=points, log_weights=lifted, log_like=draws.log_like - jacobian)

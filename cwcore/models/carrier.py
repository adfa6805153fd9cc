"""Coordinates for a posterior that one pulsar carries.

A line in one pulsar fixes the amplitude and the phase of the signal there, and says little of the
sky position and the orientation. On the source's own cube, that posterior is a thin, curved sheet,
which a mixture fits badly. With that amplitude and that phase as two of the axes, it is flat.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..data.pulsar import Pulsar
from ..inference.draws import Draws, normalised, resample
from ..inference.model import Chart, Unchanged
from ..signals import sky
from ..signals.parameters import COS_INC, COS_THETA, PHI, STRAIN
from .source import LEAST_DECADES, SourceModel, power_lift

# A pulsar carries the posterior if it has this share of the array's mean ln Λ. Below this ln B,
# much of the posterior is too faint to be seen, and the source's own axes suit that part better.
CARRIED_SHARE, LEAST_LOG_BAYES = 0.5, 2.0
PROBES = 64  # posterior samples, which give the mean ln Λ of a pulsar to about 0.3


def response(pulsar: Pulsar, rows: NDArray, psi: NDArray) -> NDArray:
    """The complex factor by which the pulsar sees each source, at these polarisation angles."""
    plus, cross = sky.antenna(pulsar.pos[None], rows[:, COS_THETA], rows[:, PHI])[..., 0]
    turned, cos_inc = (plus + 1j * cross) * np.exp(2j * psi), rows[:, COS_INC]
    return 2 * cos_inc * turned.imag - 1j * (1 + cos_inc**2) * turned.real


@dataclass(frozen=True, eq=False)
class Carrier:
    """A `Chart` of the model's cube.

    The strain's axis follows the Earth term's amplitude in the pulsar. The last two axes become
    2ψ / π, and the Earth term's phase there. Each is a shear, so volumes stay as they are.
    """

    model: SourceModel
    pulsar: Pulsar
    lag: float  # s, from the middle of the array's span to the pulsar's weighted mean epoch

    def _shifts(self, points: NDArray, turns: NDArray) -> tuple[NDArray, NDArray]:
        """What the chart adds to the strain's axis and to the phase, where ψ is π `turns`."""
        rows = self.model.sources(points)
        seen = response(self.pulsar, rows, np.pi * turns)
        decades = np.log10(np.abs(seen) + 1e-300) - power_lift(rows[:, COS_INC])
        phase = np.angle(seen) / (2 * np.pi) + self.model.frequencies(points) * self.lag
        return decades / self.model.decades, phase

    def onto(self, points: NDArray) -> NDArray:
        moved, (minus, plus) = points.copy(), points[:, -2:].T
        strain, phase = self._shifts(points, (plus - minus) / 2)
        axis = self.model.columns.index(STRAIN)
        moved[:, axis] = (points[:, axis] + strain) % 1
        moved[:, -2], moved[:, -1] = (plus - minus) % 1, ((plus + minus) / 2 + phase) % 1
        return moved

    def back(self, points: NDArray) -> NDArray:
        moved, turns = points.copy(), points[:, -2] / 2
        strain, phase = self._shifts(points, turns)
        axis = self.model.columns.index(STRAIN)
        moved[:, axis] = (points[:, axis] - strain) % 1
        middle = points[:, -1] - phase
        moved[:, -2], moved[:, -1] = (middle - turns) % 1, (middle + turns) % 1
        return moved


def chart_for(model: SourceModel, explored: Draws, rng: np.random.Generator) -> Chart:
    """A `Carrier` if one pulsar carries this posterior, and otherwise the cube's own axes."""
    usable = model.folded and model.decades >= LEAST_DECADES and model.axes == model.shared_axes
    if not usable or model.linear or explored.log_evidence < LEAST_LOG_BAYES:
        return Unchanged
    points = explored.points[resample(normalised(explored.log_weights), PROBES, rng)]
    means = model.log_like(points, rng, rough=True, each=True).mean(axis=0)
    if means.max() < CARRIED_SHARE * means.sum():
        return Unchanged
    pulsar = model.like.core.pulsars[means.argmax()]
    epoch = float(np.average(pulsar.toas, weights=pulsar.toaerrs**-2))
    return Carrier(model, pulsar, epoch - model.like.core.grid.origin)

"""All that an explorer knows of what it samples."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from .draws import Draws, effective_size
from .run import Run

PRIOR_DRAWS = 500  # that stand in for an exploration which ran out of time; they take a moment


class Model(Protocol):
    """A likelihood on a unit cube, where the prior is flat.

    The likelihood is a product of factors. The first `shared_axes` axes affect all of them. Any
    further axes come in groups that have one axis for each factor, which affects it alone.
    """

    axes: int
    shared_axes: int
    periodic: NDArray  # [axes]: whether 0 and 1 are the same place
    multimodal: NDArray  # [axes]: whether equally good modes may lie anywhere along it
    stratified_axis: int

    def log_like(
        self, points: NDArray, rng: np.random.Generator, rough: bool = False, each: bool = False
    ) -> NDArray:
        """ln L at each point, or with `each` a column for each factor.

        `rough` allows the errors of exploration, for speed. `rng` serves a random likelihood.
        """

    def strata(self) -> NDArray:
        """Edges along `stratified_axis`, close enough that each stratum holds few modes."""

    def second_look(self, best: NDArray, bounds: NDArray, rng: np.random.Generator) -> NDArray:
        """From 0 to 1 for each stratum: how likely it is to hide a rival of the point `best`.

        `bounds` has a row for each stratum, with its two edges.
        """


Explorer = Callable[[Model, Run], Draws]


class Shortcut(Protocol):
    """A distribution on a model's cube that reaches modes which exploration would miss."""

    @property
    def most_share(self) -> float:
        """The largest share of the draws that it may take beside a fitted mixture."""

    def draw(self, count: int, rng: np.random.Generator) -> tuple[NDArray, NDArray]:
        """Independent points, each with a factor for its weight, which is 0 off the cube.

        With those factors, the mean of any function is on average its integral with the density.
        """

    def log_density(self, points: NDArray) -> NDArray: ...


class Chart(Protocol):
    """Other coordinates on a model's cube, in which its posterior is easier to fit.

    The map keeps volumes, and which axes are periodic. The prior is therefore flat in them too.
    """

    def onto(self, points: NDArray) -> NDArray: ...

    def back(self, points: NDArray) -> NDArray: ...


class Unchanged:
    """The chart that leaves the cube's own coordinates."""

    @staticmethod
    def onto(points: NDArray) -> NDArray:
        return points

    back = onto


def wrapped(model: Model, offsets: NDArray) -> NDArray:
    """Differences between points, taken the short way round on periodic axes."""
    return offsets - model.periodic * np.rint(offsets)


def from_the_prior(model: Model, rng: np.random.Generator) -> Draws:
    """Plain Monte Carlo, for an explorer that has nothing else to give."""
    points = rng.random((PRIOR_DRAWS, model.axes))
    log_like = model.log_like(points, rng, rough=True)
    return Draws(points, log_like - np.log(PRIOR_DRAWS), log_like, effective_size(log_like) ** -0.5)

"""What a correlated background adds to the likelihood of independent pulsars.

In each pulsar, let F be the common basis times the root of its spectrum, and C the covariance with
the common process as if it were uncorrelated. Write FᵀC⁻¹F = R Rᵀ and y = R⁻¹ FᵀC⁻¹(r − s). Without
correlations, y is a unit normal vector. With them its covariance, over all pulsars, is

    M = 1 + Rᵀ ((Γ − 1) ⊗ 1) R,

and nothing else in the data changes. So the *gain*, ln L with correlations less ln L without, is

    −½ ln det M + ½ yᵀ P y,    with P = 1 − M⁻¹.

Neither Γ nor the spectrum is inverted, so Γ may be singular, as a monopole's is.
"""

import numpy as np
from numpy.typing import NDArray

from .._ext import coupling as compiled

# The annealing takes this many steps for each unit of the gain's variance between the draws of the
# pulsar terms. The variance of its own estimate then stays near 0.1.
STEPS_PER_VARIANCE, MOST_STEPS = 10, 400
MOST_LIFT = 1.0  # by which one pulsar's best draws may raise a prediction, which is poor for more
# M's eigenvalues are at least Γ's least. Above this one, single precision gives a gain to 1e-3.
WELL_CONDITIONED = 0.02


def for_sampling(correlations: NDArray) -> NDArray:
    """Γ in single precision where that is safe. M and P follow it, and take half the time."""
    safe = np.linalg.eigvalsh(correlations)[0] > WELL_CONDITIONED
    return correlations.astype(np.float32 if safe else float)


def noise_gains(correlations: NDArray, inner: NDArray, data: NDArray) -> NDArray:
    """The gain without a source, for each set of noise values. Arrays are [set, pulsar, ...]."""
    return compiled.couple(correlations, inner, data, False)[0]


class Coupling:
    """The pulsars' coupling at one set of noise values. The arrays are [pulsar, ...]."""

    def __init__(self, correlations: NDArray, inner: NDArray, data: NDArray) -> None:
        gains, constants, inverses, matrices = compiled.couple(
            correlations, inner[None], data[None], True
        )
        self.noise_gain, self.constant = float(gains[0]), float(constants[0])
        self.matrix, self._inverses = matrices[0], inverses[0]
        self.residuals = self.whitened(data[:, None])[:, 0]  # y without a source
        count, width = data.shape
        self._blocks = np.einsum(
            "aiaj->aij", self.matrix.reshape(count, width, count, width)
        ).astype(float)

    def whitened(self, products: NDArray) -> NDArray:
        """R⁻¹ FᵀC⁻¹s, from FᵀC⁻¹s for some functions s. Both are [pulsar, function, basis]."""
        return products @ self._inverses.swapaxes(1, 2)

    def pull(self, y: NDArray) -> NDArray:
        """P y, for y as [source, pulsar, basis]."""
        rows = y.reshape(-1, len(self.matrix)).astype(self.matrix.dtype, copy=False)
        return (rows @ self.matrix).reshape(y.shape)

    def gain(self, y: NDArray) -> NDArray:
        """For y as [source, pulsar, basis]."""
        return self.constant + 0.5 * np.einsum("sai,sai->s", y, self.pull(y))

    def predict(self, draws: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Roughly ln of the mean of e^gain over draws of y, and the variance of the gain.

        The third value is each draw times its pulsar's diagonal block of P.
        The prediction leaves out only the products of two pulsars' departures from their means.
        """
        mean = draws.mean(axis=2)
        pull, offsets = self.pull(mean), draws - mean[:, :, None]
        whole = draws @ self._blocks
        own = whole - whole.mean(axis=2, keepdims=True)
        changes = np.einsum("saji,saji->saj", offsets, pull[:, :, None] + own / 2)
        top = changes.max(axis=2)
        factors = top + np.log(np.exp(changes - top[..., None]).mean(axis=2))
        factors = np.minimum(factors, changes.mean(axis=2) + MOST_LIFT)
        centre = self.constant + 0.5 * np.einsum("sai,sai->s", mean, pull)
        # The products that are left out have about as much variance as each pulsar's own square.
        variance = (
            changes.var(axis=2).sum(axis=1) + np.einsum("saji,saji->s", own, own) / draws.shape[2]
        )
        return centre + factors.sum(axis=1), variance, whole

    def anneal(self, draws: NDArray, rng: np.random.Generator) -> tuple[NDArray, NDArray]:
        """ln of an unbiased estimate of that mean, and a draw of y that goes with it."""
        _, variance, own = self.predict(draws)
        steps = np.clip(1 + STEPS_PER_VARIANCE * variance, 1, MOST_STEPS).astype(np.intp)
        uniforms = rng.random((len(draws), steps.max(), draws.shape[1]))
        taken = rng.integers(draws.shape[2], size=draws.shape[:2], dtype=np.intc)

        def y() -> NDArray:
            return np.take_along_axis(draws, taken[:, :, None, None], 2)[:, :, 0]

        pulls = self.pull(y()).reshape(len(draws), -1)
        estimates = compiled.anneal(self.matrix, draws, own, taken, pulls, steps, uniforms)
        return self.constant + estimates, y()

    def losses(self, y: NDArray) -> NDArray:
        """[source, pulsar]: how the gain changes when that pulsar leaves the array."""
        block, solved = np.eye(y.shape[2]) - self._blocks, y - self.pull(y)  # of M⁻¹, and M⁻¹ y
        square = np.einsum("sai,aij,saj->sa", solved, np.linalg.inv(block), solved)
        return 0.5 * (square - np.square(y).sum(axis=2) - np.linalg.slogdet(block)[1])

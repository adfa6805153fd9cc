"""What a correlated background adds to the likelihood of independent pulsars.

Write the correlations as Γ = D + U Uᵀ, as `low_rank` does, and let u² = 1 − D be a pulsar's shared
part. In each pulsar, F is the common basis times the root of its spectrum, and K the covariance
without the common process. Then

    S = Fᵀ K⁻¹ F,     x = (1 + S)⁻¹ Fᵀ K⁻¹ (r − s),     A = (1 + D S)⁻¹ S,     T = 1 + u² A.

x is the mean of the common process's coefficients if the pulsar stands alone. By the Woodbury
identity, the *gain*, which is ln L with correlations less ln L without, is

    constant + ½ xᵀ P x = constant − ½ Σ u² xᵀ T x + ½ yᵀ H⁻¹ y,

with H = 1 + Σ (U_p U_pᵀ) ⊗ A_p and y = Σ U_p ⊗ T_p x_p. The size of H does not depend on the number
of pulsars, so the cost is linear in it. Neither Γ nor the spectrum is inverted, so Γ may be
singular, as a monopole's is.
"""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .._ext import coupling as compiled
from ..base.accuracy import ACCURACY

# D + Σ is inverted, and both vanish where a monopole is measured perfectly. This floor changes
# only a proposal.
LEAST_VARIANCE = 1e-9
# In single precision an element of A below this is lost beside the 1 in H. Its powers would only
# become subnormal numbers, on which some processors are very slow.
NEGLIGIBLE = 1e-9
GUIDED = 2  # times the pilot's rank, from which a second coupling costs less than inverting this H


def by_pulsar(matrices: NDArray, x: NDArray) -> NDArray:
    """Each pulsar's symmetric matrix times its vectors, which are [row, pulsar, basis]."""
    return (x.swapaxes(0, 1) @ matrices).swapaxes(0, 1)


class Coupling:
    """The pulsars' coupling at one set of noise values.

    `inner` holds each pulsar's S, and `data` its Fᵀ K⁻¹ r. `residuals` is x without a source. If
    the values are too extreme to compute, `constant` is −inf and nothing else may be used. Every
    method takes x as [row, pulsar, basis].

    A `rough` coupling holds H in single precision where that is safe, which halves its cost.
    `pilot` has the loadings of a lower rank, for `guide`.
    """

    def __init__(
        self,
        loadings: NDArray,
        inner: NDArray,
        data: NDArray,
        rough: bool = False,
        pilot: NDArray | None = None,
    ) -> None:
        self.loadings, self._shared = loadings, np.square(loadings).sum(axis=1)
        private = np.maximum(1 - self._shared, 0)
        own, self._precisions, self.residuals = compiled.separate(private, inner, data)
        kept = self._precisions
        if rough and own > -np.inf and private.min() > ACCURACY.single_precision_from:
            kept = (kept * (np.abs(kept) > NEGLIGIBLE)).astype(np.float32)
        self._loadings = loadings.astype(kept.dtype, copy=False)
        half, self._factor = compiled.couple(self._loadings, kept)
        self.constant = own - half
        self._identity, self._pilot, self._products = np.eye(data.shape[1]), pilot, (inner, data)

    def guide(self) -> "Coupling":
        """A coupling that is close enough to this one to shape proposals, and cheaper if it can."""
        return self._rougher or self

    @cached_property
    def _rougher(self) -> "Coupling | None":
        if self._pilot is None or GUIDED * self._pilot.shape[1] > self.loadings.shape[1]:
            return None
        rougher = Coupling(self._pilot, *self._products, rough=True)
        return rougher if rougher.constant > -np.inf else None

    @cached_property
    def _transfer(self) -> NDArray:
        return self._identity + self._shared[:, None, None] * self._precisions

    @cached_property
    def _covariances(self) -> NDArray:
        return compiled.covariances(self._loadings, self._factor)

    @cached_property
    def noise_gain(self) -> float:
        """The gain without a source."""
        return float(self.gain(self.residuals[None])[0]) if self.constant > -np.inf else -np.inf

    def _solved(self, transferred: NDArray, twice: bool) -> NDArray:
        """[row, rank × basis]: H⁻¹ y with `twice`, and otherwise y whitened by H."""
        rows = np.ascontiguousarray(self.loadings.T @ transferred, self._factor.dtype)
        compiled.solve(self._factor, rows := rows.reshape(len(transferred), -1), twice)
        return rows.astype(float, copy=False)

    def _background(self, transferred: NDArray) -> NDArray:
        """The posterior mean of the shared background's coefficients in each pulsar."""
        return self.loadings @ self._solved(transferred, True).reshape(
            len(transferred), self.loadings.shape[1], -1
        )

    def gain(self, x: NDArray) -> NDArray:
        transferred = by_pulsar(self._transfer, x)
        own = np.einsum("rpi,rpi->rp", x, transferred) @ self._shared
        return self.constant + 0.5 * (np.square(self._solved(transferred, False)).sum(axis=1) - own)

    def apply(self, x: NDArray) -> NDArray:
        """P x, which is the gradient of the gain."""
        transferred = by_pulsar(self._transfer, x)
        shared = by_pulsar(self._transfer, self._background(transferred))
        return shared - self._shared[:, None] * transferred

    @cached_property
    def diagonal(self) -> NDArray:
        """[pulsar, basis, basis]: the blocks on the diagonal of P."""
        transfer = self._transfer
        return transfer @ self._covariances @ transfer - self._shared[:, None, None] * transfer

    def dense(self) -> NDArray:
        """All of P, with a row for each pulsar and function of the basis."""
        count, width = self.residuals.shape
        rows = np.einsum("pa,pij->piaj", self.loadings, self._transfer, order="C")
        rows = rows.reshape(count * width, -1).astype(self._factor.dtype, copy=False)
        compiled.solve(self._factor, rows, False)
        matrix = (rows @ rows.T).reshape(count, width, count, width)
        np.einsum("pipj->pij", matrix)[...] -= self._shared[:, None, None] * self._transfer
        return matrix.reshape(count * width, -1)

    def _left_out(self, x: NDArray, pulsars: NDArray | slice) -> tuple[NDArray, NDArray, NDArray]:
        """For each of these pulsars: T x, the background's mean given only the other pulsars, and
        the matrix that turns its covariance given all pulsars into that given the others."""
        transferred, covariances = by_pulsar(self._transfer, x), self._covariances[pulsars]
        widening = np.linalg.inv(self._identity - covariances @ self._precisions[pulsars])
        own = transferred[:, pulsars]
        means = self._background(transferred)[:, pulsars] - by_pulsar(covariances, own)
        return own, by_pulsar(widening.swapaxes(1, 2), means), widening

    def cavities(self, pulsars: NDArray) -> tuple[NDArray, NDArray]:
        """What the other pulsars predict of the common process in each of these.

        That is the cavity distribution of expectation propagation. It is normal, and comes as its
        precision, and as that times its mean. Any other pulsar keeps the unit normal prior.
        """
        count, width = self.residuals.shape
        _, (means,), widening = self._left_out(self.residuals[None], pulsars)
        private = np.maximum(1 - self._shared[pulsars], LEAST_VARIANCE)[:, None, None]
        precisions, shifts = np.tile(self._identity, (count, 1, 1)), np.zeros((count, width))
        covariances = private * self._identity + widening @ self._covariances[pulsars]
        precisions[pulsars] = np.linalg.inv(covariances)
        shifts[pulsars] = np.einsum("pij,pj->pi", precisions[pulsars], means)
        return precisions, shifts

    def losses(self, x: NDArray) -> NDArray:
        """[row, pulsar]: how the gain changes when that pulsar leaves the array."""
        own, means, widening = self._left_out(x, slice(None))
        left = own - by_pulsar(self._precisions, means)
        squares = (own + left) * means + left * by_pulsar(self._covariances, left)
        squares -= self._shared[:, None] * x * own
        determinants = np.linalg.slogdet(self._transfer)[1] - np.linalg.slogdet(widening)[1]
        return -0.5 * (squares.sum(axis=2) + determinants)

"""The common spectra that go with some sources, from which their proposal starts.

A source that takes the place of the background's lowest harmonics leaves a flat spectrum, or none.
Such spectra hold a few per cent of the posterior, on a thin, bent ridge that a round of draws
rarely meets. But once a source's signal is subtracted, the posterior of the spectrum is that of
noise alone, and costs little on a whole lattice. That is one step of a Gibbs sampler.

Let S be the Gram matrix of a pulsar's common basis at unit amplitude, with eigenvalues λ, and let b
be the residuals' products with its eigenvectors. At the amplitude a,

    ln L = ½ Σ a² b² / (1 + a² λ) − ½ Σ ln(1 + a² λ),

so one decomposition serves every amplitude and every source. The correlations are left out.
"""

import numpy as np
from numpy.typing import NDArray

from ..base.runtime import thread_map
from ..inference.draws import Groups, normalised
from ..likelihood.stack import Stack

# Cells of the lattice. Under the default priors each spans 0.25 in the index and 0.07 decades in
# the amplitude, which is about the width of the ridge.
INDICES, AMPLITUDES = 28, 100
# The posterior given one source and its pulsar terms is narrower than that over all of them, and
# the correlations move it a little. So it is raised to this power.
FLATTENING = 0.7
TYPICAL_SOURCES = 24  # of a posterior, which are enough to show the noise that it needs


def spectra_with(
    stack: Stack, rows: NDArray, log_shares: NDArray, threads: int, rng: np.random.Generator
) -> NDArray:
    """The chances of a `Lattice` on the common cube: the mean of the posteriors given each source.

    `log_shares` is [source, node]: each node's share in its pulsar, at the stack's own spectrum.
    """
    pulsars, free = Groups(stack.owners), stack.core.free[0]
    signals = stack.like.draw_signals(stack.functions(), rows, 1, rng)[0][:, :, 0]
    inner, data = stack.pool.scaled(stack.nodes, stack.roots)
    data = data - signals - np.einsum("nij,snj->sni", inner, signals)
    terms = log_shares - _log_likes(inner, data, np.ones(1))
    is_amplitude = free.common.decade > 0
    steps = AMPLITUDES if is_amplitude.any() else 1
    amplitudes = (np.arange(steps)[:, None] + 0.5) / steps

    def at_index(index: float) -> NDArray:
        changes = free.common_variances(np.where(is_amplitude, amplitudes, index)) / stack.roots**2
        roots, powers = np.sqrt(changes[0]), changes[:, 0] / changes[0, 0]
        found = _log_likes(inner * np.outer(roots, roots), data * roots, powers)
        return pulsars.log_sum(found + terms).sum(axis=2)

    # The ridge crosses a cell at a slant, so each takes the mean of its two edges in the index.
    edges = np.zeros(2) if is_amplitude.all() else np.linspace(0, 1, INDICES + 1)
    values = np.transpose(thread_map(at_index, edges, threads))
    chances = normalised(FLATTENING * values.reshape(len(rows), -1)).sum(axis=0).reshape(steps, -1)
    chances = (chances[:, 1:] + chances[:, :-1]).squeeze()
    return chances / chances.sum()


def _log_likes(inner: NDArray, data: NDArray, powers: NDArray) -> NDArray:
    """[power, source, node]: ln L with the spectrum multiplied by each of these powers."""
    values, axes = np.linalg.eigh(inner)
    excess = powers[:, None] * np.maximum(values, 0)[:, None]
    squares = np.square(data.swapaxes(0, 1) @ axes)
    explained = (powers[:, None] / (1 + excess)) @ squares.swapaxes(1, 2)
    return 0.5 * (explained - np.log1p(excess).sum(axis=2, keepdims=True)).transpose(1, 2, 0)

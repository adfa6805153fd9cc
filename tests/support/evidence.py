"""ln B under the default prior, without cwcore's samplers, for a source that is known.

Metropolis walkers spread out from the true source while hot, which lets them reach its other
modes, and then cool. A kernel estimate of their density serves as an importance proposal.
"""

import numpy as np
from scipy.spatial import KDTree
from scipy.special import logsumexp

LOW = np.array([-9, -18, 7, -1, 0, -1, 0, 0])
WIDTH = np.array([2, 7, 3, 2, 2 * np.pi, 2, 2 * np.pi, 2 * np.pi])
PERIODIC = np.isin(np.arange(8), [4, 6, 7])


def _log_like(like, cube):
    """The last two axes are phase0 + 2ψ and phase0 − 2ψ, which cover each signal once."""
    inside = ((cube >= 0) & (cube <= 1)).all(axis=1)
    rows = LOW + WIDTH * cube[inside]
    rows[:, 6:] = rows[:, 6:] @ [[0.25, 0.5], [-0.25, 0.5]]
    values = np.full(len(cube), -np.inf)
    values[inside] = like(rows)
    return values


def _near(offsets):
    return offsets - PERIODIC * np.rint(offsets)


def _walk(like, start, rng, walkers, steps):
    cube = np.clip(start + 1e-4 * rng.standard_normal((walkers, 8)), 0, 1)
    values, kept = _log_like(like, cube), []
    hottest = min(20 / values.max(), 1)
    ladder = hottest ** np.clip(np.linspace(2, -2, steps + 1), 0, 1)
    for step, beta in enumerate(ladder[1:]):
        weights = np.cumsum(np.exp((beta - ladder[step]) * (values - values.max())))
        chosen = np.searchsorted(
            weights / weights[-1], (np.arange(walkers) + rng.random()) / walkers
        )
        cube, values = cube[chosen], values[chosen]
        one, two = rng.integers(walkers, size=(2, walkers))
        some = rng.random((walkers, 8)) < rng.choice([0.25, 1], (walkers, 1))
        trial = cube + some * 10 ** rng.uniform(-1.5, 0.1, (walkers, 1)) * _near(
            cube[one] - cube[two]
        )
        trial -= PERIODIC * np.floor(trial)
        new = _log_like(like, trial)
        moved = beta * (new - values) > np.log(rng.random(walkers))
        cube[moved], values[moved] = trial[moved], new[moved]
        if step > steps / 2 and step % 25 == 0:
            kept.append(cube.copy())
    return np.vstack(kept)


def log_bayes(like, truth, seed=0, walkers=500, steps=1200, draws=80_000):
    """ln B and its error."""
    rng, row = np.random.default_rng(seed), np.array([truth[name] for name in like.names])
    row[6:] = np.mod([row[7] + 2 * row[6], row[7] - 2 * row[6]], 2 * np.pi)
    start = (row - LOW) / WIDTH
    points = _walk(like, start, rng, walkers, steps)
    centres = points[rng.choice(len(points), 400, replace=False)]
    offsets = _near(points - start)
    scale = offsets.std(axis=0)
    nearest = KDTree(offsets / scale).query(_near(centres - start) / scale, 150)[1]
    factors = np.linalg.cholesky(
        [np.cov(_near(points[i] - c).T) for i, c in zip(nearest, centres, strict=True)]
    )
    factors *= rng.choice([1, 1, 1.3, 2], (len(centres), 1, 1))
    which = rng.integers(len(centres), size=draws)
    jumps = np.einsum("nab,nb->na", factors[which], rng.standard_normal((draws, 8)))
    valid = (jumps == _near(jumps)).all(axis=1)
    cube = (centres[which] + jumps)[valid]
    cube -= PERIODIC * np.floor(cube)
    log_density = np.full(len(cube), -np.inf)
    for centre, factor in zip(centres, factors, strict=True):
        squares = np.square(_near(cube - centre) @ np.linalg.inv(factor).T).sum(axis=1)
        log_density = np.logaddexp(log_density, -squares / 2 - np.log(factor.diagonal()).sum())
    weights = _log_like(like, cube) - log_density + np.log(len(centres)) + 4 * np.log(2 * np.pi)
    total = logsumexp(weights)
    return total - np.log(draws), np.sqrt(np.exp(2 * (weights - total)).sum())

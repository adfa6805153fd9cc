"""A loud source's correlated Bayes factor by a second method, which shares no sampling code.

Samples of the uncorrelated posterior, each with its pulsars' phases and distances, are carried to
the correlated one in small steps of a tempered likelihood. Each step reweights, resamples and makes
Metropolis moves, using only the public exact likelihoods (sequential Monte Carlo).
"""

from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

import cwcore
from tests.support import reference

from . import Table

PARTICLES, STEPS, MOVES, REPEATS = 4000, 16, 12, 4
PERIODIC = [4, 6, 7]  # of the source's parameters


def carried(array, plain, prior, seed: int) -> tuple[float, float]:
    """ln B with correlations, and the same from one step, which is plain reweighting."""
    rng, count = np.random.default_rng(seed), len(array)
    start = cwcore.search(plain, prior=prior, seed=seed, samples=PARTICLES, dropout=False)
    own = cwcore.pulsar_posteriors(plain, start, seed)
    without, full = (cwcore.Likelihood(x, "full") for x in (plain, array))
    x = np.column_stack([*(start.samples[name] for name in full.names), *own.values()])
    low, high = np.transpose([prior.bounds(name) for name in full.names])
    mean, sigma = np.transpose([pulsar.pdist for pulsar in array.pulsars])

    def terms(rows):
        log_prior = -0.5 * np.square((rows[:, -count:] - mean) / sigma).sum(axis=1)
        uncorrelated = without(rows)
        return np.column_stack([log_prior + uncorrelated, full(rows) - uncorrelated])

    now, total = terms(x), start.log_bayes
    plainly = total + logsumexp(now[:, 1]) - np.log(PARTICLES)
    for beta in np.arange(1, STEPS + 1) / STEPS:
        weights = np.exp(now[:, 1] / STEPS)
        total += np.log(weights.mean())
        kept = np.searchsorted(
            np.cumsum(weights) / weights.sum(), (np.arange(PARTICLES) + rng.random()) / PARTICLES
        )
        x, now = x[kept], now[kept]
        for _ in range(MOVES):
            jump = np.subtract(*x[rng.integers(PARTICLES, size=(2, PARTICLES))])
            jump *= (rng.random(x.shape) < 0.06) * 10 ** rng.uniform(-1, 0, (PARTICLES, 1))
            trial = x + jump
            trial[:, PERIODIC] %= high[PERIODIC]
            inside = ((trial[:, :8] >= low) & (trial[:, :8] <= high)).all(axis=1)
            inside &= (trial[:, -count:] > 0).all(axis=1)
            trial[~inside] = x[~inside]
            new = terms(trial)
            moved = (new - now) @ [1, beta] > -rng.exponential(size=PARTICLES)
            x[moved], now[moved] = trial[moved], new[moved]
    return total, plainly


def main() -> None:
    array, prior, case = reference.noise_case("source-fixed")
    plain = cwcore.PulsarArray(array.pulsars, replace(array.noise, correlation=None))
    ours = cwcore.search(array, prior=prior, error=0.01, dropout=False)
    values = np.array([carried(array, plain, prior, seed) for seed in range(REPEATS)])
    means, errors = values.mean(axis=0), values.std(axis=0, ddof=1) / np.sqrt(REPEATS)
    with Table("Method", "ln B") as table:
        table.row("`search`", f"{ours.log_bayes:.2f} ± {ours.log_bayes_error:.2f}")
        agree = abs(means[0] - ours.log_bayes) < 3 * np.hypot(errors[0], ours.log_bayes_error)
        table.row("Sequential Monte Carlo", f"{means[0]:.2f} ± {errors[0]:.2f}", passed=agree)
        table.row("Plain reweighting of the same samples", f"{means[1]:.2f} ± {errors[1]:.2f}")
        table.row("The reference", "{} ± {}".format(*case["log_bayes"]))


if __name__ == "__main__":
    main()

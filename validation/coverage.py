"""How often 95% limits cover a strain that was drawn from their prior."""

import numpy as np
from scipy import stats

import cwcore

from . import Table

COUNT, HIGHEST = 400, 6e-15


def main() -> None:
    array, rng = cwcore.simulate("II").array, np.random.default_rng(0)
    prior = cwcore.Prior(log10_fgw=-8, log10_h=(-18, np.log10(HIGHEST)))
    like, covered = cwcore.Likelihood(array), 0
    for seed in range(COUNT):
        source = dict(zip(like.names, like.prior_transform(prior)(rng.random(8)), strict=True))
        source["log10_h"] = np.log10(strain := rng.uniform(1e-18, HIGHEST))
        made = cwcore.simulate(array, source, seed=seed, draw_distances=True)
        covered += cwcore.upper_limit(made.array, 1e-8, prior=prior, error=0.025).strain > strain
    p = stats.binomtest(covered, COUNT, 0.95).pvalue
    with Table("Injections", "Covered", "p of that count") as table:
        table.row(COUNT, f"{covered / COUNT:.1%}", f"{p:.2f}", passed=p > 0.01)


if __name__ == "__main__":
    main()

"""Sampled and correlated noise against the reference values: noise.py [CASE ...]

Every case runs on five seeds. EPTA with sampled noise runs on ten, which also test its error.
"""

import sys

import numpy as np

import cwcore
from tests.support import reference

from . import Table

KEYS = ("log_bayes", "log_bayes_uncorrelated", "log_bayes_correlation")
MOST_SCATTER = 1.3  # times the reported error, on ten seeds
# Here the reference, 16.21 ± 0.03, is low. This value is from the second method of correlation.py.
DISPUTED = {("source-fixed", "log_bayes"): (16.37, 0.06)}


def measured(array, prior, case, seed: int) -> dict[str, tuple[float, float]]:
    if "limit" in case:
        limit = cwcore.upper_limit(array, case["fgw"], seed=seed)
        return {"limit": (1e14 * limit.strain, 1e14 * limit.error)}
    result = cwcore.search(array, prior=prior, seed=seed, dropout=False)
    return {key: (getattr(result, key), getattr(result, f"{key}_error")) for key in KEYS}


def main() -> None:
    header = (
        "Case",
        "Value",
        "Reference",
        "Mean",
        "Scatter",
        "Reported error",
        "Worst miss (errors)",
    )
    with Table(*header) as table:
        for name in sys.argv[1:] or reference.values("noise/bayes_factors"):
            array, prior, case = reference.noise_case(name)
            seeds = range(10 if name == "epta-spin" else 5)
            runs = [measured(array, prior, case, seed) for seed in seeds]
            for key in runs[0]:
                (expected, doubt), (values, errors) = (
                    DISPUTED.get((name, key), case[key]),
                    np.transpose([x[key] for x in runs]),
                )
                miss = np.max(np.abs(values - expected) / np.hypot(errors, doubt))
                scatter, error = values.std(ddof=1), np.sqrt(np.mean(errors**2))
                passed = miss < 3 and (len(seeds) < 10 or scatter <= MOST_SCATTER * error)
                cells = f"{values.mean():.2f}", f"{scatter:.3f}", f"{error:.3f}", f"{miss:.1f}"
                table.row(name, f"`{key}`", f"{expected} ± {doubt}", *cells, passed=passed)


if __name__ == "__main__":
    main()

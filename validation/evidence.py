"""ln B on the five reference data sets, on ten seeds each."""

import numpy as np

import cwcore
from tests.support import reference

from . import Table


def main() -> None:
    with Table("Data", "Reference", "Mean", "Worst miss", "Scatter", "Reported error") as table:
        for name, expected in reference.LOG_BAYES.items():
            array = reference.array(name)
            results = [cwcore.search(array, seed=seed, dropout=False) for seed in range(10)]
            values, errors = np.transpose([(r.log_bayes, r.log_bayes_error) for r in results])
            miss, scatter = np.abs(values - expected).max(), values.std(ddof=1)
            error = np.sqrt(np.mean(errors**2))
            # With nine degrees of freedom, 99.8% of true ratios fall in this range.
            passed = miss < 0.1 and errors.max() <= 0.03 and 0.36 < scatter / error < 1.76
            cells = (f"{x:.3f}" for x in (values.mean(), miss, scatter, error))
            table.row(name, expected, *cells, passed=passed)


if __name__ == "__main__":
    main()

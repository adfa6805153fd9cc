"""What the paper's random distance does to a sampler's own evidence."""

import numpy as np

import cwcore

from . import Table


def main() -> None:
    array = cwcore.simulate("II", snr=12, seed=1).array
    with Table("Method", "Nested sampling alone", "After the importance stage") as table:
        for method in ("marginal", "drawn-distance"):
            results = [cwcore.search(array, method, seed=seed, dropout=False) for seed in range(8)]
            values = np.transpose([(r.sampler_log_bayes, r.log_bayes) for r in results])
            table.row(f"`{method}`", *(f"{x.mean():.2f} ± {x.std(ddof=1):.2f}" for x in values))


if __name__ == "__main__":
    main()

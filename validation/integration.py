"""The full templates by thermodynamic integration, against the methods that integrate them."""

import math
import time

import cwcore
from cwcore.searching import INTEGRATED

from . import Table


def main() -> None:
    with Table("SNR", "Full method", "ln B", "Seconds", "Fast method", "ln B", "Seconds") as table:
        for full, fast in INTEGRATED.items():
            for snr in (0, 4, 8):
                array, cells, results = cwcore.simulate("II", snr=snr, seed=1).array, [], []
                for method in (full, fast):
                    started = time.perf_counter()
                    results.append(result := cwcore.search(array, method, dropout=False))
                    value = f"{result.log_bayes:.2f} ± {result.log_bayes_error:.2f}"
                    cells += [f"`{method}`", value, f"{time.perf_counter() - started:.1f}"]
                slow, quick = results
                error = math.hypot(slow.log_bayes_error, quick.log_bayes_error)
                agree = abs(slow.log_bayes - quick.log_bayes) < 3 * error
                table.row(snr, *cells, passed=agree and slow.log_bayes_error <= 0.3)


if __name__ == "__main__":
    main()

"""Loud, heavy and badly placed sources, against an estimate that uses none of the samplers."""

import math

import cwcore
from cwcore.base.units import YEAR
from tests.support import evidence

from . import Table

PLACE = {"cos_gwtheta": 0.3, "gwphi": 4.0, "cos_inc": 0.4}
CASES = {
    "SNR 25": ("I", 25, {}),
    "SNR 25, nine pulsars": ("II", 25, {}),
    "SNR 100": ("I", 100, {"log10_mc": 8.3}),
    "SNR 100, nine pulsars": ("II", 100, {"log10_mc": 8.3}),
    "5e9 Msun at 8 nHz": ("II", 15, {"log10_mc": 9.7, "log10_fgw": math.log10(8e-9)}),
    "3e9 Msun at 20 nHz": ("I", 15, {"log10_mc": 9.5}),
    "1.2 nHz": ("II", 15, {"log10_fgw": math.log10(1.2e-9)}),
    "97 nHz": ("II", 15, {"log10_mc": 8.0, "log10_fgw": math.log10(9.7e-8)}),
    "1.01/yr": ("II", 15, {"log10_mc": 8.5, "log10_fgw": math.log10(1.01 / YEAR)}),
}


def main() -> None:
    with Table("Source", "Array", "Three seeds", "Independent", "Seconds") as table:
        for name, (kind, snr, source) in CASES.items():
            made = cwcore.simulate(kind, PLACE | source, snr, seed=1)
            results = [cwcore.search(made.array, seed=seed, dropout=False) for seed in range(3)]
            expected, error = evidence.log_bayes(cwcore.Likelihood(made.array), made.truth)
            passed = all(
                abs(r.log_bayes - expected) < 4 * math.hypot(r.log_bayes_error, error) < 0.6
                for r in results
            )
            found = ", ".join(f"{r.log_bayes:.2f}" for r in results)
            seconds = max(r.diagnostics["seconds"] for r in results)
            table.row(name, kind, found, f"{expected:.2f} ± {error:.2f}", seconds, passed=passed)


if __name__ == "__main__":
    main()

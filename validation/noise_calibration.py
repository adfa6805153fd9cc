"""A P-P test with the noise and the source both drawn from their priors."""

import numpy as np

import cwcore

from . import Table

PULSARS = [
    {"name": f"P{i}", "ra": 60.0 * i, "dec": dec, "span_years": 8, "cadence_days": 45}
    for i, dec in enumerate([50, -20, 10, -60, 30, -5])
]
for one in PULSARS[:2]:
    one["red_log10_amplitude"] = -14
CAMPAIGN = {
    "array": PULSARS,
    "noise": {
        "common": {"log10_amplitude": [-15.5, -13.5], "gamma": [3, 5], "components": 5},
        "correlation": "hellings-downs",
        "sample": ["spin"],
        "priors": {"spin": {"log10_amplitude": [-16, -13], "gamma": [1, 5]}},
    },
    "sources": "prior",
    "prior": {"log10_fgw": [-8.4, -7.7], "log10_h": [-15, -13.5], "log10_mc": [7.5, 9]},
    "realisations": 200,
    "error": 0.1,
}


def main() -> None:
    done = cwcore.campaign(CAMPAIGN, "build/noise_calibration")
    print(
        f"{np.mean(done.where().table['log_bayes'] > 3):.0%} of {len(done.where())} have ln B > 3"
    )
    p_values = cwcore.summaries.pp_test(done)
    with Table("Parameter", "p") as table:
        for name, p in p_values.items():
            table.row(name, f"{p:.3f}", passed=p > (0.01 if name == "combined" else 0.001))


if __name__ == "__main__":
    main()

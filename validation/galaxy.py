"""The chirp mass of 3C 66B by eccentricity, beside NANOGrav's limit (arXiv:2309.17438)."""

import time

import cwcore
from tests.support import reference

from . import Table

GALAXY = {"ra": "02:23:11.4", "dec": "+42:59:31", "fgw": 6.04e-8, "distance": 85}
ECCENTRICITIES = 0, 0.2, 0.4
MASSES = 7, 9.5  # log10; heavier binaries would take most of the time
# Their limit holds below an eccentricity of 0.5, and above a symmetric mass ratio of 0.1.
PRIOR, PUBLISHED = cwcore.Prior(eccentricity=(0, 0.5), mass_ratio=(0.127, 1)), 1.81e9
MOST_RATIO = 2  # the data sets differ by three years and many pulsars


def main() -> None:
    started, common = time.perf_counter(), cwcore.PowerLaw(-14.62, 13 / 3, 14)
    noise = cwcore.NoiseModel(common, extend_to=2e-7)  # beyond the orbit's sixth harmonic
    array = cwcore.PulsarArray(reference.nanograv(), noise, GALAXY["fgw"])
    options = {"prior": PRIOR, "waveform": "eccentric", "dropout": False, "error": 0.1}
    options |= {"log10_mc": MASSES, "eccentricity": ECCENTRICITIES}
    found = cwcore.targeted_search(array, **GALAXY, **options)
    whole = found.chirp_mass_limit, found.chirp_mass_limit_error, found.log_bayes
    rows = [("0 to 0.5", *whole, found.result.excluded_share, found.converged)]
    with Table("Eccentricity", "95% limit (1e9 Msun)", "ln B", "Left out", "Converged") as table:
        for e, limit, error, value, share, converged in [
            *zip(*found.by_eccentricity.values(), strict=True),
            *rows,
        ]:
            cells = f"{limit / 1e9:.2f} ± {error / 1e9:.2f}", f"{value:.2f}", f"{share:.1%}"
            close = 1 / MOST_RATIO < limit / PUBLISHED < MOST_RATIO
            table.row(e, *cells, converged, passed=converged and close)
        print(f"\n{len(array)} pulsars took {time.perf_counter() - started:.0f} s.")


if __name__ == "__main__":
    main()

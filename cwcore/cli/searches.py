"""The commands that make or show a `Result`, a `SeveralResult` or a `NoiseFit`."""

import shlex
import warnings
from argparse import Namespace
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..analyses import search as searching
from ..analyses import several
from ..analyses.noise_fit import fit_noise
from ..base.checks import choice
from ..base.errors import InputError, listing
from ..base.files import refuse_existing, write_csv
from ..config import settings
from ..likelihood.array import PulsarArray
from ..likelihood.methods import METHODS
from ..results.noise_fit import VALUES, claim_fit
from ..results.result import Result
from ..results.several import SeveralResult, claim_several
from ..results.storage import REPORT, SEVERAL, claim_run
from ..results.wording import QUANTITIES, headline, parameter_rows
from ..signals import sky
from .given import chosen, gather, highest_frequency, output_folder, warn_of_unused, with_mass_flag
from .terminal import progress_bar, show_warning, table

MASS_LIMIT, BY_ECCENTRICITY = "chirp_mass_limit.csv", "by_eccentricity.csv"
DEMO_SOURCE = {"cos_gwtheta": 0.3, "gwphi": 4.0, "cos_inc": 0.4, "log10_mc": 8.7}


def _run(
    flags: Namespace, given: dict[str, Any], job: Callable[..., Any], fgw: list[float] | None = None
) -> Any:
    """Check what is cheap to check, build the array, and print what `job` returns."""
    out = output_folder(given)
    choice("method", given.get("method", "marginal"), METHODS)
    with (claim_several if "most" in given else claim_run)(out, flags.overwrite):
        pass
    options = chosen(given, *settings.SEARCH_KEYS, "most", "seed", "threads")
    with warnings.catch_warnings(record=True) as caught, progress_bar("Setting up") as progress:
        array = settings.array(given, highest_frequency(given, fgw), progress)
        options["time_limit"] = given["deadline"].left
        found = job(array, out=out, overwrite=flags.overwrite, progress=progress, **options)
    _show(found, getattr(found, "result", found).warnings, caught)
    print(f"\nWrote {out}. For plots, run: cwcore report {shlex.quote(out)}")
    return found


def search(flags: Namespace) -> None:
    if "most" in (given := gather(flags)):
        several.checked_most(given["most"])
    _run(flags, given, several.search_several if "most" in given else searching.search)


def target(flags: Namespace) -> int:
    from ..analyses.targeted import placed, targeted_search

    own = {name: getattr(flags, name) for name in ("ra", "dec", "fgw", "distance", "redshift")}
    if flags.catalogue:
        from .catalogues import catalogue

        if any(value is not None for value in own.values()):
            raise InputError(
                "Give a catalogue, or one galaxy's --ra, --dec and so on, and not both."
            )
        if flags.eccentricity:
            raise InputError(
                "A catalogue has one limit for each galaxy. Leave out --eccentricity, and set "
                "eccentricity in the [prior] of a --config file."
            )
        return catalogue(flags)
    if missing := [f"--{name}" for name in ("ra", "dec", "fgw") if own[name] is None]:
        raise InputError(f"The target lacks {listing(missing)}. Give that, or a --catalogue.")
    placed(flags.distance, flags.redshift)
    sky.from_equatorial(flags.ra, flags.dec)

    def job(array: PulsarArray, **options: Any) -> Any:
        fgw = flags.fgw[0] if len(flags.fgw) == 1 else flags.fgw
        aim = {"credibility": flags.credibility, "redshift": flags.redshift}
        aim["eccentricity"] = flags.eccentricity
        found = targeted_search(array, flags.ra, flags.dec, fgw, flags.distance, **aim, **options)
        names = (
            "credibility",
            "chirp_mass_limit",
            "chirp_mass_limit_error",
            "redshift",
            "source_frame_limit",
            "converged",
        )
        columns = {name: np.array([getattr(found, name)]) for name in names}
        columns["converged"] = columns["converged"].astype(int)
        write_csv((folder := Path(options["out"]).expanduser()) / MASS_LIMIT, columns)
        if rows := found.by_eccentricity:
            write_csv(folder / BY_ECCENTRICITY, rows | {"converged": rows["converged"].astype(int)})
        else:  # it described the result that was here
            (folder / BY_ECCENTRICITY).unlink(missing_ok=True)
        return found

    warn_of_unused("target", ["--mpi"] * flags.mpi)
    _run(flags, with_mass_flag(gather(flags), flags), job, flags.fgw)
    return 0


def noise(flags: Namespace) -> None:
    given = gather(flags)
    with claim_fit(out := output_folder(given), flags.overwrite):
        pass
    options = chosen(given, "error", "samples", "seed", "threads")
    with warnings.catch_warnings(record=True) as caught, progress_bar("Setting up") as progress:
        array = settings.array(given, 1e-9, progress)  # nothing is searched
        options["time_limit"] = given["deadline"].left
        fit = fit_noise(array, out=out, overwrite=flags.overwrite, progress=progress, **options)
    _show(fit, fit.warnings, caught)
    print(f"\nWrote {out}. The best values are in {Path(out, VALUES)}.")


def _show(found: object, shown: Sequence[str], caught: list[warnings.WarningMessage]) -> None:
    """Print what was found, and the warnings that it does not show itself."""
    print(found)
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        if message not in shown:
            show_warning(message)


def demo(flags: Namespace) -> None:
    from ..simulation.realisation import simulate

    seed = flags.seed or 0
    print("Simulating the paper's nine-pulsar array, with a source at SNR 12.")
    with warnings.catch_warnings(record=True) as caught, progress_bar("Setting up") as progress:
        simulation = simulate("II", DEMO_SOURCE, 12, seed)
        options = {"threads": flags.threads, "overwrite": flags.overwrite, "progress": progress}
        result = searching.search(simulation.array, seed=seed, out=flags.out, **options)
    rows = [
        (label, f"{QUANTITIES[name][2](simulation.truth[name]):.4g}", *found)
        for name, (label, *found) in parameter_rows(result).items()
    ]
    print(headline(result), result.verdict, "", sep="\n")
    print(table(["", "true", "found", "90% interval"], rows))
    for warning in caught:
        show_warning(warning.message)
    if flags.out:
        print(f"\nWrote {flags.out}.")


def report(flags: Namespace) -> None:
    from ..analyses.skymap import sky_map
    from ..plots.report import write_report

    folder = Path(flags.folder).expanduser()
    folder = folder.parent if folder.is_file() else folder
    result = (SeveralResult if (folder / SEVERAL).exists() else Result).load(flags.folder)
    page = Path(flags.out).expanduser() if flags.out else folder / REPORT
    # The folder's own report follows from the result beside it, so nothing is lost with it.
    overwrite = flags.overwrite or not flags.out
    refuse_existing(page, overwrite)
    if flags.fits:
        if isinstance(result, SeveralResult):
            raise InputError(
                "Several sources have a map each. Leave out --fits, and call "
                "cwcore.SeveralResult.load(folder).sources[0].sky_map.write_fits(path)."
            )
        sky_map(result).write_fits(flags.fits, overwrite=flags.overwrite)
        print(f"Wrote {flags.fits}.")
    write_report(result, page, overwrite=overwrite)
    print(f"{result.verdict}\nWrote {page}.")

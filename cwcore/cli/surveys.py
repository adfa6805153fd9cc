"""The commands that make a table: of pulsars, of statistics or of limits."""

import textwrap
from argparse import Namespace

import numpy as np

from ..analyses.limits import UpperLimit, checked_eccentricities, upper_limit
from ..analyses.scan import even_frequencies
from ..analyses.scan import scan as scan_statistics
from ..base.checks import whole
from ..base.errors import InputError
from ..base.files import claim, refuse_existing, write_csv
from ..config import settings
from ..results.wording import data_set_words
from ..signals import sky
from ..signals.prior import Prior
from .given import chosen, gather, highest_frequency, output_folder, warn_of_unused
from .terminal import progress_bar, table

SCAN, LIMITS = "scan.csv", "limits.csv"


def inspect(flags: Namespace) -> None:
    with progress_bar("Setting up") as progress:
        array = settings.array(gather(flags), 1e-9, progress)  # χ² needs no more of the cache
    described = array.describe()
    rows = [
        (
            row["name"],
            row["toas"],
            f"{row['span_years']:.1f}",
            len(row["backends"]),
            row["distance"],
            f"{row['chi_squared'] / row['degrees_of_freedom']:.3f}",
            " ".join(row["noise_used"]) or "TOA errors",
        )
        for row in described
    ]
    print(
        table(
            ["pulsar", "TOAs", "years", "backends", "distance or parallax", "χ²/dof", "noise"], rows
        )
    )
    conventions = ", ".join(f"{k} = {x}" for k, x in array.conventions.items())
    joined = " (joining has already converted each data set's values)"
    print(f"\nConventions: {conventions}{joined * any(x.get('data_sets') for x in described)}\n")
    for row in described:
        notes = {"backends": ", ".join(name or "(unnamed)" for name in row["backends"])}
        notes["data sets"] = data_set_words(row, detailed=True)
        notes["ignored"] = ", ".join(f"{k} ({why})" for k, why in row["noise_ignored"].items())
        notes["repairs"] = " ".join(row["repairs"])
        for what, text in notes.items():
            if text:
                line = f"{row['name']} {what}: {text}"
                print(textwrap.fill(line, 96, subsequent_indent="  ", break_on_hyphens=False))


def scan(flags: Namespace) -> None:
    from ..plots import canvas, surveys

    given, fgw = gather(flags), flags.fgw
    prior, band = given["prior"], given["prior"].log10_fgw  # only its band has a meaning here
    others = [k for k, x in vars(prior).items() if k != "log10_fgw" and x != getattr(Prior(), k)]
    warn_of_unused("scan", [f"prior.{name}" for name in others])
    with claim(output_folder(given), SCAN, flags.overwrite) as folder:
        refuse_existing(folder / "scan.png", flags.overwrite)
        array = settings.array(given, highest_frequency(given, flags.fgw))
        if fgw is None and band != Prior().log10_fgw:
            low, high = prior.bounds("log10_fgw")
            fgw = even_frequencies(10**low, 10**high, array.span)
        options = chosen(given, "seed", "threads") | {"time_limit": given["deadline"].left}
        found = scan_statistics(array, fgw, sky_pixels=flags.sky_pixels, **options)
        canvas.save(surveys.scan(found), folder / "scan.png")
        write_csv(folder / SCAN, found)
    rows = []
    for name in ("fp", "fe"):
        i = found[name].argmax()
        numbers = found[name][i], 1e9 * found["fgw"][i], found[f"{name}_false_alarm"][i]
        rows.append([name.capitalize(), *(f"{x:.4g}" for x in numbers[:2]), f"{numbers[2]:.2g}"])
    print(table(["", "largest", "at (nHz)", "false-alarm probability of the whole scan"], rows))
    print(f"\nWrote {folder / SCAN} and scan.png.")


def limits(flags: Namespace) -> None:
    from ..plots import canvas, surveys

    given, places = gather(flags), {}
    low, high = given["prior"].bounds("log10_fgw")
    count = whole("--frequencies", flags.frequencies, 1, 1e5)
    fgw = flags.fgw or np.unique(np.logspace(low, high, count))
    if flags.sky_pixels is not None:
        if len(fgw) != 1:
            raise InputError("A sky map of limits is for one frequency. Give it with --fgw.")
        points = sky.even_points(whole("--sky-pixels", flags.sky_pixels, 1, 1e6))
        places = dict(zip(["cos_gwtheta", "gwphi"], points, strict=True))
    mapped = bool(places)
    if flags.eccentricity:
        values = checked_eccentricities(flags.eccentricity, given.get("waveform", "monochromatic"))
        if mapped and len(values) > 1:
            raise InputError("A sky map of limits is for one eccentricity. Give only one.")
        fgw, places["eccentricity"] = np.tile(fgw, len(values)), np.repeat(values, len(fgw))
    UpperLimit(1, 1, 0, 0.5).distance(flags.chirp_mass)  # refuses a wrong mass before the work
    keys = "seed", "prior", "method", "quadrature", "error", "waveform", "threads"
    options = chosen(given, *keys)
    with (
        claim(output_folder(given), LIMITS, flags.overwrite) as folder,
        progress_bar("Setting up") as progress,
    ):
        refuse_existing(folder / "limits.png", flags.overwrite)
        array = settings.array(given, highest_frequency(given, list(fgw)), progress)
        options |= places | {
            "progress": progress,
            "time_limit": given["deadline"].left,
        }
        found = upper_limit(array, fgw, flags.credibility, **options)
        columns = {name: getattr(found, name) for name in ("fgw", *places, "strain", "error")}
        columns["excluded_mpc"] = found.distance(flags.chirp_mass)
        columns |= {"log_bayes": found.log_bayes, "log_bayes_error": found.log_bayes_error}
        constants = {"chirp_mass": flags.chirp_mass, "credibility": found.credibility}
        canvas.save(surveys.limits(found, [x.pos for x in array.pulsars]), folder / "limits.png")
        rest = {k: 0 * found.fgw + x for k, x in constants.items()}
        write_csv(folder / LIMITS, columns | rest | {"converged": found.converged.astype(int)})
    order = np.argsort(found.strain)
    shown = order[[0, len(order) // 2, -1]] if mapped else np.argsort(found.fgw, kind="stable")
    rows = [[f"{column[i]:.3g}" for column in columns.values()] for i in shown]
    print(f"{found.credibility:.0%} limits" + ": the best, median and worst pixel" * mapped)
    print(table(list(columns), rows))
    if failed := np.count_nonzero(~found.converged):
        print(f"\n{failed} of {found.converged.size} limits did not converge. Do not quote those.")
    print(f"\nDistances are for a chirp mass of {flags.chirp_mass:.3g} Msun.")
    print(f"Wrote {folder / LIMITS} and limits.png.")

"""The commands that join many analyses: a whole paper, or a catalogue of galaxies."""

from argparse import Namespace
from pathlib import Path

from ..base.cautions import collected_warnings, warn
from ..config import settings
from ..noise.model import as_table
from ..pipeline import catalogue as catalogues
from ..pipeline import choices, running
from ..readers.catalogue import read_catalogue
from ..results import wording
from ..results.storage import REPORT
from .given import chosen, gather, highest_frequency, output_folder, with_mass_flag
from .terminal import progress_bar, table
from .workers import ranks


def analyse(flags: Namespace) -> None:
    with ranks(flags.mpi) as (leads, executor):
        if not leads:
            return
        given = gather(flags)
        out, prior, threads = output_folder(given), given["prior"], given.get("threads")
        own = chosen(given, *choices.SEARCH_OPTIONS)
        with progress_bar("Setting up") as progress:
            pulsars = settings.pulsars(given, progress)
            with collected_warnings():  # the analysis has them
                model = given["noise"], prior, flags.quick, threads
                array = choices.build_array(pulsars, *model, **chosen(given, "fmax", "tref"))
        options = {
            key: getattr(flags, key)
            for key in ("quick", "frequencies", "sky_pixels", "simulations")
        }
        job = choices.shared_settings(
            array, prior, flags.quick, given.get("waveform"), given.get("seed", 0), own
        )
        words = wording.noise_model(job | {"noise": {} if flags.quick else as_table(array.noise)})
        print(f"Plan for {len(array)} pulsars. {words}")
        steps = [
            "Fit the noise without a source.",
            "Search, with dropout." if own.get("dropout", True) else "Search.",
            "Find ln B by frequency, and Fp and Fe.",
            f"Find limits at {flags.frequencies} frequencies, and in {flags.sky_pixels} pixels at "
            "the best.",
            "Vet each candidate, and write the report.",
        ]
        print(*(f"  {i}. {step}" for i, step in enumerate(steps, 1)), "", sep="\n", flush=True)
        with progress_bar("Noise") as progress, collected_warnings() as given_later:
            found = running.analyse(
                array,
                out,
                job["seed"],
                prior=prior,
                waveform=job["waveform"],
                executor=executor,
                threads=threads,
                progress=progress,
                time_limit=given["deadline"].left,
                search_options=own,
                **options,
            )
    for caution in given_later:
        if caution not in found.warnings:
            warn(caution)
    print(f"{found}\n\nWrote {Path(out, REPORT)}.")


def catalogue(flags: Namespace) -> int:
    """The status is 1 if any row failed."""
    with ranks(flags.mpi) as (leads, executor):
        if not leads:
            return 0
        given = with_mass_flag(gather(flags), flags)
        out, rows = output_folder(given), read_catalogue(Path(flags.catalogue).expanduser())[0]
        keys = "seed", "method", "prior", "quadrature", "error", "waveform", "threads"
        options = chosen(given, *keys) | {"credibility": flags.credibility}
        options["overwrite"] = flags.overwrite
        with progress_bar("Setting up") as progress:
            array = settings.array(
                given, highest_frequency(given, [catalogues.highest_frequency(rows)]), progress
            )
            options["time_limit"] = given["deadline"].left
            found = catalogues.search_catalogue(
                array, flags.catalogue, out, executor=executor, progress=progress, **options
            )
    print(table(*catalogues.shown(found)), "", catalogues.summary(found), sep="\n")
    print(f"Wrote {Path(out, catalogues.TABLE)} and {REPORT}.")
    return int((found["status"] == "failed").any())

"""The command that runs everything for a paper."""

from argparse import Namespace
from pathlib import Path

from ..base.cautions import collected_warnings, warn
from ..base.runtime import thread_count
from ..config import settings
from ..likelihood.array import core_of
from ..noise.model import as_table
from ..pipeline import choices, running
from ..results import wording
from ..results.storage import REPORT
from .given import chosen, gather, output_folder
from .terminal import progress_bar
from .workers import processes_for, ranks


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
            "With a candidate, list the sources and vet each. Write the report.",
        ]
        print(*(f"  {i}. {step}" for i, step in enumerate(steps, 1)), "", sep="\n", flush=True)
        sampled = core_of(array).sampled and not (flags.quick or executor)
        with (
            processes_for(thread_count(threads) if sampled else 1),
            progress_bar("Noise") as progress,
            collected_warnings() as given_later,
        ):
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

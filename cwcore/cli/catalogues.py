"""The command that searches a catalogue of galaxies."""

from argparse import Namespace
from contextlib import suppress
from pathlib import Path

from ..base.errors import InputError
from ..base.units import YEAR
from ..config import settings
from ..pipeline import catalogue as catalogues
from ..readers.catalogue.columns import UNITS
from ..readers.catalogue.rows import Catalogue, read_catalogue
from ..results.storage import REPORT
from ..signals import sky
from .given import chosen, gather, highest_frequency, output_folder, with_mass_flag
from .terminal import progress_bar, table
from .workers import ranks

MEANINGS = {
    "ra": "right ascension",
    "dec": "declination",
    "distance": "luminosity distance",
    "fgw": "wave's frequency",
    "period": "observed orbital period",
}
SHOWN_UNITS = {"fgw": ("nHz", 1e-9), "period": ("yr", YEAR)}


def _columns(read: Catalogue) -> list[list[str]]:
    """Each used column's meaning, its unit, and its range in a unit that shows a mistake."""
    described = []
    for column in read.columns:
        values = [row[column.field] for row in read.rows if column.field in row]
        if column.field == "name":
            described.append(
                [column.heading, "name", "", f"{len(values)} of {len(read.rows)} rows"]
            )
            continue
        unit = "log10 of " * column.logarithmic + (column.unit or "none")
        unit += " (assumed)" * bool(column.unit and not column.stated)
        if column.field in ("ra", "dec") and any(isinstance(x, str) for x in values):
            unit, values = "sexagesimal", [_in_degrees(column.field, x) for x in values]
        kind = column.field.removesuffix("_error")
        shown, size = SHOWN_UNITS.get(kind, (UNITS[kind][1], 1))
        numbers = [x / size for x in values if isinstance(x, float)]
        ends = f"{min(numbers):.4g} to {max(numbers):.4g} {shown}" if numbers else "no numbers"
        meaning = "error of the " * (kind != column.field) + MEANINGS.get(kind, kind)
        described.append([column.heading, meaning, unit, ends])
    return described


def _in_degrees(field: str, angle: float | str) -> float | None:
    with suppress(InputError):  # that row is refused by name later
        return float(sky.right_ascension(angle) if field == "ra" else sky.declination(angle))
    return None


def catalogue(flags: Namespace) -> int:
    """The status is 1 if any row failed."""
    with ranks(flags.mpi) as (leads, executor):
        if not leads:
            return 0
        given = with_mass_flag(gather(flags), flags)
        out, read = output_folder(given), read_catalogue(Path(flags.catalogue).expanduser())
        print(
            table(["column", "read as", "unit", "range"], _columns(read)), "", sep="\n", flush=True
        )
        keys = "seed", "method", "prior", "quadrature", "error", "waveform", "threads"
        options = chosen(given, *keys) | {"credibility": flags.credibility}
        options["overwrite"] = flags.overwrite
        with progress_bar("Setting up") as progress:
            array = settings.array(
                given, highest_frequency(given, [catalogues.highest_frequency(read.rows)]), progress
            )
            options["time_limit"] = given["deadline"].left
            found = catalogues.search_catalogue(
                array, flags.catalogue, out, executor=executor, progress=progress, **options
            )
    print(
        table(*catalogues.shown(found, flags.credibility)), "", catalogues.summary(found), sep="\n"
    )
    print(f"Wrote {Path(out, catalogues.TABLE)} and {REPORT}.")
    return int((found["status"] == "failed").any())

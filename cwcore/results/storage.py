"""The run folder that keeps a result."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import tomli_w

from ..base import arrow
from ..base.errors import InputError
from ..base.files import PathLike, atomic, claim, read_versioned_json, refuse_existing

if TYPE_CHECKING:
    from .result import Result

FORMAT_VERSION = 1
RESULT, SAMPLES, CONFIG, REPORT = "result.json", "samples.feather", "config.toml", "report.html"
CHECKPOINT, MULTINEST = "checkpoint.npz", "multinest"


@contextmanager
def claim_run(out: PathLike, overwrite: bool) -> Iterator[Path]:
    """A run folder in which no file of the user's would be replaced."""
    with claim(out, RESULT, overwrite) as folder:
        if any(path.name != SAMPLES for path in folder.glob("[!.]*.feather")):
            raise InputError(f"{folder} holds feather files. Give the result a folder of its own.")
        if not (folder / CHECKPOINT).exists():  # otherwise they are an unfinished run's
            for name in (SAMPLES, CONFIG, REPORT, MULTINEST):
                refuse_existing(folder / name, overwrite)
        yield folder


def write_run(result: "Result", folder: Path) -> None:
    """All files are written in full before any replaces an old one, and result.json last."""
    arrays = ("samples", "log_likelihood")
    content = {f.name: getattr(result, f.name) for f in fields(result) if f.name not in arrays}
    with ExitStack() as stack:
        summary, config, samples = (
            stack.enter_context(atomic(folder / name)) for name in (RESULT, CONFIG, SAMPLES)
        )
        arrow.write_unguarded(samples, result.samples | {"log_likelihood": result.log_likelihood})
        content |= {"samples_sha256": hashlib.sha256(samples.read_bytes()).hexdigest()}
        config.write_text(tomli_w.dumps(result.settings), encoding="utf-8")
        text = json.dumps({"format_version": FORMAT_VERSION} | content, indent=1)
        summary.write_text(text + "\n", encoding="utf-8")
    (folder / REPORT).unlink(missing_ok=True)  # it described the result that was here


def read_run(folder: PathLike, names: Sequence[str]) -> dict[str, Any]:
    """Those fields of the result that a run folder holds."""
    place = Path(folder).expanduser()
    place = place.parent if place.name == RESULT else place
    content = read_versioned_json(place / RESULT, FORMAT_VERSION)
    table = arrow.read_table(place / SAMPLES)
    if hashlib.sha256((place / SAMPLES).read_bytes()).hexdigest() != content.get("samples_sha256"):
        raise InputError(
            f"{place / SAMPLES} is not the file that was written with {RESULT}. Restore it, "
            f"or search again with {place / CONFIG}."
        )
    samples = {name: arrow.numbers(table, name) for name in table.column_names}
    content |= {"log_likelihood": samples.pop("log_likelihood"), "samples": samples}
    try:
        return {name: content[name] for name in names}
    except KeyError as error:
        raise InputError(f"{place / RESULT} lacks {error}. Restore it from a copy.") from None

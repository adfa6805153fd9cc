"""The run folder that keeps a result."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import MISSING, fields
from pathlib import Path
from typing import Any

import tomli_w
from numpy.typing import NDArray

from ..base import arrow, cautions
from ..base.errors import InputError
from ..base.files import PathLike, atomic, claim, read_versioned_json, refuse_existing
from ..inference.convergence import TIME
from ..inference.multinest import FOLDER as MULTINEST
from .records import SearchRecord

FORMAT_VERSION = 3
RESULT, SAMPLES, CONFIG, REPORT = "result.json", "samples.feather", "config.toml", "report.html"
CHECKPOINT, NOISE_ALONE = "checkpoint.npz", "noise_alone.feather"
FIT, SEVERAL, SOURCES = "fit.json", "several.json", "sources.feather"
SUMMARIES = {RESULT: "search", FIT: "noise fit", SEVERAL: "search for several sources"}


def is_finished(summary: Path) -> bool:
    """Whether this file holds a result, and not one that a time limit left to be resumed."""
    if not summary.exists():
        return False
    try:
        return TIME not in json.loads(summary.read_text(encoding="utf-8"))["failed_tests"]
    except (OSError, ValueError, KeyError, TypeError):
        return True


def refuse_finished(summary: Path, overwrite: bool) -> None:
    if is_finished(summary):
        refuse_existing(summary, overwrite)


def close_run(folder: Path, failed_tests: dict[str, str]) -> None:
    """Remove the checkpoint of a run that has written its result, unless its time ran out."""
    if TIME not in failed_tests:
        (folder / CHECKPOINT).unlink(missing_ok=True)


@contextmanager
def claim_for(summary: str, files: Sequence[str], out: PathLike, overwrite: bool) -> Iterator[Path]:
    """A folder for one of the `SUMMARIES` and its files, in which no other work would be lost."""
    with claim(out) as folder:
        refuse_finished(folder / summary, overwrite)
        for name, work in SUMMARIES.items():
            if name != summary and (folder / name).exists():
                raise InputError(
                    f"{folder} holds a {work}. Give the {SUMMARIES[summary]} a folder of its own."
                )
        if not (folder / CHECKPOINT).exists():  # otherwise they are an unfinished run's
            for name in files:
                refuse_existing(folder / name, overwrite)
        yield folder


def refuse_pulsar_files(out: PathLike) -> None:
    """A search's own tables would be taken for pulsars when that folder is read again."""
    folder = Path(out).expanduser()
    if any(x.name not in (SAMPLES, NOISE_ALONE, SOURCES) for x in folder.glob("[!.]*.feather")):
        raise InputError(f"{folder} holds feather files. Give the result a folder of its own.")


def claim_run(out: PathLike, overwrite: bool) -> AbstractContextManager[Path]:
    refuse_pulsar_files(out)
    return claim_for(RESULT, (SAMPLES, NOISE_ALONE, CONFIG, REPORT, MULTINEST), out, overwrite)


def write_files(folder: Path, summary: str, content: dict[str, Any], files: dict[str, Any]) -> None:
    """Write `files`, each a text or a table, and then a JSON `summary` with the tables' hashes.

    All are written in full before any replaces an old one.
    """
    with ExitStack() as stack:
        last = stack.enter_context(atomic(folder / summary))
        for name, value in files.items():
            temporary = stack.enter_context(atomic(folder / name))
            if isinstance(value, str):
                temporary.write_text(value, encoding="utf-8")
            else:
                arrow.write_unguarded(temporary, value)
                content = content | {_hash_key(name): _hash(temporary)}
        last.write_text(json.dumps(content, indent=1) + "\n", encoding="utf-8")


def has_table(name: str, summary: dict[str, Any]) -> bool:
    """Whether `write_files` wrote a table of this name with the summary."""
    return _hash_key(name) in summary


def read_columns(path: Path, summary: dict[str, Any]) -> dict[str, NDArray]:
    """A table that `write_files` wrote with this summary."""
    table = arrow.read_table(path)
    if _hash(path) != summary.get(_hash_key(path.name)):
        raise InputError(
            f"{path} is not the file that was written with the rest of its folder. Restore it, "
            f"or run again with {path.with_name(CONFIG)}."
        )
    return {name: arrow.numbers(table, name) for name in table.column_names}


def _hash(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _hash_key(name: str) -> str:
    return f"{Path(name).stem}_sha256"


def write_run(result: SearchRecord, folder: Path) -> None:
    arrays = ("samples", "log_likelihood", "noise_alone_samples")
    content = {f.name: getattr(result, f.name) for f in fields(result) if f.name not in arrays}
    files = {
        CONFIG: tomli_w.dumps(result.settings),
        SAMPLES: result.samples | {"log_likelihood": result.log_likelihood},
    }
    if result.noise_alone_samples:
        files[NOISE_ALONE] = result.noise_alone_samples
    content |= cautions.stored(result.warnings)
    write_files(folder, RESULT, {"format_version": FORMAT_VERSION} | content, files)
    for name in {REPORT, NOISE_ALONE} - set(files):  # they described the result that was here
        (folder / name).unlink(missing_ok=True)


def read_run(folder: PathLike, kind: Any) -> dict[str, Any]:
    """The fields of the dataclass `kind` that a run folder holds."""
    place = Path(folder).expanduser()
    place = place.parent if place.name == RESULT else place
    content = read_versioned_json(place / RESULT, FORMAT_VERSION)
    samples = read_columns(place / SAMPLES, content)
    content |= {"log_likelihood": samples.pop("log_likelihood"), "samples": samples}
    if has_table(NOISE_ALONE, content):
        content["noise_alone_samples"] = read_columns(place / NOISE_ALONE, content)
    return stored_fields(kind, content, place / RESULT)


def stored_fields(kind: Any, content: dict[str, Any], path: Path) -> dict[str, Any]:
    """A field that an earlier version lacked has a default."""
    for one in fields(kind):
        if one.name not in content and one.default is MISSING and one.default_factory is MISSING:
            raise InputError(f"{path} lacks {one.name!r}. Restore it from a copy.")
    content = content | {"warnings": cautions.restored(content)}
    return {one.name: content[one.name] for one in fields(kind) if one.name in content}

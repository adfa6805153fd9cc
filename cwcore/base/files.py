"""Writing that survives a kill or a full disk, and folders that one run owns at a time."""

import csv
import fcntl
import json
import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from .errors import InputError, listing

PathLike = str | os.PathLike[str]
LOCK = ".lock"


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A temporary path that replaces `path` only once the block has written all of it."""
    temporary = path.with_name(f".partial-{uuid.uuid4().hex[:8]}{path.suffix}")
    try:
        yield temporary
        with open(temporary, "rb") as file:
            os.fsync(file.fileno())
        os.replace(temporary, path)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Nothing there was damaged. "
            "Free some space or choose a writable folder, then run the same command again."
        ) from error
    finally:
        if os.path.lexists(temporary):
            temporary.unlink()


def write_text(path: Path, text: str) -> None:
    with atomic(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    write_text(path, json.dumps(content, indent=1) + "\n")


def write_csv(path: Path, columns: Mapping[str, Any]) -> None:
    """A table of arrays. Numbers keep every digit, and NaN is an empty cell.

    Text that a spreadsheet would run as a formula gets an apostrophe before it.
    """
    with atomic(path) as temporary, open(temporary, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        for row in zip(*(column.tolist() for column in columns.values()), strict=True):
            writer.writerow(map(_cell, row))


def _cell(value: Any) -> Any:
    if isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r")):
        return f"'{value}"
    return value if value == value else ""


def read_versioned_json(path: Path, newest: int) -> dict[str, Any]:
    """A JSON file that cwcore wrote, in a format version that this release knows."""
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
        version = content["format_version"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"Cannot read {path} ({error}). Give a folder that cwcore finished writing, "
            "or restore the file from a copy."
        ) from error
    check_version(path, version, newest)
    return content


def refuse_changes(folder: Path, kind: str, old: dict[str, Any], new: dict[str, Any]) -> None:
    """Refuse to resume a folder's work with other settings. `kind` is such as "a campaign"."""
    if changed := [
        key for key in new | old if json.dumps(old.get(key)) != json.dumps(new.get(key))
    ]:
        raise InputError(
            f"{folder} holds {kind} with other {listing(changed)}. Restore those settings to "
            "resume "
            "it, or choose another folder."
        )


def check_version(path: Path, version: object, newest: int) -> None:
    if not isinstance(version, int) or not 1 <= version <= newest:
        raise InputError(
            f"{path} has format version {version!r}; this cwcore reads up to {newest}. "
            "Upgrade cwcore to open it."
        )


def refuse_existing(path: Path, overwrite: bool) -> None:
    if not overwrite and path.exists():
        raise InputError(
            f"{path.parent} already holds a result or a file of that name ({path.name}). "
            "Choose another place, or replace it with overwrite=True (--overwrite)."
        )


@contextmanager
def claim(out: PathLike, finished: str | None = None, overwrite: bool = False) -> Iterator[Path]:
    """Create and lock an output folder, and prove that it is writable, before any work.

    `finished` names the file whose presence means that the folder holds a result. The lock is
    the kernel's, so a killed run leaves none behind.
    """
    folder = Path(out).expanduser()
    new = not os.path.exists(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = open(folder / LOCK, "a")  # noqa: SIM115 - closed below, after the caller's block
    except OSError as error:
        raise InputError(
            f"Cannot write to the output folder {folder}: {error.strerror}. "
            "Choose a folder that you can write to."
        ) from error
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"Another run is using {folder}. Wait for it, or choose another output folder."
            ) from None
        except OSError:
            pass  # some cluster file systems have no locks; atomic writes still hold
        if finished:
            refuse_existing(folder / finished, overwrite)
        write_text(folder / ".probe", "writable")
        for leftover in [folder / ".probe", *folder.glob(".partial-*")]:
            leftover.unlink(missing_ok=True)
        try:
            yield folder
        finally:
            with suppress(OSError):  # a run that wrote nothing leaves nothing
                if new and os.listdir(folder) == [LOCK]:
                    (folder / LOCK).unlink()
                    folder.rmdir()
            # Forked workers share the lock, and would hold it after this process closes it.
            with suppress(OSError):
                fcntl.flock(lock, fcntl.LOCK_UN)


def check_size(path: Path, limit: int) -> None:
    if not path.is_file():
        raise InputError(f"{path} does not exist, or is not a file. Check the path.")
    if (size := path.stat().st_size) > limit:
        raise InputError(
            f"{path} has {size / 2**20:,.0f} MiB, beyond the limit of {limit >> 20:,} MiB "
            "for such a file. Check that it is the right one."
        )

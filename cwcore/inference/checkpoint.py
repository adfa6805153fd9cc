"""The checkpoint file: each stage's state, as named arrays."""

import json
import typing
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from itertools import count, takewhile
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ..base.cautions import Caution, warn
from ..base.errors import InputError
from ..base.files import atomic, check_version
from . import migration

FORMAT_VERSION = 2

State = TypeVar("State")


def flatten(state: Any, prefix: str = "") -> dict[str, Any]:
    """A dataclass's arrays and numbers by name. A field that is None is left out."""
    flat: dict[str, Any] = {}
    for one in fields(state):
        value = getattr(state, one.name)
        if is_dataclass(value):
            flat |= flatten(value, f"{prefix}{one.name}_")
        elif isinstance(value, list) and all(map(is_dataclass, value)):
            for i, item in enumerate(value):
                flat |= flatten(item, f"{prefix}{one.name}_{i}_")
        elif value is not None:
            flat[prefix + one.name] = value
    return flat


def restore(kind: type[State], flat: Mapping[str, Any], prefix: str = "") -> State:
    """The inverse of `flatten`."""

    def holds(start: str) -> bool:
        return any(key.startswith(start) for key in flat)

    values: dict[str, Any] = {}
    for name, hint in typing.get_type_hints(kind).items():
        inner: Any = next(filter(is_dataclass, [hint, *typing.get_args(hint)]), None)
        if inner and typing.get_origin(hint) is list:
            starts = takewhile(holds, (f"{prefix}{name}_{i}_" for i in count()))
            values[name] = [restore(inner, flat, start) for start in starts]
        elif inner and holds(f"{prefix}{name}_"):
            values[name] = restore(inner, flat, f"{prefix}{name}_")
        elif prefix + name in flat:
            values[name] = flat[prefix + name]
    return kind(**values)


def save(path: Path, identity: str, rng: np.random.Generator, stages: Mapping[str, dict]) -> None:
    header = {
        "format_version": FORMAT_VERSION,
        "identity": identity,
        "generator": rng.bit_generator.state,
    }
    arrays = {f"{name}/{key}": x for name, flat in stages.items() for key, x in flat.items()}
    with atomic(path) as temporary:
        np.savez(temporary, header=json.dumps(header), **arrays)


def load(path: Path, identity: str, rng: np.random.Generator) -> dict[str, dict[str, Any]]:
    """Each stage's flattened state. It also puts `rng` back where it was."""
    try:
        with open(path, "rb") as raw, np.load(raw, allow_pickle=False) as file:
            arrays = {name: file[name] for name in file.files}
        header = json.loads(str(arrays.pop("header")))
        version, stored_identity = header["format_version"], header["identity"]
        rng.bit_generator.state = header["generator"]
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"The checkpoint {path} is damaged ({error}). Delete it to start again."
        ) from error
    check_version(path, version, FORMAT_VERSION)
    if stored_identity != identity:
        raise InputError(
            f"{path} belongs to an unfinished search with other data or settings. Repeat that "
            "search to resume it, choose another folder, or start afresh with --overwrite."
        )
    stages: dict[str, dict[str, Any]] = {}
    for name, value in arrays.items():
        stage, key = name.rsplit("/", 1)
        stages.setdefault(stage, {})[key] = value if value.ndim else value.item()
    if version == 1:
        stages, lost = migration.from_version_1(stages)
        if lost:
            warn(Caution("earlier release", f"{path}: {migration.NOTICE}", path=str(path)))
    return stages

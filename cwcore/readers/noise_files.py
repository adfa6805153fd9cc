"""Noise values from dictionaries, JSON files and `key value` text files."""

import logging
import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..base.cautions import Caution, warn
from ..base.errors import InputError, listing
from ..data import joining
from ..data.names import canonical
from ..data.pulsar import Pulsar
from ..noise import keys
from . import text

log = logging.getLogger(__name__)
SUFFIXES = (".json", ".txt", ".csv", ".tsv", ".dat", ".noise")
# EPTA gives each pulsar's number of harmonics in files such as red_dict.json.
HARMONIC_FILES = {"red": "red_noise", "rn": "red_noise", "dm": "dm_gp", "chrom": "chrom_gp"}


def apply(pulsars: Sequence[Pulsar], source: Any) -> list[Pulsar]:
    """The pulsars with the values in `source` in place of their own."""
    names = sorted((pulsar.name for pulsar in pulsars), key=len, reverse=True)
    own: dict[str, dict[str, Any]] = {name: {} for name in names}
    general, others = {}, set()
    for key, value in _gather(source, names).items():
        owner = next((name for name in names if keys.without_name(key, name) is not None), None)
        if owner:
            own[owner][key] = value
        elif match := keys.PULSAR_NAME.match(key):
            others.add(match[0])
        else:
            general[key] = value
    if others:
        log.info("Noise values of pulsars that are not loaded: %s", listing(sorted(others)))
    for_all = any(keys.interpret(key) for key in general)
    if not for_all and not any(own.values()):
        raise InputError(
            f"The noise values name none of the pulsars ({listing(sorted(names), 3)}). "
            "Start each key with its pulsar's name, or give the right file."
        )
    uncovered = [p.name for p in pulsars if not own[p.name] and not for_all and p.noisedict]
    if uncovered:
        text = f"The noise values leave out {listing(uncovered)}, whose files' own values are used."
        warn(Caution("noise values", text, names=uncovered))
    changed = []
    for pulsar in pulsars:
        values = general | own[pulsar.name]
        if not own[pulsar.name] and not for_all:
            values = general | dict(pulsar.noisedict)
        if lost := _kinds(pulsar.noisedict, pulsar) - _kinds(values, pulsar):
            text = (
                f"The noise values replace all of {pulsar.name}'s own, and lack these terms that "
                f"it had: {listing(sorted(lost))}."
            )
            warn(Caution("noise values", text, names=[pulsar.name], terms=sorted(lost)))
        changed.append(replace(pulsar, noisedict=values))
    return changed


def _kinds(values: Mapping[str, Any], pulsar: Pulsar) -> set[str]:
    prefixes = [joining.prefix(name) for name in joining.data_sets(pulsar)]
    present = [str(key) for key, value in values.items() if value is not None]
    split = [keys.split_prefix(keys.without_name(k, pulsar.name) or k, prefixes) for k in present]
    return {
        prefix + (m.quantity[-5:].upper() if m.term == "white" else m.term)
        for prefix, rest in split
        if (m := keys.interpret(rest))
        and m.quantity not in ("components", "own_span", "span", "lone")
    }


def _gather(source: Any, names: list[str]) -> dict[str, Any]:
    if isinstance(source, Mapping):
        return dict(_flatten(source, "noise_values"))
    if not isinstance(source, str | os.PathLike):
        raise InputError("noise_values must be a dictionary, a file or a folder of files.")
    path = Path(source).expanduser()
    files = [path]
    if path.is_dir():
        files = [f for f in sorted(path.iterdir()) if f.suffix.lower() in SUFFIXES]
        files = [f for f in files if not f.name.lower().startswith((".", "readme"))]
        if not files:
            raise InputError(
                f"{path} holds no noise files ({', '.join(SUFFIXES)}). Check the path."
            )
    values: dict[str, Any] = {}
    origin: dict[str, Path] = {}
    for file in files:
        pairs = _flatten(text.read_json(file), str(file)) if text.is_json(file) else _read(file)
        owner = _owner(file, names)
        process = HARMONIC_FILES.get(re.sub(r"_?(dict|components|bins)$", "", file.stem.lower()))
        for key, value in pairs:
            if process and keys.PULSAR_NAME.fullmatch(key):
                key = f"{key}_{process}_components"
            named = keys.PULSAR_NAME.match(key) or keys.without_name(key, owner) is not None
            key = f"{owner}_{key}" if owner and not named else key
            if values.setdefault(key, value) != value:
                raise InputError(f"{origin[key]} and {file} give {key} two values. Keep one.")
            origin[key] = file
    return values


def _owner(file: Path, names: list[str]) -> str:
    """The pulsar that a file's name speaks of, as in PAL2's NAME_noise.txt."""
    stem = file.stem.replace(".", "_")
    for name in names:
        if keys.without_name(stem, name) is not None or file.stem.lower() == name.lower():
            return name
    match = keys.PULSAR_NAME.search(stem)
    if not match:
        return ""
    return next((name for name in names if canonical(name) == canonical(match[0])), match[0])


def _flatten(content: Mapping[Any, Any], where: str, prefix: str = "") -> list[tuple[str, Any]]:
    """Pairs from a flat dictionary, or from one that holds a dictionary for each pulsar."""
    pairs = []
    for key, value in content.items():
        key = str(key).strip().translate(text.TIDY)
        if prefix and keys.without_name(key, prefix) is None:
            key = f"{prefix}_{key}"
        if isinstance(value, Mapping) and not prefix:
            pairs += _flatten(value, where, key)
            continue
        if (
            isinstance(value, str)
            and (parsed := text.number(value.translate(text.TIDY))) is not None
        ):
            value = parsed
        if isinstance(value, float) and not math.isfinite(value):
            raise InputError(f"{where}: {key} is {value}. Give a finite number, or remove it.")
        pairs.append((key, value.tolist() if hasattr(value, "tolist") else value))
    return pairs


def _read(file: Path) -> list[tuple[str, Any]]:
    pairs: list[tuple[str, Any]] = []
    for line, cells in text.read_rows(file):
        cells = [cell for cell in cells if cell not in ("=", ":", "")] or cells
        key = cells[0].rstrip(":= ")
        value = text.number(cells[1]) if len(cells) == 2 else None
        if value is not None:
            pairs.append((key, value))
        elif len(cells) == 2 and cells[1].lower() in ("none", "null"):
            pairs.append((key, None))
        elif pairs or keys.interpret(keys.PULSAR_NAME.sub("", key, count=1).lstrip("_")):
            raise InputError(
                f"{file}, line {line}: expected a key and one number, not {' '.join(cells)[:80]!r}."
                " Repair that line, or start it with #."
            )  # anything else above the first value is a title or a header
    if not pairs:
        raise InputError(f"{file} holds no noise values. Write one `key value` on each line.")
    return pairs

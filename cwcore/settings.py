"""Settings as plain tables, to and from TOML."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import MISSING, asdict, fields
from pathlib import Path
from typing import Any, TypeVar

from .array import PulsarArray
from .errors import InputError, choice, suggestion
from .noise.model import NoiseModel, PowerLaw
from .prior import Prior
from .readers import load_pulsars
from .readers.text import read_toml

Kind = TypeVar("Kind")

ARRAY_KEYS = ("data", "noise_values", "distances", "noise", "fmax", "tref")
SEARCH_KEYS = (
    "method",
    "prior",
    "sampler",
    "sampler_options",
    "quadrature",
    "error",
    "samples",
    "dropout",
)
PATH_KEYS = ("data", "noise_values", "distances", "out")
PRIORS: dict[str, Callable[..., Prior]] = {"default": Prior, "paper": Prior.paper}


def table(content: Any, known: Iterable[str], where: str) -> dict[str, Any]:
    """`content` with its keys in lower case and with underscores, all of them known."""
    if not isinstance(content, Mapping):
        raise InputError(f"{where} must be a table of names and values, not {content!r}.")
    known, tidy = list(known), {}
    for key, value in content.items():
        name = str(key).strip().lower().replace("-", "_")
        if name not in known:
            raise InputError(f"Unknown setting {key!r} in {where}. {suggestion(name, known)}")
        if name in tidy:
            raise InputError(f"{where} sets {name} twice. Keep one.")
        tidy[name] = value
    return tidy


def build(kind: type[Kind], content: Any, where: str) -> Kind:
    """A dataclass from a table of its fields."""
    if isinstance(content, kind):
        return content
    known = fields(kind)  # type: ignore[arg-type]
    values = table(content, [f.name for f in known], where)
    for f in known:
        if f.name not in values and f.default is MISSING and f.default_factory is MISSING:
            raise InputError(f"{where} lacks {f.name}. Add it.")
    return kind(**values)


def read(path: Path, known: Iterable[str]) -> dict[str, Any]:
    """A TOML file's settings. Its paths are relative to the file."""
    content = table(read_toml(path), known, str(path))

    def located(key: str, value: Any) -> Any:
        if isinstance(value, list):
            return [located(key, item) for item in value]
        if isinstance(value, str):
            return os.path.abspath(path.parent / Path(value).expanduser())
        if key in ("data", "out"):
            raise InputError(f"{key} in {path} is {value!r}. Give a path, in quotes.")
        return value

    return {key: located(key, x) if key in PATH_KEYS else x for key, x in content.items()}


def noise_table(content: Any) -> dict[str, Any]:
    values = table(content, [f.name for f in fields(NoiseModel)], "[noise]")
    if "common" in values:
        known = [f.name for f in fields(PowerLaw)]
        values["common"] = table(values["common"], known, "[noise.common]")
    return values


def noise_model(content: Any) -> NoiseModel:
    if isinstance(content, NoiseModel):
        return content
    values = noise_table(content)
    if "common" in values:
        values["common"] = build(PowerLaw, values["common"], "The common process")
    return NoiseModel(**values)


def prior_table(content: Any) -> dict[str, Any]:
    content = {"name": content} if isinstance(content, str) else content
    return table(content, ["name", *(f.name for f in fields(Prior))], "[prior]")


def prior(content: Any) -> Prior:
    """A prior from its name, or from a table of ranges with an optional name to start from."""
    if isinstance(content, Prior):
        return content
    values = prior_table(content)
    return PRIORS[choice("prior", values.pop("name", "default"), PRIORS)](**values)


def array(settings: Mapping[str, Any], fmax: float = 1e-7) -> PulsarArray:
    """The array that the settings describe; `fmax` serves if they give none."""
    noise = noise_model(settings.get("noise", {}))
    if not settings.get("data"):
        raise InputError("No data were given. Name a folder of pulsar files.")
    files = {key: settings.get(key) for key in ("noise_values", "distances")}
    return PulsarArray(
        load_pulsars(settings["data"], **files),
        noise,
        settings.get("fmax", fmax),
        settings.get("tref"),
        threads=settings.get("threads"),
    )


def plain(value: Any) -> Any:
    """A dataclass or table as TOML and JSON hold it: no None, and lists for tuples."""
    if hasattr(value, "__dataclass_fields__"):
        value = asdict(value)
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items() if item is not None}
    return [plain(item) for item in value] if isinstance(value, tuple | list) else value


def describe_array(source: PulsarArray) -> dict[str, Any]:
    """The settings that build the array again. They name its files if it came whole from files."""
    origins = [pulsar._origin for pulsar in source.pulsars]
    files = origins[0] | {"data": [origin.get("data") for origin in origins]}
    alike = all(origin and origin | {"data": files["data"]} == files for origin in origins)
    rest = {"fmax": source.fmax, "tref": source.tref, "noise": plain(source.noise)}
    return files | rest if alike else rest

"""The settings of an array and a search, to and from a configuration file."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

from ..base import tables
from ..base.checks import choice
from ..base.errors import InputError
from ..base.runtime import Progress
from ..base.tables import table
from ..data.pulsar import Pulsar, origin
from ..likelihood.array import PulsarArray
from ..noise.model import NoiseModel, PowerLaw, as_table
from ..readers.loading import load_pulsars
from ..readers.text import read_toml
from ..readers.timing.settings import is_ephemeris_name
from ..signals.parameters import DEFAULT_FMAX
from ..signals.prior import Prior

READING_KEYS = ("noise_values", "distances", "timing", "ephemeris", "clock_files")
ARRAY_KEYS = ("data", *READING_KEYS, "noise", "fmax", "tref")
SEARCH_KEYS = (
    "method",
    "prior",
    "sampler",
    "sampler_options",
    "quadrature",
    "error",
    "samples",
    "dropout",
    "waveform",
)
PATH_KEYS = ("data", "noise_values", "distances", "ephemeris", "clock_files", "out")
PRIORS: dict[str, Callable[..., Prior]] = {"default": Prior, "paper": Prior.paper}


def read(path: Path, known: Iterable[str]) -> dict[str, Any]:
    """A TOML file's settings. Its paths are relative to the file."""
    return located(table(read_toml(path), known, str(path)), path)


def located(content: Mapping[str, Any], path: Path) -> dict[str, Any]:
    """These settings from the file `path`, with their own paths made absolute."""

    def absolute(key: str, value: Any) -> Any:
        if isinstance(value, list):
            return [absolute(key, item) for item in value]
        if isinstance(value, str) and not (key == "ephemeris" and is_ephemeris_name(value)):
            return os.path.abspath(path.parent / Path(value).expanduser())
        if key in ("data", "out"):
            raise InputError(f"{key} in {path} is {value!r}. Give a path, in quotes.")
        return value

    return {key: absolute(key, x) if key in PATH_KEYS else x for key, x in content.items()}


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
        values["common"] = tables.build(PowerLaw, values["common"], "The common process")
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


def array(
    settings: Mapping[str, Any], fmax: float = DEFAULT_FMAX, progress: Progress | None = None
) -> PulsarArray:
    """The array that the settings describe; `fmax` serves if they give none."""
    noise = noise_model(settings.get("noise", {}))
    return PulsarArray(
        pulsars(settings, progress),
        noise,
        settings.get("fmax", fmax),
        settings.get("tref"),
        threads=settings.get("threads"),
    )


def pulsars(settings: Mapping[str, Any], progress: Progress | None) -> list[Pulsar]:
    if not settings.get("data"):
        raise InputError("No data were given. Name a folder of pulsar files.")
    files = {
        key: settings[key] for key in (*READING_KEYS, "allow_pickle", "threads") if key in settings
    }
    return load_pulsars(settings["data"], progress=progress, **files)


def describe_array(source: PulsarArray) -> dict[str, Any]:
    """The settings that build the array again. They name its files if it came whole from files."""
    origins = [origin(pulsar) for pulsar in source.pulsars]
    files = origins[0] | {"data": [one.get("data") for one in origins]}
    alike = all(one and one | {"data": files["data"]} == files for one in origins)
    rest = {"fmax": source.fmax, "tref": source.tref, "noise": as_table(source.noise)}
    return files | rest if alike else rest

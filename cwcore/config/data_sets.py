"""The file that lists the data sets to join, each with its own reading options."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..base.errors import InputError
from ..base.runtime import Progress
from ..base.tables import table
from ..data.pulsar import Pulsar
from ..readers.combining.combine import combine
from ..readers.text import read_toml
from . import settings

KEYS = ("sets", "keep", "out")
SET_KEYS = ("data", *settings.READING_KEYS, "noise")


def read(path: Path) -> dict[str, Any]:
    """The file's settings, checked. Its paths are relative to the file."""
    content = settings.located(table(read_toml(path), KEYS, str(path)), path)
    sets = content.get("sets")
    if not sets or not isinstance(sets, Mapping):
        raise InputError(
            f'{path} lists no data sets. Give each a [sets.NAME] with data = "FOLDER".'
        )
    content["sets"] = {}
    for name, options in sets.items():
        own = settings.located(table(options, SET_KEYS, f"[sets.{name}] of {path}"), path)
        if not own.get("data"):
            raise InputError(f'[sets.{name}] of {path} lacks its pulsars. Add data = "FOLDER".')
        content["sets"][name] = own | {"noise": settings.noise_model(own.get("noise", {}))}
    return content


def joined(given: Mapping[str, Any], progress: Progress | None = None) -> list[Pulsar]:
    """The joined pulsars of what `read` gave, which may also hold `threads` and `allow_pickle`."""
    shared, loaded = {k: given[k] for k in ("threads", "allow_pickle") if k in given}, []
    for name, options in given["sets"].items():
        try:
            loaded.append(settings.pulsars(options | shared, progress))
        except InputError as error:
            raise InputError(f"In the data set {name}: {error}") from None
    return combine(
        *loaded,
        noise=[options["noise"] for options in given["sets"].values()],
        names=list(given["sets"]),
        keep=given.get("keep"),
        threads=given.get("threads"),
    )

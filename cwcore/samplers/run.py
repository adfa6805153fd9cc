"""What one search carries from stage to stage: its random numbers, checkpoint and progress."""

import json
import time
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..files import atomic, check_version
from ..runtime import check_cancelled

FORMAT_VERSION = 1
INTERVAL = 2.0  # s, at least, between checkpoints

Progress = Callable[[str, float], None]  # (stage, the share of it that is done)


class Run:
    """Each stage keeps all that it needs in `state(name)` and calls `tick` between steps.

    A checkpoint holds those states and the generator's, so a resumed run repeats the very
    steps that the killed one would have taken. `identity` stands for the data and settings.
    """

    def __init__(
        self,
        seed: Any,
        path: Path | None = None,
        identity: str = "",
        progress: Progress | None = None,
    ) -> None:
        self.rng = np.random.default_rng(seed)
        self.path, self.identity, self.progress = path, identity, progress
        self._states: dict[str, dict[str, Any]] = defaultdict(dict)
        self.resumed = path is not None and path.exists()
        if path and self.resumed:
            self._load(path)
        self._due = time.monotonic()

    def state(self, name: str) -> dict[str, Any]:
        """A stage's arrays and numbers; empty unless the stage has begun."""
        return self._states[name]

    def tick(self, stage: str, done: float) -> None:
        check_cancelled()
        if self.progress:
            self.progress(stage, min(max(done, 0.0), 1.0))
        if self.path and (started := time.monotonic()) >= self._due:
            self._save(self.path)
            self._due = started + self._wait(time.monotonic() - started)

    def _wait(self, cost: float) -> float:
        """Seconds from one checkpoint to the next, which keep their cost to a thirtieth."""
        return max(INTERVAL, 30 * cost)

    def _save(self, path: Path) -> None:
        header = {
            "format_version": FORMAT_VERSION,
            "identity": self.identity,
            "generator": self.rng.bit_generator.state,
        }
        arrays = {
            f"{name}/{key}": value
            for name, state in self._states.items()
            for key, value in state.items()
        }
        with atomic(path) as temporary:
            np.savez(temporary, header=json.dumps(header), **arrays)

    def _load(self, path: Path) -> None:
        try:
            with open(path, "rb") as raw, np.load(raw, allow_pickle=False) as file:
                arrays = {name: file[name] for name in file.files}
            header = json.loads(str(arrays.pop("header")))
            version, identity = header["format_version"], header["identity"]
            self.rng.bit_generator.state = header["generator"]
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            raise InputError(
                f"The checkpoint {path} is damaged ({error}). Delete it to start again."
            ) from error
        check_version(path, version, FORMAT_VERSION)
        if identity != self.identity:
            raise InputError(
                f"{path} belongs to an unfinished search with other data or settings. Repeat that "
                "search to resume it, choose another folder, or start afresh with --overwrite."
            )
        for name, value in arrays.items():
            stage, key = name.rsplit("/", 1)
            self._states[stage][key] = value if value.ndim else value.item()

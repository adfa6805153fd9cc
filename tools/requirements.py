"""Prints the requirements of one of cwcore's extras, and of the extras that it includes."""

import re
import sys
import tomllib
from pathlib import Path

EXTRAS = tomllib.loads(Path("pyproject.toml").read_text())["project"]["optional-dependencies"]


def requirements(extra: str) -> list[str]:
    found = []
    for line in EXTRAS[extra]:
        own = re.fullmatch(r"cwcore\[(.*)\]", line)
        found += [x for name in own[1].split(",") for x in requirements(name)] if own else [line]
    return found


print("\n".join(requirements(sys.argv[1])))

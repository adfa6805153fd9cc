"""The plan of a folder of jobs, which keeps other settings from being mixed into it."""

import json
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from ..base.errors import InputError
from ..base.files import read_versioned_json, refuse_changes, write_json
from .runner import FORMAT_VERSION

PLAN = "plan.json"
FIRST = "first_format_version"  # of the release that began the folder
Plan = dict[str, Any]


def register(
    path: Path,
    settings: Plan,
    kind: str,
    taken: Iterable[Path],
    grown: Callable[[Plan, Plan], Plan] = lambda old, new: old,
) -> Plan:
    """Record the settings in this file, and return them as it holds them.

    A folder is refused if it has other settings, or has no plan and any of the `taken` files.
    `grown` gives the old plan with those changes of the new one that only add jobs. `kind` is such
    as "a campaign".
    """
    plan = json.loads(json.dumps({"format_version": FORMAT_VERSION} | settings, default=float))
    if path.exists():
        old = read_versioned_json(path, FORMAT_VERSION)
        plan[FIRST] = old.get(FIRST, old["format_version"])
        same = {key: plan[key] for key in ("format_version", FIRST)}  # later ones only add keys
        refuse_changes(path.parent, kind, grown(old, plan) | same, plan)
    elif any(place.exists() for place in taken):
        raise InputError(f"{path.parent} holds other files. Give {kind} a folder of its own.")
    write_json(path, plan := {FIRST: FORMAT_VERSION} | plan)
    return plan

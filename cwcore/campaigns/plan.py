"""What a campaign is to do: its settings, checked, and the jobs that follow from them."""

import itertools
import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

from ..analyses.plan import Plan
from ..base import tables
from ..base.accuracy import ACCURACY
from ..base.cautions import Caution, warn
from ..base.checks import boolean, choice, real, whole
from ..base.errors import InputError, listing
from ..config import settings
from ..jobs.arrays import described
from ..likelihood.array import PulsarArray, core_of
from ..likelihood.methods import METHODS
from ..signals.parameters import DEFAULT_FMAX
from ..simulation.arrays import draws_distances, mock_pulsars
from ..simulation.realisation import checked_source

KEYS = (
    *settings.ARRAY_KEYS,
    *(key for key in settings.SEARCH_KEYS if key not in ("method", "dropout")),
    "array",
    "sources",
    "snrs",
    "realisations",
    "methods",
    "seed",
    "draw_distances",
    "scramble",
    "noise_from",
    "keep_samples",
    "out",
)
MAX_JOBS = 1_000_000
FROM_PRIOR = "prior"
# A job is known by these. An SNR of None leaves the source at its own strain.
JOB_KEYS = ("source", "snr", "realisation", "method")
Job = dict[str, Any]


def build_array(given: Mapping[str, Any]) -> PulsarArray:
    if ("array" in given) == ("data" in given):
        raise InputError(
            'A campaign needs either array ("I", "II", "III" or tables of mock pulsars) or data '
            "(a folder of real ones), and not both."
        )
    fmax = max(DEFAULT_FMAX, 10 ** settings.prior(given.get("prior", {})).bounds("log10_fgw")[1])
    if "data" in given:
        return settings.array(given, fmax)
    if isinstance(given["array"], PulsarArray):
        _unused([key for key in settings.ARRAY_KEYS if key in given], "a PulsarArray has its own")
        return given["array"]
    if not isinstance(given["array"], str | int | list):
        raise InputError('array must be "I", "II", "III", a count or a list of tables: [[array]].')
    mock = {"data": mock_pulsars(given["array"])}
    return settings.array({**given, **mock}, fmax)


def _unused(keys: list[str], reason: str) -> None:
    if keys:
        text = f"This campaign does not use {listing(keys)}, since {reason}."
        warn(Caution("unused setting", text, settings=keys))


def resolve(given: Mapping[str, Any], array: PulsarArray) -> dict[str, Any]:
    """Every setting, checked and as plain values. With the pulsars, it fixes the whole table."""
    third = draws_distances(given.get("array"))
    sources = given.get("sources", [{"name": "paper"}])
    from_prior = isinstance(sources, str) and choice("sources", sources, [FROM_PRIOR])
    plan = {
        "methods": [choice("method", x, METHODS) for x in _list(given, "methods", ["marginal"])],
        "sources": FROM_PRIOR if from_prior else _sources(_list(given, "sources", sources)),
        "snrs": [real("An SNR", x, 0, 1e5) for x in _list(given, "snrs", [])],
        "realisations": whole("realisations", given.get("realisations", 1), 1, MAX_JOBS),
        "seed": whole("seed", given.get("seed", 0)),
        "keep_samples": whole("keep_samples", given.get("keep_samples", 0), 0, 1e6),
        "draw_distances": given.get("draw_distances", third or bool(from_prior)),
        "scramble": given.get("scramble", False),
        "search": {"error": ACCURACY.campaign, "samples": given.get("keep_samples", 0)}
        | {key: tables.plain(given[key]) for key in settings.SEARCH_KEYS if key in given},
    } | described(array)
    if choice("noise_from", given.get("noise_from", "prior"), ("prior", "posterior")) != "prior":
        plan["noise_from"] = "posterior"
    for key in ("draw_distances", "scramble"):
        boolean(key, plan[key])
    if plan["scramble"]:
        if "sources" in given or "snrs" in given:
            raise InputError("Scrambles use the real residuals. Leave out sources and snrs.")
        plan["sources"], plan["snrs"] = {"scramble": {}}, []
        _unused([x for x in ("draw_distances", "noise_from") if x in given], "it simulates nothing")
    elif not from_prior:
        for name, source in plan["sources"].items():
            if ("log10_h" in source) == bool(plan["snrs"]):
                raise InputError(f"Give either snrs, or log10_h in source {name}, and not both.")
    if "noise_from" in given and not (plan["scramble"] or core_of(array).sampled):
        _unused(["noise_from"], "its noise is not sampled")
    for method in plan["methods"]:
        search_plan(plan, array, method)
    if (count := job_count(plan)) > MAX_JOBS:
        raise InputError(f"The campaign has {count:,} jobs. Split it: the limit is {MAX_JOBS:,}.")
    return plan


def _list(given: Mapping[str, Any], key: str, default: list[Any]) -> list[Any]:
    values = given.get(key, default)
    values = values.tolist() if hasattr(values, "tolist") else values
    values = list(values) if isinstance(values, list | tuple | range) else [values]
    if key in given and (not values or any(values.count(x) > 1 for x in values)):
        raise InputError(f"{key} is empty or repeats a value. Give each once.")
    return values


def _sources(tables: list[Any]) -> dict[str, dict[str, float]]:
    sources = {}
    for i, table in enumerate(tables):
        if not isinstance(table, Mapping):
            raise InputError('sources must be tables, [[sources]], or the word "prior".')
        rest = {key: value for key, value in table.items() if key.lower() != "name"}
        name = str(next((x for key, x in table.items() if key not in rest), f"source{i}"))
        # A name goes into a spreadsheet's cell, where a leading = or @ would be a formula.
        if name in sources or not re.fullmatch(r"\w[\w .+-]*", name):
            raise InputError(
                f"Cannot use the source name {name!r}. Give each source its own, of letters, "
                "digits, spaces and . + - _, starting with a letter or digit."
            )
        sources[name] = checked_source(rest, f"source {name}")
    return sources


def search_plan(
    plan: Mapping[str, Any], array: PulsarArray, method: str, below: float = -math.inf
) -> Plan:
    options = plan["search"] | {"prior": settings.prior(plan["search"].get("prior", {}))}
    return Plan(core_of(array), method, threads=1, below=below, **options)


def job_count(plan: Mapping[str, Any]) -> int:
    sources = 1 if plan["sources"] == FROM_PRIOR else len(plan["sources"])
    return plan["realisations"] * sources * len(plan["snrs"] or [0]) * len(plan["methods"])


def jobs(plan: Mapping[str, Any]) -> Iterator[Job]:
    """Realisations vary slowest, so a campaign that is cut short has all of its kinds of job."""
    sources = [FROM_PRIOR] if plan["sources"] == FROM_PRIOR else list(plan["sources"])
    grid = itertools.product(
        range(plan["realisations"]), sources, plan["snrs"] or [None], plan["methods"]
    )
    for realisation, source, snr, method in grid:
        yield dict(zip(JOB_KEYS, (source, snr, realisation, method), strict=True))


def job_of(row: Mapping[str, Any]) -> Job:
    """The job that gave a row of the table."""
    return {key: row[key] for key in JOB_KEYS}


def grown(old: dict[str, Any], new: dict[str, Any]) -> dict[str, Any]:
    """The old plan, with any further realisations, SNRs, methods and sources of the new one."""
    more = {"realisations": max(old.get("realisations", 0), new["realisations"])}
    for key in ("snrs", "methods"):
        if old.get(key) and set(old[key]) <= set(new[key]):
            more[key] = new[key]
    known, wanted = old.get("sources"), new["sources"]
    if (
        isinstance(known, dict)
        and isinstance(wanted, dict)
        and known == {k: wanted.get(k) for k in known}
    ):
        more["sources"] = wanted
    return old | more

"""One set of settings from a configuration file and the flags that override it."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..base import tables
from ..base.cautions import Caution, warn
from ..base.deadline import Deadline
from ..base.errors import InputError, listing
from ..config import settings
from ..noise.model import PROCESSES
from ..readers.text import TIDY, number
from ..signals.parameters import DEFAULT_FMAX

KEYS = (*settings.ARRAY_KEYS, *settings.SEARCH_KEYS, "most", "seed", "threads", "time_limit", "out")
SAMPLER_KEYS = ("sampler", "sampler_options")
# The settings that have no meaning for each command. One file may serve them all, so these draw a
# warning and no error. Every other setting takes effect, but `most` only in a search.
UNUSED = {
    "search": (),
    "search --most": (*SAMPLER_KEYS, "quadrature", "samples", "dropout"),
    "target": (),
    "analyse": (),
    "target --catalogue": (*SAMPLER_KEYS, "samples", "dropout"),
    "limits": (*SAMPLER_KEYS, "samples", "dropout"),
    "noise": (*SAMPLER_KEYS, "method", "prior", "quadrature", "dropout", "waveform"),
    "scan": tuple(key for key in settings.SEARCH_KEYS if key != "prior"),
    "simulate": (*settings.SEARCH_KEYS, "fmax", "time_limit"),
    "inspect": (*settings.SEARCH_KEYS, "fmax", "tref", "seed", "time_limit", "out"),
}


def warn_of_unused(command: str, keys: list[str]) -> None:
    if keys:
        text = f"`cwcore {command}` has no use for {listing(keys, 20)}, and goes on without."
        warn(Caution("unused setting", text, settings=keys))


def gather(flags: Namespace) -> dict[str, Any]:
    """The settings that the command uses. `noise`, `prior` and `deadline` are always there."""
    values = {name: x for name, x in vars(flags).items() if x is not None and x != []}
    given = settings.read(Path(flags.config).expanduser(), KEYS) if flags.config else {}
    sampler = given.get("sampler")
    if sampler and values.get("sampler", sampler) != sampler and given.pop("sampler_options", None):
        text = f"The file's sampler_options are for {sampler}, so they are not used."
        warn(Caution("unused setting", text, settings=["sampler_options"]))
    command = flags.command + " --catalogue" * bool(values.get("catalogue"))
    command += " --most" * (command == "search" and "most" in given | values)
    unused = [*UNUSED[command], *["most"] * (command != "search --most")]
    warn_of_unused(command, [key for key in unused if key in given or key in values])
    given, values = ({k: x for k, x in y.items() if k not in unused} for y in (given, values))

    noise = settings.noise_table(given.get("noise", {}))
    noise |= {
        k: values[k]
        for k in (
            "equad",
            "dm_amplitude",
            "bare_errors",
            "correlation",
            "recipe",
            "span",
            "extend_to",
            "single_toa_ecorr",
        )
        if k in values
    }
    if "sample" in values:
        noise["sample"] = [name for text in values["sample"] for name in text.split(",")]
    for process, name, *ends in values.get("noise_range", []):
        priors = noise["priors"] = tables.table(
            noise.get("priors", {}), PROCESSES, "[noise.priors]"
        )
        priors[process] = {**priors.get(process, {}), name: [parsed(name, end) for end in ends]}
    if "ignore_noise" in values:
        noise["ignore"] = values["ignore_noise"]
    common = {k.removeprefix("common_"): x for k, x in values.items() if k.startswith("common_")}
    if common:
        noise["common"] = noise.get("common", {}) | common
        if "log10_amplitude" not in noise["common"]:
            raise InputError("The common process needs its amplitude: --common-log10-amplitude.")

    prior = settings.prior_table(values.get("prior", given.get("prior", {})))
    for name, *ends in values.get("range", []) + values.get("fix", []):
        bounds = [parsed(name, end) for end in ends]
        prior |= settings.prior_table({name: bounds if len(bounds) == 2 else bounds[0]})
    given |= {name: values[name] for name in (*KEYS, "allow_pickle") if name in values}
    # The command's limit covers the reading and the set-up too.
    given["deadline"] = Deadline(given.get("time_limit"))
    return given | {"noise": settings.noise_model(noise), "prior": settings.prior(prior)}


def parsed(name: str, text: str) -> float:
    if (value := number(text.translate(TIDY))) is None:
        raise InputError(f"{name} is given {text!r}. Give a number.")
    return value


def chosen(given: dict[str, Any], *keys: str) -> dict[str, Any]:
    """Those of these settings that were given, as arguments of a function."""
    return {key: given[key] for key in keys if key in given}


def with_mass_flag(given: dict[str, Any], flags: Namespace) -> dict[str, Any]:
    """The settings, with a target's --log10-mc in their prior. Its default is no list."""
    if isinstance(flags.log10_mc, list):
        if flags.log10_mc[0] == flags.log10_mc[1]:
            raise InputError("A limit on the chirp mass needs a range of --log10-mc. Give one.")
        return given | {"prior": replace(given["prior"], log10_mc=tuple(flags.log10_mc))}
    return given


def output_folder(given: dict[str, Any]) -> str:
    if not given.get("out"):
        raise InputError("No output folder was given. Name one with --out.")
    return given["out"]


def highest_frequency(given: dict[str, Any], fgw: list[float] | None = None) -> float:
    """The fmax that the job needs, unless the user has set one."""
    return max(DEFAULT_FMAX, *(fgw or [10 ** given["prior"].bounds("log10_fgw")[1]]))

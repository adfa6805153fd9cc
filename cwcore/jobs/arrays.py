"""How a worker in another process gets the array: a folder of pulsars and a description."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..base.errors import CwcoreWarning, InputError
from ..config import settings
from ..likelihood.array import PulsarArray, core_of
from ..noise.conventions import chosen_conventions
from ..noise.model import as_table
from ..readers import feather

PULSARS = "pulsars"


def described(array: PulsarArray) -> dict[str, Any]:
    """What a worker needs, beside the pulsars' files, to build the array again."""
    own = {"fmax": array.fmax, "tref": array.tref, "noise": as_table(array.noise)}
    return {"array": own | {"conventions": array.conventions}, "pulsars": core_of(array).digests}


def stored_array(folder: str, plan: dict[str, Any]) -> PulsarArray:
    """The array of a folder's pulsars, as its plan describes it."""
    read = [feather.read(path) for path in Path(folder, PULSARS).glob("[!.]*.feather")]
    by_name = {pulsar.name: pulsar for pulsar in read}
    known = plan["array"]
    noise = replace(
        settings.noise_model(known["noise"]), **chosen_conventions(known["conventions"])
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CwcoreWarning)  # the caller gave them once
        pulsars = [by_name[name] for name in plan["pulsars"]]
        array = PulsarArray(pulsars, noise, known["fmax"], known["tref"], threads=1)
    if core_of(array).digests != plan["pulsars"]:
        raise InputError(f"The files in {Path(folder, PULSARS)} have changed. Delete that folder.")
    return array

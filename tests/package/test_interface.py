"""The public interface: what each release promised, and that all of it is described."""

import inspect
import json
import re
from pathlib import Path

import pytest

import cwcore
from tests.package import surface

RELEASES = sorted(Path(__file__).parent.glob("released-*.json"))
# Defaults that now depend on the noise model. For every model of that release they are the same.
NOW_BY_MODEL = {("search", "error")}


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def test_released_names_and_members(released):
    now = surface.describe()
    assert set(released["names"]) <= set(now["names"])
    for kind, names in released["members"].items():
        assert set(names) <= set(now["members"][kind]), kind


def test_released_attributes(messy):
    assert all(hasattr(messy, name) for name in ("noise", "fmax", "span", "tref", "conventions"))
    names = ("array", "method", "quadrature", "threads", "names", "ndim")
    assert all(hasattr(cwcore.Likelihood(messy), name) for name in names)


def test_released_calls(released):
    now = surface.describe()["calls"]
    for call, old in released["calls"].items():
        new = {argument[0]: argument for argument in now[call]}
        for place, argument in enumerate(old):
            if (call, argument[0]) in NOW_BY_MODEL:
                argument = [*argument[:2], "None"]
            if argument[2] is None:  # a required argument may gain a default
                argument = [*argument[:2], new[argument[0]][2]]
            assert new.pop(argument[0]) == argument, call
            if argument[1] == "POSITIONAL_OR_KEYWORD":
                assert now[call][place] == argument, call
        assert all(default is not None for _, _, default in new.values()), call


def test_released_flags(released):
    now = surface.describe()["flags"]
    for command, flags in released["flags"].items():
        for flag, meaning in flags.items():
            assert now[command][flag][:2] == meaning[:2], (command, flag)
            assert now[command][flag][2] <= meaning[2], (command, flag)  # it may become optional
        assert not any(x[2] for flag, x in now[command].items() if flag not in flags), command


def documented():
    for name, thing in surface.public_objects().items():
        yield pytest.param(thing, id=name)
        if inspect.isclass(thing):
            for key, method in surface.methods(thing).items():
                yield pytest.param(method, id=f"{name}.{key}")


@pytest.mark.parametrize("thing", list(documented()))
def test_every_argument_and_result_is_described(thing):
    text, signature = inspect.getdoc(thing), inspect.signature(thing)
    entries = re.findall(r"^\**(\w+)(?: : .*)?\n    \S", text.split("\nReturns\n")[0], re.M)
    assert entries == [name for name in signature.parameters if name != "self"]
    if not inspect.isclass(thing) and signature.return_annotation is not None:
        assert "\nReturns\n-------\n" in text


def test_released_defaults(found):
    assert found.settings["error"] == 0.02

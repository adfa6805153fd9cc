"""Describes the public interface as plain data: python -m tests.package.surface > FILE.json

Run it on a release, and add the file to this folder. A released file is never written again.
"""

import dataclasses
import inspect
import json

import cwcore
from cwcore.cli.flags import parser


def public_objects():
    """Every public function and class by name, with the classes that the functions return."""
    found = {name: getattr(cwcore, name) for name in cwcore.__all__}
    for module in ("plots", "summaries"):
        names = found.pop(module).__all__
        found |= {f"{module}.{name}": getattr(getattr(cwcore, module), name) for name in names}
    for function in filter(inspect.isfunction, list(found.values())):
        returned = function.__annotations__.get("return")
        if inspect.isclass(returned) and returned.__module__.startswith("cwcore"):
            found[returned.__name__] = returned
    return {
        name: x for name, x in found.items() if x not in (cwcore.InputError, cwcore.CwcoreWarning)
    }


def methods(kind):
    members = inspect.getmembers(kind, lambda x: inspect.isfunction(x) or inspect.ismethod(x))
    return {name: x for name, x in members if name == "__call__" or not name.startswith("_")}


def arguments(function):
    parameters = inspect.signature(function).parameters.values()
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters
    ]


def describe():
    calls, members = {}, {}
    for name, thing in public_objects().items():
        calls[name] = arguments(thing)
        if inspect.isclass(thing):
            calls |= {f"{name}.{key}": arguments(x) for key, x in methods(thing).items()}
            own = (
                [f.name for f in dataclasses.fields(thing)]
                if dataclasses.is_dataclass(thing)
                else []
            )
            members[name] = sorted({x for x in [*dir(thing), *own] if not x.startswith("_")})
    commands = next(action for action in parser()._actions if action.choices).choices
    flags = {
        command: {
            flag: [action.nargs, repr(action.default), action.required]
            for action in one._actions
            for flag in action.option_strings or [action.dest]
        }
        for command, one in commands.items()
    }
    return {"names": sorted(cwcore.__all__), "calls": calls, "members": members, "flags": flags}


if __name__ == "__main__":
    sections = describe().items()
    lines = [f'"{name}": {json.dumps(x)}' for name, x in sections]
    print("{\n" + ",\n".join(lines).replace(']], "', ']],\n  "').replace("]}, ", "]},\n  ") + "\n}")

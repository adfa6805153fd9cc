"""What cwcore raises and warns with, and the checks that every setting passes through."""

import difflib
import importlib
import math
import numbers
import warnings
from collections.abc import Iterable
from types import ModuleType
from typing import Any


class InputError(ValueError):
    """A mistake in the user's data or settings. The message names the cause and the cure."""


class CwcoreWarning(UserWarning):
    """Something that may make a result misleading."""


def warn(message: str) -> None:
    warnings.warn(message, CwcoreWarning, stacklevel=3)


def suggestion(word: object, options: Iterable[str]) -> str:
    """A sentence that offers the nearest of `options`, or all of them."""
    options = list(options)
    near = difflib.get_close_matches(str(word).lower(), options, n=1)
    return f"Did you mean {near[0]!r}?" if near else f"Choose from: {listing(options, 20)}."


def listing(items: Iterable[object], most: int = 8) -> str:
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def choice(what: str, value: object, options: Iterable[str]) -> str:
    """The option that `value` names, in any letter case."""
    options = list(options)
    for option in options:
        if isinstance(value, str) and option.lower() == value.strip().lower():
            return option
    raise InputError(f"Unknown {what} {value!r}. {suggestion(value, options)}")


def real(what: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """`value` as a finite float between the bounds."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{what} must be a finite number, not {value!r}.")
    if not low <= float(value) <= high:
        raise InputError(f"{what} is {float(value):g}. Give a value from {low:g} to {high:g}.")
    return float(value)


def whole(what: str, value: Any, low: int = 0, high: float = math.inf) -> int:
    """`value` as an integer between the bounds."""
    if real(what, value, low, high) != int(real(what, value)):
        raise InputError(f"{what} must be a whole number, not {value!r}.")
    return int(value)


def instance(what: str, value: object, kind: type) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{what} must be a cwcore.{kind.__name__}, not {type(value).__name__}.")


def optional_module(name: str, extra: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except (ImportError, RuntimeError, OSError) as error:
        raise InputError(
            f"{purpose} needs {name}, which did not load ({error}). "
            f"Install it with: pip install 'cwcore[{extra}]'"
        ) from error

"""The checks that every argument and setting passes through."""

import math
import numbers
from collections.abc import Iterable
from typing import Any

from .errors import InputError, suggestion

Range = float | tuple[float, float]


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


def boolean(what: str, value: Any) -> bool:
    """`value`, which must be True or False."""
    if not isinstance(value, bool):
        raise InputError(f"{what} must be true or false, not {value!r}.")
    return value


def number_or_range(what: str, value: Any, low: float, high: float) -> Range:
    """`value` as one number or as (lower end, upper end), between the bounds."""
    if not isinstance(value, tuple | list) and not getattr(value, "ndim", 0):
        return real(what, value, low, high)
    if len(value) != 2 or not all(isinstance(end, numbers.Number | str) for end in value):
        raise InputError(f"{what} is {value!r}. Give (low, high), or one number to fix it.")
    first, last = (real(what, end, low, high) for end in value)
    if first > last:
        raise InputError(f"{what} runs from {first:g} down to {last:g}. Give the lower end first.")
    return first, last


def set_fields(frozen: object, **values: Any) -> None:
    """Puts checked values in place of those that a frozen dataclass was given."""
    for name, value in values.items():
        object.__setattr__(frozen, name, value)

"""What cwcore raises and warns with, and the phrases that its messages share."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType
from typing import Any


class InputError(ValueError):
    """A mistake in the user's data or settings. The message names the cause and the cure."""


class CwcoreWarning(UserWarning):
    """Something that may make a result misleading.

    Its `kind` and `fields` are those that the manual's page on warnings lists. The entries of any
    result's `warnings` are text that has the same two attributes.
    """

    def __init__(self, *args: object) -> None:
        super().__init__(*args)
        first = next(iter(args), None)
        self.kind: str = getattr(first, "kind", "unknown")
        self.fields: dict[str, Any] = getattr(first, "fields", {})


def suggestion(word: object, options: Iterable[str]) -> str:
    """A sentence that offers the nearest of `options`, or all of them."""
    options = list(options)
    near = difflib.get_close_matches(str(word).lower(), options, n=1)
    return f"Did you mean {near[0]!r}?" if near else f"Choose from: {listing(options, 20)}."


def listing(items: Iterable[object], most: int = 8) -> str:
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def optional_module(name: str, extra: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except (ImportError, RuntimeError, OSError) as error:
        raise InputError(
            f"{purpose} needs {name}, which did not load ({error}). "
            f"Install it with: pip install 'cwcore[{extra}]'"
        ) from error

"""What cwcore raises and warns with, and the phrases that its messages share."""

import difflib
import importlib
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import ModuleType


class InputError(ValueError):
    """A mistake in the user's data or settings. The message names the cause and the cure."""


class CwcoreWarning(UserWarning):
    """Something that may make a result misleading."""


_collecting = threading.local()


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Within this, the thread's warnings go into a list. Python's own filters are not by thread."""
    before, _collecting.messages = getattr(_collecting, "messages", None), []
    try:
        yield _collecting.messages
    finally:
        _collecting.messages = before


def warn(message: str) -> None:
    if (messages := getattr(_collecting, "messages", None)) is not None:
        messages.append(message)
        return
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


def optional_module(name: str, extra: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except (ImportError, RuntimeError, OSError) as error:
        raise InputError(
            f"{purpose} needs {name}, which did not load ({error}). "
            f"Install it with: pip install 'cwcore[{extra}]'"
        ) from error

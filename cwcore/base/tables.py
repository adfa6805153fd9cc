"""Settings as plain tables, which TOML and JSON can hold."""

from collections.abc import Iterable, Mapping
from dataclasses import MISSING, fields
from typing import Any, TypeVar

from .errors import InputError, suggestion

Kind = TypeVar("Kind")
# The metadata of a dataclass's field that `plain` leaves out at its default. The settings that a
# release without that field stored then still match, and its runs resume.
LATER = {"later": True}


def table(content: Any, known: Iterable[str], where: str) -> dict[str, Any]:
    """`content` with its keys in lower case and with underscores, all of them known."""
    if not isinstance(content, Mapping):
        raise InputError(f"{where} must be a table of names and values, not {content!r}.")
    known, tidy = list(known), {}
    for key, value in content.items():
        name = str(key).strip().lower().replace("-", "_")
        if name not in known:
            raise InputError(f"Unknown setting {key!r} in {where}. {suggestion(name, known)}")
        if name in tidy:
            raise InputError(f"{where} sets {name} twice. Keep one.")
        tidy[name] = value
    return tidy


def build(kind: type[Kind], content: Any, where: str) -> Kind:
    """A dataclass from a table of its fields."""
    if isinstance(content, kind):
        return content
    known = fields(kind)  # type: ignore[arg-type]
    values = table(content, [f.name for f in known], where)
    for f in known:
        if f.name not in values and f.default is MISSING and f.default_factory is MISSING:
            raise InputError(f"{where} lacks {f.name}. Add it.")
    return kind(**values)


def plain(value: Any) -> Any:
    """A dataclass or table as TOML and JSON hold it: no None, and lists for tuples."""
    if hasattr(value, "__dataclass_fields__"):
        pairs = ((f, getattr(value, f.name)) for f in fields(value))
        value = {f.name: x for f, x in pairs if not (f.metadata == LATER and x == f.default)}
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items() if item is not None}
    return [plain(item) for item in value] if isinstance(value, tuple | list) else value

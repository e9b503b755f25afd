"""Dataclasses as plain values, so that a pickle names none of our private classes.

A stored class becomes a dict of its fields, and the name of its kind.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)

_KIND = "__kind__"
_CLASSES: dict[str, type] = {}
_KINDS: dict[type, str] = {}


def stored(kind: str) -> Callable[[Class], Class]:
    """Register a dataclass. ``kind`` and its fields' names belong to the stored format."""

    def register(cls: Class) -> Class:
        _CLASSES[kind], _KINDS[cls] = cls, kind
        return cls

    return register


def plain_form(kind: str, /, **values: object) -> dict[str, Any]:
    return {_KIND: kind, **values}


def to_plain(value: Any) -> Any:
    """Leave out whatever the objects have cached."""
    if type(value) is list:
        return list(map(to_plain, value))
    if type(value) not in _KINDS:
        return value
    values = {field.name: to_plain(getattr(value, field.name)) for field in fields(value)}
    return plain_form(_KINDS[type(value)], **values)


def from_plain(value: Any) -> Any:
    if type(value) is list:
        return list(map(from_plain, value))
    if type(value) is not dict or _KIND not in value:
        return value
    values = {name: from_plain(item) for name, item in value.items() if name != _KIND}
    return _CLASSES[value[_KIND]](**values)

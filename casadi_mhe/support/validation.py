"""Checks on what users pass in. Each error gives the name, the value and the rule."""

from __future__ import annotations

import difflib
import math
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeVar

from .errors import InputError

Value = TypeVar("Value")


class FrozenMap(Mapping[str, Value]):
    """A read-only copy of a mapping that, unlike a mapping proxy, hashes and pickles."""

    def __init__(self, items: Mapping[str, Value]) -> None:
        self._items = dict(items)

    def __getitem__(self, key: str) -> Value:
        return self._items[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __hash__(self) -> int:
        return hash(frozenset(self._items.items()))

    def __repr__(self) -> str:
        return repr(self._items)


def assign(frozen: object, **values: Any) -> None:
    """Store normalised values on a frozen dataclass, from its `__post_init__`."""
    for field, value in values.items():
        object.__setattr__(frozen, field, value)


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def finite(name: str, value: Any) -> float:
    if not is_number(value) or not math.isfinite(value):
        raise InputError(f"{name} is {value!r}, but must be a finite number")
    return float(value)


def positive(name: str, value: Any) -> float:
    if finite(name, value) <= 0:
        raise InputError(f"{name} is {value!r}, but must be greater than zero")
    return float(value)


def non_negative(name: str, value: Any) -> float:
    if finite(name, value) < 0:
        raise InputError(f"{name} is {value!r}, but must be zero or more")
    return float(value)


def whole(name: str, value: Any, least: int, most: int) -> int:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{name} is {value!r}, but must be a whole number, {least} or more")
    if int(value) > most:
        raise InputError(f"{name} is {value!r}, above the limit of {most}")
    return int(value)


def flag(name: str, value: Any) -> None:
    if not isinstance(value, bool):
        raise InputError(f"{name} is {value!r}, but must be True or False")


def one_of(name: str, value: Any, choices: Iterable[str]) -> None:
    choices = list(choices)
    if value not in choices:
        raise InputError(f"{name} is {value!r}, which is not known. {suggestion(value, choices)}")


def instance(name: str, value: Any, kind: Any, example: str) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{name} is {value!r}, but must be {example}")


def sequence(name: str, value: Any, example: str) -> tuple[Any, ...]:
    if isinstance(value, (str, bytes, set, frozenset)) or not isinstance(value, Iterable):
        raise InputError(f"{name} is {value!r}, but must be a list, such as {example}")
    return tuple(value)


def names(what: str, value: Any) -> tuple[str, ...]:
    """A list of distinct, printable names."""
    items = sequence(what, value, "['a', 'b']")
    seen = set()
    for item in items:
        if not isinstance(item, str) or not item or item != item.strip() or not item.isprintable():
            raise InputError(f"{what} has {item!r}, but a name must be printable text with no outer spaces")
        if item in seen:
            raise InputError(f"{what} has {item!r} twice, but each name must appear once")
        seen.add(item)
    return tuple(str(item) for item in items)


def label(what: str, value: Any) -> str | int:
    """A column's name, or its position from 1."""
    return whole(what, value, 1, 2**31) if isinstance(value, numbers.Integral) and int(value) > 0 else str(value)


def by_name(what: str, value: Any, rule: Callable[[str, Any], Value]) -> FrozenMap[Value]:
    """A mapping from names to values that each pass `rule`."""
    instance(what, value, Mapping, "a dict by name, such as {'x1': 1.0}")
    return FrozenMap({key: rule(f"{what}[{key!r}]", value[key]) for key in names(what, value)})


def known(what: str, given: Iterable[Any], choices: Iterable[str], kind: str) -> None:
    choices = list(choices)
    for name in given:
        if name not in choices:
            raise InputError(f"{what} names {name!r}, which is not {kind}. {suggestion(name, choices)}")


def suggestion(name: Any, choices: Iterable[str]) -> str:
    """The nearest match, if one is near, and the choices."""
    choices = list(choices)
    if not choices:
        return "There are none."
    folded = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5)
    listing = ", ".join(map(repr, choices[:20])) + (", ..." if len(choices) > 20 else "")
    return (f"Did you mean {folded[nearest[0]]!r}? " if nearest else "") + f"The choices are {listing}."

"""Checks the readings, inputs and sensor noise that users pass in, and puts them in declared order."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..definition import vectors
from ..definition.settings import LARGEST_STD, SMALLEST_STD
from ..support import validation
from ..support.errors import InputError
from .tuning import OVERLOAD

_FLOAT = np.dtype(float)
_KINDS = {"y": "an output", "u": "an input", "std": "an output"}


def one_sample(what: str, values: Any, names: Sequence[str]) -> list[float]:
    """`what` is "y", "u" or "std". A reading that is None or left out of a mapping is missing."""
    if type(values) is np.ndarray and values.dtype is _FLOAT and values.shape == (len(names),):
        entries = values.tolist()
    elif isinstance(values, float) and len(names) == 1:
        entries = [float(values)]
    elif type(values) in (list, tuple) and len(values) == len(names) and all(type(v) is float for v in values):
        entries = values
    elif values is None and not names:
        return []
    elif hasattr(values, "keys"):
        entries = [numbers(f"{what}[{name!r}]", value, 0).item() for name, value in _by_name(what, values, names, 0)]
    else:
        if values is None:
            raise InputError(f"{what} is None, but needs a value for each of {list(names)}")
        array = numbers(what, values)
        if array.size != len(names) or (array.size and array.size != max(array.shape, default=1)):
            raise InputError(f"{what} has {array.size} values, but needs one for each of {list(names)}")
        entries = array.ravel().tolist()
    if what == "u" and not all(map(math.isfinite, entries)):
        name, value = next(item for item in zip(names, entries, strict=True) if not math.isfinite(item[1]))
        raise InputError(f"u[{name!r}] is {value}, but an input must be a finite number")
    return entries


def columns(what: str, values: Any, names: Sequence[str], count: int | None = None, by: str = "y has") -> np.ndarray:
    """Samples x names, from an array or a mapping of columns. `by` says where `count` comes from."""
    if values is None:
        if names:
            raise InputError(f"{what} is None, but needs a column for each of {list(names)}")
        return np.empty((count or 0, 0))
    if hasattr(values, "keys") and getattr(values, "ndim", 2) == 2:
        given = {n: numbers(f"{what}[{n!r}]", v, 1) for n, v in _by_name(what, values, names, 1) if v is not None}
        lengths = {name: len(column) for name, column in given.items()}
        if len(set(lengths.values())) > 1 or (names and not given):
            raise InputError(f"{what} has columns of lengths {lengths}, but needs columns of one length")
        table = np.full((max(lengths.values(), default=count or 0), len(names)), np.nan)
        for name, column in given.items():
            table[:, names.index(name)] = column
    else:
        table = numbers(what, values)
        if table.ndim == 1 and (len(names) == 1 or not table.size):
            table = table.reshape(len(table) if names else count or 0, len(names))
        if table.ndim != 2 or table.shape[1] != len(names):
            raise InputError(f"{what} has shape {table.shape}, but must be samples x {len(names)}, for {list(names)}")
    if count is not None and len(table) != count:
        raise InputError(f"{what} has {len(table)} samples, but {by} {count}")
    if what == "u" and not np.isfinite(table).all():
        row, column = np.argwhere(~np.isfinite(table))[0]
        raise InputError(f"u[{names[column]!r}] is {table[row, column]} at sample {row}, but an input must be finite")
    return table


def one_std(values: Any, y: Sequence[float], names: Sequence[str]) -> list[float]:
    """One sample's sensor noise, with NaN for the usual. One number stands for every output."""
    std = one_sample("std", [values] * len(names) if validation.is_number(values) else values, names)
    if all(SMALLEST_STD <= value <= LARGEST_STD or value != value for value in std):
        return std
    return list(_sound(np.array([std]), np.array([y]), names, "")[0].tolist())


def std_columns(values: Any, y: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """The same for a log. One number also stands for a whole column."""

    def column(value: Any) -> Any:
        return np.full(len(y), value) if validation.is_number(value) else value

    if validation.is_number(values):
        values = dict.fromkeys(names, values)
    if isinstance(values, Mapping):
        given = _by_name("std", values or {names[0]: math.nan}, names, 1)
        values = {name: column(value) for name, value in given if value is not None}
    return _sound(columns("std", values, names, len(y)), y, names, " at sample {}")


def is_bad_std(std: np.ndarray) -> np.ndarray:
    return (std < SMALLEST_STD) | (std > LARGEST_STD)


def _sound(std: np.ndarray, y: np.ndarray, names: Sequence[str], where: str) -> np.ndarray:
    """A receiver with no fix often reports an accuracy of zero, so a missing reading may have any std."""
    wrong = is_bad_std(std)
    for row, column in np.argwhere(wrong & (np.abs(y) < OVERLOAD))[:1]:
        raise InputError(
            f"std[{names[column]!r}] is {std[row, column]}{where.format(row)}, but must be greater than zero "
            f"(between {SMALLEST_STD:g} and {LARGEST_STD:g}), or NaN for the usual noise"
        )
    return np.ascontiguousarray(np.where(wrong, np.nan, std))


def _by_name(what: str, values: Any, names: Sequence[str], axes: int) -> list[tuple[str, Any]]:
    """`axes` is 1 for columns."""

    def entries(key: str, value: Any, shape: tuple[int, ...]) -> list[Any]:
        if not shape or value is None:
            return [value] * math.prod(shape)
        array = numbers(key, value)
        if array.shape[axes:] == shape or (what == "std" and array.shape == shape):
            flat = array.reshape(*array.shape[: -len(shape)], math.prod(shape))
            return [entry if entry.ndim else float(entry) for entry in np.moveaxis(flat, -1, 0)]
        if array.ndim <= axes and (what == "std" or math.prod(shape) == 1 or np.isnan(array).all()):
            return [value] * math.prod(shape)
        raise InputError(
            f"{key} has shape {array.shape}, but must be {'samples x ' * axes}{' x '.join(map(str, shape))}"
        )

    keys = list(values.keys())
    if (known := vectors.groups(tuple(names))) and any(key in known for key in keys):
        values = vectors.expanded(what, {key: values[key] for key in keys}, names, entries)
        keys = list(values)
    validation.known(what, keys, names, _KINDS[what])
    for name in names:
        if what == "u" and name not in keys:
            raise InputError(f"u omits {name!r}, but needs a value for each of {list(names)}")
    return [(name, values[name] if name in keys else None) for name in names]


def numbers(what: str, values: Any, dimensions: int | None = None) -> np.ndarray:
    """Masked entries and None become NaN. Text, dates and complex numbers are refused, not converted."""
    try:
        array = _floats(values)
    except (TypeError, ValueError):
        try:
            _floats(values)
        except (TypeError, ValueError):
            raise InputError(f"{what} is {str(values)[:80]!r}, but must hold only real numbers") from None
        raise  # the values are sound, so a signal handler raised it
    if dimensions is not None and array.ndim != dimensions:
        if array.size != (array.shape[0] if dimensions and array.ndim else 1) or array.ndim < dimensions:
            raise InputError(f"{what} has shape {array.shape}, but must be one {'column' if dimensions else 'number'}")
        array = array.reshape([-1] * dimensions)
    return array


def _floats(values: Any) -> np.ndarray:
    raw = np.asanyarray(values)
    if raw.dtype.kind not in "fiubO" or (raw.dtype == object and any(isinstance(v, str) for v in raw.flat)):
        raise TypeError
    return np.asarray(np.ma.filled(raw.astype(float), np.nan))

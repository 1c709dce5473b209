"""Checks the readings, inputs and times that users pass in, and puts them in declared order."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..support import limits, validation
from ..support.errors import InputError

INFINITE_READING = 1e30  # instruments write 9.9e37 for an overload, and squares of such numbers overflow
_KINDS = {"y": "an output", "u": "an input"}


def one_sample(what: str, values: Any, names: Sequence[str]) -> list[float]:
    """`what` is "y" or "u". A reading that is None or left out of a mapping is missing."""
    if type(values) is np.ndarray and values.ndim == 1:
        values = values.tolist()
    if type(values) in (list, tuple) and len(values) == len(names) and all(type(v) is float for v in values):
        numbers = values
    elif values is None and not names:
        return []
    elif hasattr(values, "keys"):
        numbers = [_numbers(f"{what}[{name!r}]", value, 0).item() for name, value in _by_name(what, values, names)]
    else:
        if values is None:
            raise InputError(f"{what} is None, but needs a value for each of {list(names)}")
        array = _numbers(what, values)
        if array.size != len(names) or (array.size and array.size != max(array.shape, default=1)):
            raise InputError(f"{what} has {array.size} values, but needs one for each of {list(names)}")
        numbers = array.ravel().tolist()
    if what == "u" and not all(map(math.isfinite, numbers)):
        name, value = next(item for item in zip(names, numbers, strict=True) if not math.isfinite(item[1]))
        raise InputError(f"u[{name!r}] is {value}, but an input must be a finite number")
    return numbers


def columns(what: str, values: Any, names: Sequence[str], count: int | None = None) -> np.ndarray:
    """Samples x names, from an array or a mapping of columns."""
    if values is None:
        if names:
            raise InputError(f"{what} is None, but needs a column for each of {list(names)}")
        return np.empty((count or 0, 0))
    if hasattr(values, "keys") and getattr(values, "ndim", 2) == 2:
        given = {n: _numbers(f"{what}[{n!r}]", v, 1) for n, v in _by_name(what, values, names) if v is not None}
        lengths = {name: len(column) for name, column in given.items()}
        if len(set(lengths.values())) > 1 or (names and not given):
            raise InputError(f"{what} has columns of lengths {lengths}, but needs columns of one length")
        table = np.full((max(lengths.values(), default=count or 0), len(names)), np.nan)
        for name, column in given.items():
            table[:, names.index(name)] = column
    else:
        table = _numbers(what, values)
        if table.ndim == 1 and (len(names) == 1 or not table.size):
            table = table.reshape(len(table) if names else count or 0, len(names))
        if table.ndim != 2 or table.shape[1] != len(names):
            raise InputError(f"{what} has shape {table.shape}, but must be samples x {len(names)}, for {list(names)}")
    if count is not None and len(table) != count:
        raise InputError(f"{what} has {len(table)} samples, but y has {count}")
    if what == "u" and not np.isfinite(table).all():
        row, column = np.argwhere(~np.isfinite(table))[0]
        raise InputError(f"u[{names[column]!r}] is {table[row, column]} at sample {row}, but an input must be finite")
    return table


def check_time(t: float, before: float | None, dt: float, what: str = "t") -> None:
    if not math.isfinite(t):
        raise InputError(f"{what} is {t}, but must be a finite number")
    if before is None:
        return
    if t <= before:
        raise InputError(f"{what} is {t!r}, but must be later than the sample before, at {before!r}")
    if t - before > limits.GAP_STEPS * dt:
        raise InputError(
            f"{what} is {t!r}, {(t - before) / dt:.3g} times dt after the sample before, above the limit of "
            f"{limits.GAP_STEPS}. Check the unit of time, or start a new Estimator"
        )


def times(values: Any, count: int, before: float | None, dt: float) -> np.ndarray:
    t = _numbers("t", values, 1)
    if len(t) != count:
        raise InputError(f"t has {len(t)} samples, but y has {count}")
    with np.errstate(invalid="ignore"):
        steps = np.diff(t)
    wrong = np.flatnonzero(~((steps > 0) & (steps <= limits.GAP_STEPS * dt))) + 1
    for index in [0, *wrong[:1]] if count else []:
        check_time(float(t[index]), float(t[index - 1]) if index else before, dt, f"t at sample {index}")
    return t


def _by_name(what: str, values: Any, names: Sequence[str]) -> list[tuple[str, Any]]:
    keys = list(values.keys())
    validation.known(what, keys, names, _KINDS[what])
    for name in names:
        if what == "u" and name not in keys:
            raise InputError(f"u omits {name!r}, but needs a value for each of {list(names)}")
    return [(name, values[name] if name in keys else None) for name in names]


def _numbers(what: str, values: Any, dimensions: int | None = None) -> np.ndarray:
    """Masked entries and None become NaN. Text, dates and complex numbers are refused, not converted."""
    try:
        raw = np.asanyarray(values)
        if raw.dtype.kind not in "fiubO" or (raw.dtype == object and any(isinstance(v, str) for v in raw.flat)):
            raise TypeError
        array = np.asarray(np.ma.filled(raw.astype(float), np.nan))
    except (TypeError, ValueError):
        raise InputError(f"{what} is {str(values)[:80]!r}, but must hold only real numbers") from None
    if dimensions is not None and array.ndim != dimensions:
        if array.size != (array.shape[0] if dimensions and array.ndim else 1) or array.ndim < dimensions:
            raise InputError(f"{what} has shape {array.shape}, but must be one {'column' if dimensions else 'number'}")
        array = array.reshape([-1] * dimensions)
    return array

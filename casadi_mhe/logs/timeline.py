"""Gives each row its time, in the unit of dt, and puts the rows in order."""

from __future__ import annotations

import dataclasses
import re

import numpy as np

from ..support import limits
from ..support.errors import InputError
from . import clock, numbers
from .header import SAMPLE_CLOCK, Header, split_unit
from .options import SECONDS, Options, option
from .selection import DATE, TIME, Body
from .table import Column

_SPELLINGS = {
    "ns": "nanosec.*",
    "us": "[µμ]s|usec|microsec.*",
    "ms": "msec|milli.*",
    "s": "sec.*|sek.*",
    "min": "min.*",
    "h": "hr|hour.*",
    "d": "day.*",
}


def stamps(
    header: Header, body: Body, options: Options, dt: float, mark: str | None
) -> tuple[np.ndarray, str | None] | None:
    """The time column's numbers and their stated unit, or None if the file has no times."""
    column = body.columns.get(TIME)
    if column is None:
        return None if options.time == "none" else _from_sample_numbers(header, body, mark)
    if all(cell == "" for cell in column.cells):  # LabVIEW leaves X empty, and gives its step above
        steps = [(number, cells[1]) for number, cells in header.head if cells[0] == "Delta_X" and len(cells) > 1]
        if not steps:
            return None
        step = numbers.parse(Column(column.source, "Delta_X", [steps[0][1]], [steps[0][0]]), options, mark)
        return step * np.arange(len(column.cells)), "s"
    for index, cell in enumerate(column.cells):
        if not (isinstance(cell, str) and cell[:1].isdigit()) and numbers.is_missing(cell):
            raise column.error(
                index,
                "the time is missing. Fill it in, remove the row, "
                f"or space the rows by dt with {option('time', 'none')}",
            )
    if not clock.is_time(column.cells[0]):
        position = header.names.index(column.name)
        unit = split_unit(column.name)[1] or str(body.units[position] if position < len(body.units) else "")
        return numbers.parse(column, dataclasses.replace(options, missing=()), mark), _unit_named(unit)
    dates = body.columns.get(DATE)
    if dates and clock.is_clock(column.cells[0]) and clock.is_time(dates.cells[0]):
        joined = [
            f"{str(date).removesuffix('T00:00:00')} {time}"
            for date, time in zip(dates.cells, column.cells, strict=True)
        ]
        column = dataclasses.replace(column, cells=joined)
    return clock.seconds(column, options.date_order, dt), "s"


def _from_sample_numbers(header: Header, body: Body, mark: str | None) -> tuple[np.ndarray, str] | None:
    first = next(iter(body.columns.values()))
    if set(SAMPLE_CLOCK) <= set(header.names[: len(body.units)]):
        start, step = (float(body.units[header.names.index(name)]) for name in SAMPLE_CLOCK)
        return start + step * np.arange(len(first.cells)), "s"
    taken, data = {column.name for column in body.columns.values()}, set(first.rows[:50])
    for position, name in enumerate(header.names):
        cells = [row[position] for number, row in header.head if number in data and position < len(row)]
        if name not in taken and len(cells) > 2 and _may_be_time(cells, mark, position):
            raise InputError(
                f"{first.source}: no column has a usual name for time, but column {position + 1} ({name!r}) looks like "
                f"one. Pass {option('time', name or str(position + 1))}, or --time none to space the rows by dt"
            )
    return None


def _may_be_time(cells: list[object], mark: str | None, position: int) -> bool:
    if all(map(clock.is_time, cells)):
        return True
    try:
        steps = np.diff(numbers.parse(Column("", "", cells, [0] * len(cells)), Options(), mark))
    except InputError:
        return False
    return position == 0 and bool((steps > 0).all() and (steps != 1).any())


def _unit_named(text: str) -> str | None:
    text = text.strip("()[] ").lower()
    return next((unit for unit, pattern in _SPELLINGS.items() if re.fullmatch(f"{unit}|{pattern}", text)), None)


def scaled(
    column: Column, t: np.ndarray, stated: str | None, options: Options, dt: float, leeway: float, notes: list[str]
) -> np.ndarray:
    """Convert to seconds where the user or the file says so. A step far from dt needs the user's word."""
    if not np.isfinite(t).all():
        raise column.error(int(np.isfinite(t).argmin()), "the time is not finite")
    if options.time_unit:
        return t if clock.is_time(column.cells[0]) else _in_seconds(t, options.time_unit)
    steps = np.diff(np.unique(t))
    step = float(np.median(steps)) if len(steps) else dt
    fitting = [unit for unit, size in SECONDS.items() if 1 / leeway < step * size / dt < leeway]
    if stated in fitting and stated:
        return _in_seconds(t, stated)
    if "s" in fitting:
        if stated:
            notes.append(f"{column.where(0)}: the times are in {stated}, and dt was taken to be in {stated} too")
        return t
    advice = f"If the unit is {fitting[0]}, pass {option('time_unit', fitting[0])}. " if fitting and not stated else ""
    raise column.error(
        min(1, len(t) - 1),
        f"the time step is {step:g}{' ' + stated if stated else ''}, far from dt = {dt:g}. {advice}To change dt, pass "
        f"--set dt={step * SECONDS[stated or 's']:g}; to keep both, pass {option('time_unit', stated or 's')}",
    )


def _in_seconds(t: np.ndarray, unit: str) -> np.ndarray:
    return t * SECONDS[unit] if SECONDS[unit] >= 1 else t / round(1 / SECONDS[unit])  # 30 / 1000 is exactly 0.03


def ordered(column: Column, t: np.ndarray, options: Options, dt: float, notes: list[str]) -> np.ndarray:
    """The rows to keep, in order."""
    order = np.argsort(t, kind="stable") if options.time_order == "sort" else np.arange(len(t))
    later = np.append(True, t[order][1:] > np.maximum.accumulate(t[order])[:-1])
    if not later.all():
        index = int(later.argmin())
        if options.time_order is None:
            cause = "repeats the row before" if t[index] == t[index - 1] else "is earlier than the row before"
            raise column.error(
                index,
                f"the time {column.cells[index]!r} {cause}. Pass {option('time_order', 'drop')} to leave such rows "
                "out, --time-order sort to sort first, or --time none to space the rows by dt",
            )
        notes.append(f"{column.where(order[index])}: {(~later).sum()} rows that do not advance the time were left out")
    order = order[later]
    if (gaps := np.flatnonzero(np.diff(t[order]) > limits.GAP_STEPS * dt)).size:
        raise column.error(
            order[gaps[0] + 1],
            f"the time jumps by more than the limit of {limits.GAP_STEPS} times dt. Split the log there",
        )
    return order

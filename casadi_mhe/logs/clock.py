"""Turns clock times and date-times into seconds since the first."""

from __future__ import annotations

import datetime
import re
import warnings
from typing import Any

import numpy as np

from .options import option
from .table import Column

_DAY = 86400.0
_CLOCK = re.compile(r"(\d+)(?::(\d\d)(?::(\d\d))?|\.(\d\d)\.(\d\d))(?:[.,](\d+))?\s*(?:([ap])\.?m\.?)?", re.IGNORECASE)
_DATE = re.compile(
    r"\d{1,4}([-/.])\d{1,2}\1\d{2,4}|\d{4}([-/.])\d\d?\2\d|\d{8}T\d|"
    r"\d[- ]?[A-Za-z]{3,}\.?[- ,]*\d\d|[A-Za-z]{3,}\.? \d\d?,? \d"
)
_DAY_OR_MONTH = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(?:\d{4}|\d\d)(?!\d)")


def is_time(cell: Any) -> bool:
    return isinstance(cell, str) and bool(_CLOCK.fullmatch(cell) or _DATE.search(cell))


def is_clock(cell: Any) -> bool:
    return isinstance(cell, str) and bool(_CLOCK.fullmatch(cell))


def seconds(column: Column, date_order: str | None, dt: float) -> np.ndarray:
    return _clock_seconds(column, dt) if is_clock(column.cells[0]) else _date_seconds(column, date_order)


def _clock_seconds(column: Column, dt: float) -> np.ndarray:
    """12:30 is hours and minutes or minutes and seconds, whichever gives a step nearer dt."""
    total, short = np.empty(len(column.cells)), np.zeros(len(column.cells), bool)
    for index, cell in enumerate(column.cells):
        match = _CLOCK.fullmatch(str(cell))
        if not match or max(int(part or 0) for part in match.group(2, 3, 4, 5)) > 60:
            raise column.error(index, f"{cell!r} is not a clock time like the first, {column.cells[0]!r}")
        first, second, third, fraction = int(match[1]), int(match[2] or match[4]), match[3] or match[5], match[6]
        if match[7]:
            first = first % 12 + 12 * (match[7].lower() == "p")
        short[index] = third is None and not match[7]
        whole = 60 * first + second if short[index] and fraction else 3600 * first + 60 * second + int(third or 0)
        total[index] = whole + float(f"0.{fraction or 0}")
        short[index] &= not fraction
    period = _DAY
    if short.all() and len(total) > 1 and np.median(np.diff(total)) > 8 * dt:
        total, period = total / 60, 3600.0
    total[1:] += period * np.cumsum((np.diff(total) < -period / 2) & (total[:-1] < period))  # past midnight
    return np.round(total - total[0], 9)


def _date_seconds(column: Column, order: str | None) -> np.ndarray:
    fields = [match for cell in column.cells if (match := _DAY_OR_MONTH.match(str(cell)))]
    if order is None and any(int(match[1]) > 12 for match in fields):
        order = "day-first"
    elif order is None and (not fields or any(int(match[3]) > 12 for match in fields)):
        order = "month-first"
    if order:
        return _elapsed(column, order == "day-first")
    day_first, month_first = _elapsed(column, True), _elapsed(column, False)
    if (differs := np.flatnonzero(day_first != month_first)).size:
        raise column.error(
            differs[0],
            f"{column.cells[differs[0]]!r} may have the day or the month first. "
            f"Pass {option('date_order', 'day-first')} or --date-order month-first",
        )
    return day_first


def _elapsed(column: Column, day_first: bool) -> np.ndarray:
    moments: list[datetime.datetime] = []
    for index, cell in enumerate(column.cells):
        try:
            moments.append(_moment(str(cell), day_first))
        except (ValueError, OverflowError, Warning) as error:
            raise column.error(index, f"{cell!r} is not a date-time like the first: {error}") from None
        if (moments[-1].tzinfo is None) != (moments[0].tzinfo is None):
            raise column.error(index, f"only one of {cell!r} and the first time, {column.cells[0]!r}, has a time zone")
    return np.array([(moment - moments[0]).total_seconds() for moment in moments])


def _moment(text: str, day_first: bool) -> datetime.datetime:
    from dateutil import parser

    if not _DATE.search(text):
        raise ValueError("it has no date")
    if re.match(r"\d{4}-\d\d-\d\d([T ]\d\d:|$)", text):
        return parser.isoparse(text) if text[-1].isdigit() and " " not in text[11:] else parser.parse(text)
    text = re.sub(r"(?<= )(\d\d?)\.(\d\d)\.(\d\d)\b", r"\1:\2:\3", text)
    fields = _DAY_OR_MONTH.match(text)
    if fields and int(fields[3 if day_first else 1]) > 12:  # dateutil would swap them without a word
        raise ValueError(f"it cannot have the {'day' if day_first else 'month'} first")
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # an unknown time zone
        moment = parser.parse(text, dayfirst=day_first and bool(fields), default=datetime.datetime(2000, 1, 1))
    return moment.astimezone(datetime.timezone.utc) if moment.tzinfo else moment

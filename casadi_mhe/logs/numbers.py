"""Turns cells into numbers: decimal marks, digit groups, and the spellings of missing."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from .options import Options, option
from .table import Column

_MISSING = re.compile(
    r"|[-–—?.]+|[-+]?(nan(\(\w*\))?|1\.#(qnan|ind)0*)|n[./]?a\.?|<na>|nat|null|none|nil|missing|\\n|"
    r"#(n/a|nv|div/0!|value!|num!|null!|ref!)",
    re.IGNORECASE,
)
_NUMBER = re.compile(r"[-+]?(\d[\d.,]*(?<!,)|[.,]\d+)([eEdD][-+]?\d+)?|[-+]?inf(inity)?", re.IGNORECASE)
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_GROUP_SPACE = re.compile(r"(?<=\d)[ '’\u00a0\u202f\u2009](?=\d{3}(?!\d))")
_WORDS = {"true": "1", "false": "0", "on": "1", "off": "0", "∞": "inf", "-∞": "-inf"}
_SENTINELS = (-200.0, -999.0, -999.9, -999.25, -9999.0, -99999.0, -32768.0, 9999.0, 99999.0, 65535.0)


def is_missing(cell: Any) -> bool:
    return math.isnan(cell) if isinstance(cell, float) else bool(_MISSING.fullmatch(cell))


def is_number(cell: Any) -> bool:
    return isinstance(cell, float) or bool(_NUMBER.fullmatch(_tidy(cell)))


def _tidy(cell: str) -> str:
    return _WORDS.get(cell.lower()) or _GROUP_SPACE.sub("", cell.replace("−", "-").removeprefix("'"))


def decimal_mark(cells: Iterable[Any]) -> str | None:
    """The mark that some cell proves to be the decimal one: 0,5 and 1.234,5 do; 1,234 does not."""
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell) and _NUMBER.fullmatch(text := _tidy(cell)):
            last, other = ".," if text.rfind(".") > text.rfind(",") else ",."
            if not _GROUPED[last].fullmatch(text):
                if text.count(last) == 1:
                    return last
            elif text.count(last) > 1:
                return other
    return None


def parse(column: Column, options: Options, file_mark: str | None, delimiter: str | None = None) -> np.ndarray:
    """`file_mark` is the decimal mark of the file's other cells, for a column that does not show its own."""
    given = {"point": ".", "comma": ",", None: None}[options.decimal]
    mark = given or decimal_mark(column.cells) or file_mark or _unproven_mark(column, delimiter)
    spellings = {str(item).casefold() for item in options.missing}
    values = np.empty(len(column.cells))
    for index, cell in enumerate(column.cells):
        try:
            values[index] = cell if isinstance(cell, float) else _number(cell, mark)
        except ValueError:
            if not (is_missing(cell) or cell.casefold() in spellings):
                if is_number(cell):
                    raise column.error(index, f"{cell!r} does not have the column's decimal mark, {mark!r}") from None
                advice = f"If it means no reading, pass --missing {cell!r} (missing=[{cell!r}] in Python)"
                raise column.error(index, f"{cell!r} is not a number. {advice}") from None
            values[index] = math.nan
    markers = [
        float(spelling.replace(",", "."))
        for spelling in spellings
        if re.fullmatch(r"[-+]?\d+([.,]\d+)?(e[-+]?\d+)?", spelling)
    ]
    values[np.isin(values, markers)] = math.nan
    return values


def _number(cell: str, mark: str) -> float:
    if mark == "." and "_" not in cell:
        try:
            return float(cell)
        except ValueError:
            pass
    text, group = _tidy(cell), "," if mark == "." else "."
    whole, _, fraction = text.partition(mark)
    if not _NUMBER.fullmatch(text) or (group in whole and not _GROUPED[group].fullmatch(whole)) or group in fraction:
        raise ValueError(cell)
    return float(text.replace(group, "").replace(",", ".").lower().replace("d", "e"))


def _unproven_mark(column: Column, delimiter: str | None) -> str:
    """1,234 could be either. So could 1.234, where semicolons and bare small numbers hint at digit groups."""
    texts = [(index, cell) for index, cell in enumerate(column.cells) if isinstance(cell, str) and is_number(cell)]
    suspects = ",." if delimiter == ";" and any(re.fullmatch(r"-?\d{2,3}", cell) for _, cell in texts) else ","
    for index, cell in texts:
        if any(mark in cell for mark in suspects):
            raise column.error(
                index,
                f"{cell!r} may have a decimal mark or a thousands separator. "
                f"Pass {option('decimal', 'comma')} or --decimal point",
            )
    return "."


def sentinel_note(column: Column, values: np.ndarray) -> list[str]:
    """Loggers mark a missing reading with an impossible number, which is suspect if it lies far from the rest."""
    for sentinel in _SENTINELS:
        hits, others = values == sentinel, values[np.isfinite(values) & (values != sentinel)]
        if hits.any() and len(others) and np.abs(others - sentinel).min() > np.ptp(others) / 4:
            return [
                f"{column.where(int(hits.argmax()))}: {sentinel:g} was taken as a reading {hits.sum()} times. "
                f"If it means no reading, pass --missing={sentinel:g}"
            ]
    return []

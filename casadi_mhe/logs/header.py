"""Finds a table's header among its preamble, and the column that a name means."""

from __future__ import annotations

import itertools
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..support.errors import InputError
from . import clock, numbers
from .options import option
from .table import Row, Table

TIME_NAMES = (
    *("t", "time", "timestamp", "datetime", "date/time", "elapsed", "elapsed time", "seconds", "tout"),
    *("zeit", "temps", "tiempo", "tempo", "x-axis", "X_Value", "date"),
)
SAMPLE_CLOCK = ("Start", "Increment")  # Rigol scopes give these in the units row, in place of times
COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]?$)|%|//|;\s|!|\*\*\*)+\s*")
_UNIT = re.compile(r"\s*(?:\(([^()]*)\)|\[([^\[\]]*)\]|\s/\s*(\S+)|\sin\s(\S+)|[_/](ns|us|ms|s|sec|min|h))\s*$")
_HEAD_ROWS = 1000


@dataclass(frozen=True)
class Header:
    """`row` is -1, and the names are the columns' numbers, where the table has no header."""

    table: Table
    row: int
    names: list[str]
    head: list[Row]


def split_unit(name: str) -> tuple[str, str]:
    match = _UNIT.search(name)
    if not match or not match.start():
        return name, ""
    return name[: match.start()], next(group for group in match.groups() if group is not None).strip()


def _fold(name: str) -> str:
    return re.sub(r"[\s_'\"]+", "", unicodedata.normalize("NFKC", name)).casefold()


def candidates(wanted: str, names: Sequence[str]) -> tuple[int, list[int]]:
    """The columns that match most closely, and how loosely: 0 is exact, and 1 differs only by a unit."""
    bare = [{split_unit(name)[0], name.rpartition(".")[2] if name[:1].isalpha() else name} for name in names]
    levels = (
        [name == wanted for name in names],
        [wanted in forms for forms in bare],
        [_fold(name) == _fold(wanted) for name in names],
        [_fold(wanted) in map(_fold, forms) for forms in bare],
    )
    for looseness, matches in enumerate(levels):
        if any(matches):
            return looseness, [index for index, matched in enumerate(matches) if matched]
    return len(levels), []


def is_value(cell: Any) -> bool:
    return numbers.is_number(cell) or clock.is_time(cell)


def is_comment(cells: Sequence[Any]) -> bool:
    return bool(cells) and isinstance(cells[0], str) and bool(COMMENT.match(cells[0]))


def find_header(source: str, tables: Sequence[Table], wanted: Sequence[str]) -> Header:
    """The delimiter or sheet, and its row, that name the most wanted columns and have numbers below."""
    scored, failures = [], []
    for table in tables:
        try:
            scored.append(_best_header(table, wanted))
        except InputError as error:
            failures.append(error)
    score, header = max(scored, key=lambda item: item[0], default=((0, 0, 0), None))
    if failures and not (score[0] and score[1]):
        raise failures[0]
    if header is None or not score[0]:
        raise InputError(f"{source} has no rows of numbers")
    rivals = [other.table.sheet for other_score, other in scored if other_score[:2] == score[:2]]
    if header.table.sheet and len(rivals) > 1 and score[1]:
        raise InputError(
            f"{source} has the columns on each of the sheets {rivals}. Pass {option('sheet', header.table.sheet)}"
        )
    return header


def _best_header(table: Table, wanted: Sequence[str]) -> tuple[tuple[int, int, int], Header]:
    head = [
        (number, cells) for number, cells in itertools.islice(table.rows(), _HEAD_ROWS) if any(c != "" for c in cells)
    ]
    counts = [0 if is_comment(cells) else sum(map(is_value, cells[:200])) for _, cells in head]
    widths = [sum(cell != "" for cell in cells[:200]) for _, cells in head]
    usual = sorted(counts[-21:])[len(counts[-21:]) * 2 // 3] if head else 0
    usual = usual or max(counts, default=0)
    # Data rows have about the usual count of values, and a run of them ends the preamble.
    is_data = [count > 0 and (count >= usual or count == width) for count, width in zip(counts, widths, strict=True)]

    best, best_key = Header(table, -1, [], head), (0, 0, 0, 0)
    for index, (number, cells) in enumerate(head[:-1]):
        if all(is_value(cell) or numbers.is_missing(cell) for cell in cells[:200]):
            continue
        names = _names(cells, table.delimiter)
        # A scope names its channels 1 and 2, but such a cell in a row of data is no name.
        numeric = is_data[index] or is_value(cells[0])
        matches = sum(bool(candidates(name, names)[1]) for name in wanted if not (numeric and is_value(name)))
        timed = any(candidates(name, names)[1] for name in TIME_NAMES)
        leads = any(is_data[index + 1 : index + 5])
        key = (leads, matches, sum(map(bool, names)) >= usual, timed + (not is_comment(cells)) / 2)
        if key > best_key and (matches or (leads and not any(is_data[max(index - 3, 0) : index]) and key[2]) or timed):
            best, best_key = Header(table, number, names, head), key  # type: ignore[assignment]
        if index > 200 and best_key[1]:
            break
    if best.row < 0:
        width = max((len(cells) for (_, cells), data in zip(head, is_data, strict=True) if data), default=0)
        best = Header(table, -1, [str(number + 1) for number in range(width)], head)
    return (usual > 0, best_key[1], 2 * sum(counts[-21:]) - sum(widths[-21:])), best


def _names(cells: Sequence[Any], delimiter: str | None) -> list[str]:
    names = [f"{cell:g}" if isinstance(cell, float) else " ".join(cell.split()) for cell in cells]
    if is_comment(names):  # as NumPy's savetxt writes it
        names[0] = COMMENT.sub("", names[0], count=1) or (names[0] if delimiter != " " else "")
        return names[1:] if not names[0] else names
    return names

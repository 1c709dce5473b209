"""Decides which column is which, and collects their cells from the rows of data."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ..support.errors import InputError
from ..support.validation import suggestion
from . import clock, numbers
from .header import SAMPLE_CLOCK, TIME_NAMES, Header, candidates, is_comment, is_value
from .options import Options, option
from .table import Column, Row

TIME, DATE = "\0time", "\0date"  # keys that no name of a model can equal
STD = "\0std "  # before an output's name, the key of its noise


def assign(
    source: str, header: Header, labels: Mapping[str, Sequence[str]], required: Collection[str], options: Options
) -> dict[str, int]:
    """Each name's column. `labels` has what each may be called, best first. Closer matches choose first."""
    names, chosen = header.names, {}
    explicit = {**options.columns, **({TIME: options.time} if options.time not in (None, "none") else {})}
    explicit |= {STD + name: label for name, label in options.std.items()}
    for name, label in explicit.items():
        found = candidates(str(label), names)[1] or [n for n in range(len(names)) if label == str(n + 1)]
        chosen[name] = _only(source, header, name, str(label), found)
    free = {name: choices for name, choices in labels.items() if name not in explicit}
    if options.time is None and header.row >= 0:
        free[TIME] = TIME_NAMES
    for looseness in range(4 * (header.row >= 0)):
        for name, choices in free.items():
            open_names = ["" if index in chosen.values() else column for index, column in enumerate(names)]
            for label in choices if name not in chosen else ():
                level, found = candidates(label, open_names)
                # T is more often a temperature, and a date more often half of the time.
                last_resort = name == TIME and (label == "date" or (label == "t" and level > 1))
                if last_resort and label == "t" and any(candidates(n, open_names)[1] for n in TIME_NAMES[1:]):
                    continue
                if found and (looseness == 3 if last_resort else level <= looseness):
                    chosen[name] = _only(source, header, name, label, found)
                    break
    for name in required:
        if name not in chosen:
            _only(source, header, name, labels[name][0], [])
    dates = [
        index for label in ("date", "datum") for index in candidates(label, names)[1] if index not in chosen.values()
    ]
    return {**chosen, DATE: dates[0]} if TIME in chosen and dates else chosen


def _only(source: str, header: Header, name: str, label: str, found: list[int]) -> int:
    flag = "--time COLUMN" if name == TIME else f"--column {name}=COLUMN".replace(f"column {STD}", "std ")
    if len(found) == 1:
        return found[0]
    if header.row < 0:
        raise InputError(
            f"{source} has no header, so give the column of {label!r} by its number, "
            f"1 to {len(header.names)}, with {flag}"
        )
    where = f"{source}, row {header.row}" if header.row else source
    if found:
        listing = ", ".join(f"{index + 1} ({header.names[index]!r})" for index in found)
        raise InputError(f"{where}: {label!r} could be any of the columns {listing}. Give its number with {flag}")
    raise InputError(
        f"{where}: no column is named {label!r}. {suggestion(label, filter(None, header.names))} Name it with {flag}"
    )


@dataclass
class Body:
    columns: dict[str, Column]
    units: list[Any] = field(default_factory=list)  # the row below the header, if it holds no data
    blanks: list[int] = field(default_factory=list)  # where rows that may be samples were blank, as indices
    notes: list[str] = field(default_factory=list)


def collect(source: str, header: Header, chosen: Mapping[str, int], required: Collection[str]) -> Body:
    rows: list[int] = []
    body = Body({name: Column(source, header.names[index], [], rows) for name, index in chosen.items()})
    targets = [(index, body.columns[name].cells) for name, index in chosen.items()]
    used = [index for name, index in chosen.items() if name in required or name == TIME]
    width = max(index for index, name in enumerate(header.names) if name or index in chosen.values()) + 1
    footer: list[Row] = []
    lengths = [width, width]
    for number, cells in header.table.rows():
        if number <= header.row or (header.table.lengths and number > header.table.lengths[used[0]]):
            continue
        if not any(cell != "" for cell in cells):
            if rows and (len(cells) > 1 or width == 1):
                body.blanks.append(len(rows))
            continue
        has_clock = not rows and not body.units and set(SAMPLE_CLOCK) <= set(header.names) and not is_value(cells[0])
        holds_values = not rows and any(is_value(cells[index]) for index in used if index < len(cells))
        is_unitless = not rows and TIME in chosen and all(map(numbers.is_missing, cells))  # units written as dashes
        if has_clock or is_unitless or _is_words(cells, used, chosen.get(TIME)):
            if is_comment(cells) or cells[:width] == header.names[:width] or cells == body.units:
                continue
            if rows:
                footer.append((number, cells))
            elif holds_values and not has_clock:
                body.notes.append(f"{source}, row {number}: {_shown(cells)} has no time, and was left out")
            elif not body.units:
                body.units = cells
            continue
        if footer:
            raise InputError(
                f"{source}, row {footer[0][0]}: {_shown(footer[0][1])} is neither data nor a comment. "
                "Remove it, or start it with #"
            )
        if len(cells) != width:
            cells = _fit_width(source, header, number, cells, width)
        lengths = [lengths[1], len(cells)]
        rows.append(number)
        for index, column in targets:
            column.append(cells[index] if index < len(cells) else "")
    if footer:
        body.notes.append(
            f"{source}, row {footer[0][0]}: {_shown(footer[0][1])} and what follows is not data, and was left out"
        )
    elif header.table.cut_off and len(rows) > 1 and lengths[1] < lengths[0]:
        body.notes.append(f"{source}, row {rows.pop()}: the last line is cut off, and was left out")
        for _, column in targets:
            column.pop()
    if not rows:
        raise InputError(f"{source} has no rows of data below its header")
    return body


def _is_words(cells: list[Any], used: list[int], time: int | None) -> bool:
    """Units, titles and totals are; a reading that is merely mistyped is not, so it gets reported."""
    first = cells[0] if time is None or time >= len(cells) else cells[time]
    if isinstance(first, str) and first[:1].isdigit() and len(cells) > max(used) and (time is not None or used == [0]):
        return is_comment(cells)
    if is_comment(cells):
        return True
    values = [cells[index] for index in used if index < len(cells)]
    if time is not None and isinstance(first, str) and not numbers.is_missing(first) and not is_value(first):
        return not re.match(r"[-+.,]?\d", first)
    if any(map(is_value, values)) or (time is None and any(map(is_value, cells))):
        return False
    return any(not numbers.is_missing(cell) and not re.match(r"[-+.,]?\d", cell) for cell in values or cells)


def _fit_width(source: str, header: Header, number: int, cells: list[Any], width: int) -> list[Any]:
    spaced = header.table.delimiter == " "
    if spaced:
        cells = cells[
            : next(
                (index for index, cell in enumerate(cells) if cell.startswith("#") and not numbers.is_missing(cell)),
                None,
            )
        ]
        if len(cells) == width - 1 and " " in cells[0] and clock.is_time(cells[0]):  # date and time have a name each
            cells = [*cells[0].split(" ", 1), *cells[1:]]
    extra = [cell for cell in cells[width:] if is_value(cell)] if header.table.delimiter else []
    if extra or (spaced and len(cells) < width):
        cause = (
            "Write nan for a missing reading"
            if spaced
            else "If numbers have decimal commas, separate the cells with semicolons"
        )
        raise InputError(
            f"{source}, row {number}: {len(cells)} cells stand under {width} names, so they cannot be matched. {cause}"
        )
    return cells


def _shown(cells: list[Any]) -> str:
    return repr(" ".join(map(str, cells)).strip()[:60])


def settle_blanks(body: Body, options: Options) -> None:
    """With no time column, a blank row is either nothing or a sample with no readings."""
    first = next(iter(body.columns.values()))
    blanks = [index for index in body.blanks if index < len(first.rows)]
    if not blanks or options.blank_rows == "skip":
        return
    if options.blank_rows is None:
        raise first.error(
            blanks[0],
            "the row before is blank, and with no time column that may be a missing sample. "
            f"Pass {option('blank_rows', 'missing')} or --blank-rows skip",
        )
    for index in reversed(blanks):
        first.rows.insert(index, first.rows[index] - 1)
        for column in body.columns.values():
            column.cells.insert(index, "")

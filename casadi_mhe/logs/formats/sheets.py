"""Excel workbooks, as rows of cells."""

from __future__ import annotations

import datetime
import functools
import io
import re
import zipfile
from typing import Any

from ...support import validation
from ..cells.numbers import FORMULA
from .grids import Grid, gathered, head_of


def unpacked_size(content: bytes) -> int:
    return sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(content)).infolist())


def sheet_grids(label: str, content: bytes, chosen: str | None) -> list[Grid]:
    import openpyxl

    book, written = (openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=v) for v in (True, False))
    book._date_formats = set()  # type: ignore[attr-defined]  # openpyxl would round times to a millisecond
    if chosen is not None:
        validation.one_of(f"the sheet of {label}", chosen, book.sheetnames)
    with zipfile.ZipFile(io.BytesIO(content)) as parts:
        has_formulas = any(re.search(rb"<(\w+:)?f[ >]", parts.read(n)) for n in parts.namelist() if "worksheets/" in n)
    grids = []
    for sheet, twin in zip(book.worksheets, written.worksheets, strict=True):
        if chosen not in (None, sheet.title):
            continue
        for each in (sheet, twin):
            each.reset_dimensions()  # some programs state too few rows
        rows = [(number, [_text(cell, book.epoch) for cell in row]) for number, row in enumerate(sheet.rows, 1)]
        for (_, cells), formulas in zip(rows, twin.rows if has_formulas else (), strict=False):
            for index, (text, cell) in enumerate(zip(cells, formulas, strict=True)):
                if not text and cell.data_type == "f":
                    cells[index] = FORMULA
        grids.append(Grid(head_of(rows), functools.partial(gathered, rows), sheet=sheet.title))
    return grids


@functools.cache
def _kind(number_format: str) -> str:
    from openpyxl.styles.numbers import is_date_format

    if not is_date_format(number_format):
        return "number"
    return "date" if re.search("[dy]", re.sub(r'"[^"]*"|\[[^\]]*\]|\\.', "", number_format), re.IGNORECASE) else "clock"


def _text(cell: Any, epoch: datetime.datetime) -> str:
    value = cell.value
    if isinstance(value, (datetime.date, datetime.time)):
        return value.isoformat()
    if not isinstance(value, (int, float)):
        return ("" if cell.data_type == "n" else "-") if value is None else str(value).strip()
    if (kind := _kind(cell.number_format)) == "number" or value < 0:
        return f"{value:d}" if isinstance(value, int) else repr(value)
    seconds = round(86400 * value, 5 if value > 100 else 7)  # about what a number of days can hold
    if kind == "date" and value >= 60:
        return (epoch + datetime.timedelta(seconds=seconds)).isoformat().removesuffix("T00:00:00")
    return f"{seconds // 3600:.0f}:{seconds // 60 % 60:02.0f}:{seconds % 60:010.7f}"

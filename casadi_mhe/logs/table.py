"""What every file format is read into: rows of cells, and then the columns that are wanted."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from ..support.errors import InputError

Row = tuple[int, list[Any]]  # its number in the file, and its cells: text, or numbers where the format has them


@dataclass(frozen=True)
class Table:
    """One way to see a file as rows: a delimiter, or a sheet."""

    rows: Callable[[], Iterator[Row]]
    sheet: str | None = None
    delimiter: str | None = None
    cut_off: bool = False  # the last line has no end
    lengths: tuple[int, ...] | None = None  # of each column, where they may differ


@dataclass(frozen=True)
class Column:
    source: str
    name: str
    cells: list[Any]
    rows: list[int]

    def where(self, index: int) -> str:
        return f"{self.source}, row {self.rows[index]}, column {self.name!r}"

    def error(self, index: int, cause: str) -> InputError:
        return InputError(f"{self.where(index)}: {cause}")

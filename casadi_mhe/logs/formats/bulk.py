"""The quick way through a long text file, if every row is like the first ones."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv

_MISSING = ["", "NA", "N/A", "#N/A", "null", "NULL", "None"]
_BLOCK = 2**22


def kind_of(cells: Sequence[str], mark: str) -> pa.DataType:
    """Of a column that begins with these."""
    if all(re.fullmatch(rf"|nan|NaN|[-+]?\d+([{mark}]\d*)?([eE][-+]?\d+)?", cell) for cell in cells):
        return pa.float64()
    moment = re.fullmatch(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d{1,9})?(Z|[-+]\d\d:\d\d)?", cells[0])
    return pa.timestamp("ns", "UTC" if moment[1] else None) if moment else pa.string()


def read(path: Path, delimiter: str, mark: str, first: int, width: int, kinds: Mapping[int, Any]) -> dict[int, Any]:
    """The cells of those columns, from row `first` on. Empty if a row has another width, or a cell another kind."""
    names = list(map(str, range(width)))
    types = {names[index]: kind for index, kind in kinds.items()}
    try:
        with pa.OSFile(str(path)) as file:
            table = csv.read_csv(
                file,
                csv.ReadOptions(column_names=names, skip_rows=first - 1, block_size=_BLOCK),
                csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
                csv.ConvertOptions(
                    column_types=types, include_columns=list(types), null_values=_MISSING, decimal_point=mark
                ),
            )
    except (pa.ArrowException, ValueError):
        return {}
    return {
        index: column.combine_chunks() if kinds[index] == pa.string() else np.asarray(column.to_numpy())
        for index, column in zip(kinds, table.columns, strict=True)
    }

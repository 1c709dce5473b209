"""The quick way through a long text file, if every row is like the first ones."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv

_MISSING = ["", "NA", "N/A", "#N/A", "null", "NULL", "None"]
_BLOCK = 2**22


def read(path: Path, delimiter: str, mark: str, first: int, width: int, is_text: Mapping[int, bool]) -> dict[int, Any]:
    """The cells of those columns, from row `first` on. Empty if a row has another width, or a number is not plain."""
    names = list(map(str, range(width)))
    types = {names[index]: pa.string() if text else pa.float64() for index, text in is_text.items()}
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
        index: column.combine_chunks() if is_text[index] else np.asarray(column.to_numpy())
        for index, column in zip(is_text, table.columns, strict=True)
    }

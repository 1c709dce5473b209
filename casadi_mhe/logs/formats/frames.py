"""Tables whose columns have types: pandas DataFrames and Parquet files."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..source import Source


def of_pandas(frame: Any) -> Source:
    """An index of times, or one with a name, is a last column."""
    source = Source("the DataFrame")
    index = frame.index
    columns = [(name, frame.iloc[:, place]) for place, name in enumerate(frame.columns)]
    for level in map(index.get_level_values, range(index.nlevels)):
        if level.name is not None or level.dtype.kind in "mMf":
            columns.append((level.name or ("time" if level.dtype.kind in "mM" else "index"), level.to_series()))
    for name, column in columns:
        label = ".".join(map(str, name)) if isinstance(name, tuple) else str(name)
        unit = "" if getattr(column.dtype, "tz", None) is None else "UTC"
        source.add(label, functools.partial(_of_series, column), unit=unit)
    return source


def _of_series(column: Any) -> Any:
    try:
        return _of_arrow(pa.array(column, from_pandas=True))
    except (pa.ArrowInvalid, pa.ArrowTypeError):  # numbers and text together
        return column.to_numpy()


@contextlib.contextmanager
def parquet(path: Path) -> Iterator[Source]:
    from pyarrow.parquet import ParquetFile

    source = Source(str(path))
    with ParquetFile(path) as file:
        for item in file.schema_arrow:
            is_timed_index = item.name.startswith("__index_level_") and pa.types.is_temporal(item.type)
            load = functools.partial(lambda name: _of_arrow(file.read([name]).column(0)), item.name)
            unit = "UTC" if getattr(item.type, "tz", None) else ""
            source.add("time" if is_timed_index else item.name, load, unit=unit)
        yield source


def _of_arrow(values: Any) -> Any:
    values = values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values
    types = pa.types
    kind = values.type.value_type if types.is_dictionary(values.type) else values.type
    if types.is_timestamp(kind) or types.is_duration(kind) or types.is_date(kind):
        return values.cast(kind).to_numpy(zero_copy_only=False)
    if types.is_floating(kind) or types.is_integer(kind) or types.is_boolean(kind) or types.is_decimal(kind):
        return np.array(pc.cast(values.cast(kind), pa.float64(), safe=False).fill_null(np.nan))
    return values.to_numpy(zero_copy_only=False) if types.is_nested(kind) else values.cast(pa.string()).fill_null("")

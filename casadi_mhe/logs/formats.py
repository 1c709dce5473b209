"""Opens text, xlsx and MATLAB files, by their content rather than their names."""

from __future__ import annotations

import codecs
import csv
import datetime
import functools
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..support import limits, validation
from ..support.errors import InputError
from .options import Options, option
from .table import Row, Table

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# A quoted cell, a name with its unit, a date with its time, or any other word.
_SPACED_CELL = re.compile(
    r'"([^"]*)"|([^\W\d]\S* ?[(\[][^)\]]*[)\]](?!\S)|(?:\d+[-/.]\d+[-/.]\d+ )?\d+:\d\S*(?: [AP]M\b)?|\S+)'
)


def open_tables(path: Path, options: Options) -> list[Table]:
    try:
        with open(path, "rb") as file:
            _check_size(path, path.stat().st_size)
            content = file.read(limits.LOG_BYTES + 1)  # a pipe has no size
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}") from error
    _check_size(path, len(content))
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted Excel file: save it as .xlsx or CSV")
    if content.startswith(b"MATLAB 7.3"):
        raise InputError(f"{path} is a MATLAB 7.3 file: save it again with save(name, '-v7')")
    is_matlab = content.startswith(b"MATLAB 5.0") or path.suffix.lower() == ".mat"
    if not is_matlab and not content.startswith(b"PK\x03\x04"):
        return _text_tables(path, _decode(path, content, options.encoding))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            return [_matlab_table(content)] if is_matlab else _sheets(path, content, options.sheet)
    except InputError:
        raise
    except Exception as error:  # the parsers raise whatever a damaged file trips over
        raise InputError(f"{path} is not a whole {'MATLAB' if is_matlab else 'xlsx'} file: {error}") from error


def _check_size(path: Path, size: int) -> None:
    if size > limits.LOG_BYTES:
        raise InputError(
            f"{path} holds {size / 2**20:.0f} MiB, above the limit of {limits.LOG_BYTES / 2**20:g} MiB: "
            "split it, or feed it to Estimator.run in parts"
        )


def _decode(path: Path, content: bytes, encoding: str | None) -> str:
    """A legacy code page changes only names, and a name that does not match is reported."""
    head = content[:400]
    marked = [name for mark, name in _MARKS.items() if content.startswith(mark)]
    wide = [
        name for name, part in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])) if part.count(0) > len(head) / 3
    ]
    failure: Exception | None = None
    for candidate in [encoding] if encoding else marked[:1] or wide[:1] or ["utf-8", "cp1252", "latin-1"]:
        try:
            text = re.sub("[\0\x1a\ufeff\u200b]", "", content.decode(candidate))
        except (UnicodeError, LookupError) as error:
            failure = error
            continue
        if len(re.findall("[\x01-\x08\x0e-\x19]", text[:2000])) > 4:
            raise InputError(f"{path} is not text, xlsx or MATLAB data. If it is compressed, unpack it")
        return text
    raise InputError(f"{path} cannot be decoded: {failure}. Name its encoding, as in {option('encoding', 'cp1252')}")


def _text_tables(path: Path, text: str) -> list[Table]:
    text = re.sub(r"\r*\n|\r", "\n", text)
    delimiters = [delimiter for delimiter in "\t;,|" if delimiter in text[:200_000]]
    cut_off = not text.endswith("\n")
    return [
        Table(functools.partial(_text_rows, path, text, d), delimiter=d, cut_off=cut_off) for d in [*delimiters, " "]
    ]


def _text_rows(path: Path, text: str, delimiter: str) -> Iterator[Row]:
    # A stray quote in a comment must not swallow the lines after it.
    lines = (line.replace('"', "") if line[0] in "#%" else line for line in io.StringIO(text))
    if delimiter == " ":
        for number, line in enumerate(lines, 1):
            yield number, [quoted or word for quoted, word in _SPACED_CELL.findall(line)]
        return
    reader, number = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
    try:
        for cells in reader:
            if reader.line_num > number and any(
                cell.count(delimiter) and re.search(r"\n\s*\d", cell) for cell in cells
            ):
                raise csv.Error("a quote opens here and takes in the rows below. Close it or remove it")
            yield number, [cell.strip() for cell in cells]
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, row {number}: {error}") from error


def _sheets(path: Path, content: bytes, chosen: str | None) -> list[Table]:
    import openpyxl

    _check_size(path, sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(content)).infolist()))
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    if chosen is not None:
        validation.one_of(f"the sheet of {path}", chosen, book.sheetnames)
    tables = []
    for sheet in book.worksheets:
        if chosen in (None, sheet.title):
            sheet.reset_dimensions()  # some programs state too few rows
            rows = [(number, list(map(_sheet_cell, row))) for number, row in enumerate(sheet.values, 1)]
            tables.append(Table(rows.__iter__, sheet=sheet.title))
    return tables


def _sheet_cell(value: Any) -> Any:
    if isinstance(value, (datetime.date, datetime.time)):
        return value.isoformat()
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return float(value) if isinstance(value, (int, float)) else "" if value is None else str(value).strip()


def _matlab_table(content: bytes) -> Table:
    from scipy.io import loadmat

    variables = loadmat(io.BytesIO(content), simplify_cells=True)
    vectors = dict(_vectors("", {name: value for name, value in variables.items() if not name.startswith("__")}))
    samples = ([*cells] for cells in itertools.zip_longest(*vectors.values(), fillvalue=""))
    rows = list(enumerate([list(vectors), *samples]))
    return Table(rows.__iter__, lengths=tuple(map(len, vectors.values())))


def _vectors(name: str, value: Any) -> Iterator[tuple[str, list[Any]]]:
    """Fields of structs are `struct.field`, and columns of matrices `matrix.1`."""
    if isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
        value = {field: [item[field] for item in value] for field in value[0]}
    if isinstance(value, dict):
        for field, item in value.items():
            yield from _vectors(f"{name}.{field}".lstrip("."), item)
        return
    try:
        array = np.asarray(value)
    except ValueError:  # a ragged cell array
        return
    if array.ndim == 1 and array.dtype.kind in "fiub":
        yield name, array.astype(float).tolist()
    elif array.ndim == 1 and array.dtype.kind in "UOc":
        yield name, [str(cell).strip() for cell in array]
    elif array.ndim == 2 and min(array.shape) <= limits.CHANNELS:
        for index, column in enumerate(array.T if len(array) >= array.shape[1] else array, 1):
            yield from _vectors(f"{name}.{index}", column)

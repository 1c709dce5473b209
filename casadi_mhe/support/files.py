"""Writes files so that a reader never sees half of one."""

from __future__ import annotations

import contextlib
import csv
import json
import math
import os
import secrets
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from .errors import InputError

PathLike = str | os.PathLike[str]


@contextlib.contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a temporary file beside `path`, and rename it into place if the block succeeds."""
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".{target.stem[:64]}-{secrets.token_hex(4)}{target.suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with open(temporary, "rb+") as written:
            os.fsync(written.fileno())
        os.replace(temporary, target)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror or error}") from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def write_text(path: PathLike, text: str) -> None:
    with atomic(path) as temporary:
        temporary.write_bytes(text.encode())


def write_json(path: PathLike, document: Any) -> None:
    """For people to read. JSON has no NaN or infinity, so those are null."""

    def strict(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: strict(item) for key, item in value.items()}
        if isinstance(value, (list, tuple)):
            return list(map(strict, value))
        return None if isinstance(value, float) and not math.isfinite(value) else value

    write_text(path, json.dumps(strict(document), indent=2, ensure_ascii=False, allow_nan=False) + "\n")


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Numbers keep full precision. A byte-order mark, where names need one, tells spreadsheets it is UTF-8."""
    encoding = "utf-8" if "".join(header).isascii() else "utf-8-sig"
    with atomic(path) as temporary, open(temporary, "w", newline="", encoding=encoding) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(as_text, header))
        writer.writerows(rows)


def as_text(cell: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running the cell as a formula."""
    return "'" + cell if cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell


def refuse_overwriting(outputs: Iterable[Path], inputs: Iterable[PathLike | None]) -> None:
    sources = [source for source in inputs if source is not None and os.path.exists(source)]
    for output in outputs:
        if output.exists() and any(output.samefile(source) for source in sources):
            raise InputError(f"{output} is an input of this run and would be overwritten: choose another --out")

"""The choices that settle what a log leaves open. Each is also a flag of the command line."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ..spec import vectors
from ..support import validation

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
CHOICES = {
    "time_unit": tuple(SECONDS),
    "date_order": ("day-first", "month-first"),
    "time_order": ("sort", "drop"),
    "missing_input": ("hold",),
    "blank_rows": ("skip", "missing"),
    "decimal": ("point", "comma"),
}


@dataclass(frozen=True, kw_only=True)
class Options:
    time: str | None = None
    columns: Mapping[str, Any] = field(default_factory=dict)
    std: Mapping[str, Any] = field(default_factory=dict)
    missing: Sequence[str | float] = ()
    encoding: str | None = None
    sheet: str | None = None
    time_unit: str | None = None
    date_order: str | None = None
    time_order: str | None = None
    missing_input: str | None = None
    blank_rows: str | None = None
    decimal: str | None = None

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if getattr(self, name) is not None:
                validation.one_of(name, getattr(self, name), choices)
        validation.assign(
            self,
            time=None if self.time is None else str(self.time),
            columns=validation.by_name("columns", self.columns, vectors.each(lambda _, column: str(column))),
            std=validation.by_name("std", self.std, vectors.each(lambda _, column: str(column))),
            missing=validation.sequence("missing", self.missing, "[-200]"),
        )


def option(name: str, value: str) -> str:
    """How to pass an option, on the command line and in Python."""
    return f"--{name.replace('_', '-')} {value} ({name}={value!r} in Python)"

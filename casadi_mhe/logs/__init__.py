"""Reads logs. A file becomes a `Source` of named columns, and those that the model needs are merged into samples."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..study.problem import Problem
    from ..study.recording import Log

__all__ = ["read_log"]


def read_log(path: Any, problem: Problem, **options: Any) -> Log:
    """Read the problem's outputs and inputs, and any columns that can score it, from a file or a pandas DataFrame.

    docs/logs.md has the options.
    """
    from .reader import read

    return read(path, problem, options)

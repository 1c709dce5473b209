"""Writes an estimator, or one window's solver, out as C."""

from .project import export

__all__ = ["export"]

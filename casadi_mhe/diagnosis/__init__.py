"""Finds, before any estimate is made, settings that cannot work for a model."""

from .checks import check

__all__ = ["check"]

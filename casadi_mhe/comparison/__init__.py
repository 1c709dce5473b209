"""Runs a grid of settings on one problem, and sets the results side by side."""

from .grid import compare

__all__ = ["compare"]

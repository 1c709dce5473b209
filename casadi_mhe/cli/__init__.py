"""The `casadi-mhe` command."""

from .parser import main

__all__ = ["main"]

"""Reads logs as people and instruments save them."""

from .reader import read_log

__all__ = ["read_log"]

"""A model and its settings, checked against each other and resolved into the arrays that the engines use."""

from .plan import Plan

__all__ = ["Plan"]

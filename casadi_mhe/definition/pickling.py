"""Stands in for a user's function in a pickle, so that the process that loads it needs none of the user's modules."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca


@dataclass(frozen=True)
class TracedEquations:
    """One of a model's functions. `arguments` has the names in x, u and p. A result with no name is left out."""

    function: ca.Function
    arguments: Sequence[Sequence[str]]
    results: Sequence[str | None]

    def __call__(self, x: Any, u: Any, p: Any, t: Any = 0.0) -> dict[str, Any]:
        vectors = [
            ca.vertcat(*(group[name] if isinstance(group, Mapping) else getattr(group, name) for name in names))
            for group, names in zip((x, u, p), self.arguments, strict=True)
        ]
        result = self.function(*vectors, t)
        entries = result.full().ravel().tolist() if isinstance(result, ca.DM) else ca.vertsplit(result)
        return {name: entry for name, entry in zip(self.results, entries, strict=True) if name}


@dataclass(frozen=True)
class TracedFunction:
    """A filter's `beta`."""

    function: ca.Function

    def __call__(self, state: Any) -> Any:
        return self.function(state)


class TracedRecursion(TracedFunction):
    """A filter's `gamma`."""

    def __call__(self, state: Any, y: Any, interval: Any) -> Any:  # type: ignore[override]
        return self.function(state, y, interval)

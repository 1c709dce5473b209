"""Stands in for a user's function in a pickle, so that the process that loads it needs none of the user's modules."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca


@dataclass(frozen=True)
class TracedEquations:
    """A model's `dynamics` or `outputs`. `arguments` has the names in x, u and p."""

    function: ca.Function
    arguments: Sequence[Sequence[str]]
    results: Sequence[str]

    def __call__(self, *groups: Any) -> dict[str, Any]:
        vectors = [
            ca.vertcat(*(group[name] if isinstance(group, Mapping) else getattr(group, name) for name in names))
            for group, names in zip(groups, self.arguments, strict=True)
        ]
        result = self.function(*vectors)
        entries = result.full().ravel().tolist() if isinstance(result, ca.DM) else ca.vertsplit(result)
        return dict(zip(self.results, entries, strict=True))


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

"""The bounds on the estimate, as the settings give them. A running estimator has its own in `Values`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...definition.settings import Settings
from ..values import EQUAL, LOWER, UPPER, Side, Slots, is_equality
from .sizes import Sizes


@dataclass(frozen=True, slots=True)
class Bounds:
    sides: tuple[Side, ...]
    lower: np.ndarray  # for each entry of the estimate; infinite where there is none
    upper: np.ndarray

    @property
    def bounded(self) -> np.ndarray:
        """The entries that have a bound."""
        return np.flatnonzero(np.isfinite(self.lower) | np.isfinite(self.upper))


def resolve_bounds(settings: Settings, slots: Slots, sizes: Sizes) -> Bounds:
    lower = np.full(sizes.estimates, -np.inf)
    upper = np.full(sizes.estimates, np.inf)
    for side in slots.sides:
        limits = lower if side.sign == LOWER else upper
        limits[side.variable] = side.limit_in(settings.bounds[slots.estimates[side.variable]])
    return Bounds(slots.sides, lower, upper)


def sides_of(bounds: Mapping[str, Any], names: Sequence[str]) -> tuple[Side, ...]:
    """Of the bounds on these names, with the equalities first."""
    equalities = []
    inequalities = []
    for index, name in enumerate(names):
        lower, upper = bounds.get(name, (None, None))
        if is_equality((lower, upper)):
            equalities.append(Side(index, EQUAL))
            continue
        if lower is not None:
            inequalities.append(Side(index, LOWER))
        if upper is not None:
            inequalities.append(Side(index, UPPER))
    return (*equalities, *inequalities)

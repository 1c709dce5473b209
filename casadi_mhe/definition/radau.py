"""The integrator for stiff models and for algebraic states."""

from __future__ import annotations

from dataclasses import dataclass

from ..support import limits, validation
from ..support.errors import InputError

_FINEST = 1e-12
_COARSEST = 1e-2


@dataclass(frozen=True, kw_only=True)
class Radau:
    """Radau IIA of order 5, which chooses its own steps. `tolerance` is relative.

    A sample fails if one dt takes more than `max_steps` tries.
    """

    tolerance: float = 1e-6
    max_steps: int = 1000

    def __post_init__(self) -> None:
        validation.assign(
            self,
            tolerance=validation.positive("Radau's tolerance", self.tolerance),
            max_steps=validation.whole("max_steps", self.max_steps, 1, limits.RADAU_STEPS),
        )
        if not _FINEST <= self.tolerance <= _COARSEST:
            raise InputError(f"Radau's tolerance is {self.tolerance}, but must be between {_FINEST} and {_COARSEST}")

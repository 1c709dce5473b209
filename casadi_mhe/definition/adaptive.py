"""The thresholds of adaptive MHE (the paper's Algorithm 3)."""

from __future__ import annotations

from dataclasses import dataclass

from ..support import limits, validation


@dataclass(frozen=True, kw_only=True)
class AdaptiveSampling:
    """Solve only when delta_k >= `min_richness` and d_V >= `min_residual`; `max_gap` is N_max.

    The thresholds are in the units of the outputs. Left out, they follow from the measurement noise.
    """

    min_richness: float | None = None
    min_residual: float | None = None
    max_gap: int | None = None

    def __post_init__(self) -> None:
        for name in ("min_richness", "min_residual"):
            if getattr(self, name) is not None:
                validation.assign(self, **{name: validation.non_negative(name, getattr(self, name))})
        if self.max_gap is not None:
            gap = validation.whole("max_gap", self.max_gap, 1, limits.HISTORY_SAMPLES)
            validation.assign(self, max_gap=gap)

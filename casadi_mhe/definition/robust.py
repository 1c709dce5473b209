"""Options for bad data and bad starts."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

from ..support import limits, validation


@dataclass(frozen=True)
class Huber:
    """A residual costs r^2 up to `threshold` standard deviations, and grows linearly beyond."""

    threshold: float = 1.345

    def __post_init__(self) -> None:
        validation.assign(self, threshold=validation.positive("threshold", self.threshold))


@dataclass(frozen=True)
class Multistart:
    """After `patience` inconsistent solves in a row, refit the window from `starts` draws of the prior."""

    starts: int = 16
    _: KW_ONLY
    patience: int = 5
    seed: int = 0

    def __post_init__(self) -> None:
        validation.assign(
            self,
            starts=validation.whole("starts", self.starts, 1, limits.STARTS),
            patience=validation.whole("patience", self.patience, 1, 100_000),
            seed=validation.whole("seed", self.seed, 0, 2**32 - 1),
        )

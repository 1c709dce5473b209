"""Samples that are ready for an estimator, whether read from a file or simulated."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, kw_only=True, eq=False)
class Log:
    """`y` and `u` are samples x channels, in the model's order. `truth` is for scoring only.

    `std`, if there is one, is each reading's noise, with NaN for the usual. `notes` says what the reader assumed or
    left out.
    """

    t: np.ndarray
    y: np.ndarray
    u: np.ndarray
    truth: Mapping[str, np.ndarray] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    std: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.t)

    def __getitem__(self, rows: slice | np.ndarray) -> Log:
        truth = {name: values[rows] for name, values in self.truth.items()}
        std = None if self.std is None else self.std[rows]
        return Log(t=self.t[rows], y=self.y[rows], u=self.u[rows], truth=truth, notes=self.notes, std=std)

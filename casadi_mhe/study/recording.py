"""Samples that are ready for an estimator, whether read from a file or simulated."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, kw_only=True, eq=False)
class Log:
    """`y` and `u` are samples x channels, in the model's order. `truth` is for scoring only.

    `notes` says what the reader assumed or left out.
    """

    t: np.ndarray
    y: np.ndarray
    u: np.ndarray
    truth: Mapping[str, np.ndarray] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.t)

    def __getitem__(self, rows: slice | np.ndarray) -> Log:
        truth = {name: values[rows] for name, values in self.truth.items()}
        return Log(t=self.t[rows], y=self.y[rows], u=self.u[rows], truth=truth, notes=self.notes)

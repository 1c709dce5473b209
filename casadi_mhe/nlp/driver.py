"""The reference engine as `Estimator` sees it. Each call is all or nothing."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..core.engine import Engine, Refusal
from ..core.plan import Plan
from ..core.results import Layout
from ..core.status import Status
from ..core.values import Values
from ..support.interrupts import HeldSignals
from . import late, outlook, state
from .algorithm import Algorithm


class NlpEngine(Engine):
    def __init__(self, plan: Plan, layout: Layout) -> None:
        self.algorithm = Algorithm(plan, layout)

    @property
    def late_setup_time(self) -> float:  # type: ignore[override]
        return self.algorithm.fitter.build_time

    def latest(self) -> float:
        samples = self.algorithm.history.samples
        return samples[-1].t if samples else math.nan

    def step(self, t: float, u: Sequence[float], y: Sequence[float], std: Sequence[float] | None) -> np.ndarray:
        with self._whole():
            return self.algorithm.take(t, u, y, std)

    def run(self, samples: np.ndarray, std: np.ndarray | None, rows: np.ndarray) -> None:
        split = 1 + self.algorithm.plan.n_inputs
        for index, sample in enumerate(samples.tolist()):
            rows[index] = self.step(sample[0], sample[1:split], sample[split:], None if std is None else std[index])

    def amend(self, t: float, y: np.ndarray) -> Status | Refusal:
        with self._whole():
            return late.amend(self.algorithm, t, y)

    def window(self) -> np.ndarray:
        with self._whole():
            return outlook.window_rows(self.algorithm)

    def forecast(self, count: int, u: np.ndarray | None) -> np.ndarray:
        with self._whole():
            return outlook.forecast_rows(self.algorithm, count, u)

    def get_values(self) -> Values:
        return self.algorithm.memory.values

    def set_values(self, values: Values) -> None:
        self.algorithm.memory.values = values

    def get_state(self) -> dict[str, Any]:
        return state.dump(self.algorithm.memory, self.algorithm.history, self.algorithm.window)

    def set_state(self, saved: Mapping[str, Any]) -> None:
        algorithm = self.algorithm
        with self._whole():
            state.load(algorithm.plan, saved, algorithm.memory, algorithm.history, algorithm.window)

    @contextlib.contextmanager
    def _whole(self) -> Iterator[None]:
        """Signal handlers wait until the block ends, and any exception undoes it."""
        algorithm = self.algorithm
        with HeldSignals() as signals, np.errstate(all="ignore"):
            undo = state.undoing(algorithm.memory, algorithm.history, algorithm.window)
            try:
                yield
                signals.raise_if_aborted()
            except BaseException:
                undo()
                raise

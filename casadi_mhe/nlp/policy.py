"""The adaptive policy of Algorithm 3: whether a sample is worth a solve.

With the buffered readings Y_1 ... Y_N, oldest first, and the candidate's reading y:

    richness  delta_k = |Y_2 - Y_1| + ... + |Y_N - Y_N-1| + |y - Y_1|          AC1:  delta_k >= min_richness
    residual  d_V^2   = |Y_1 - h(z_1)|^2 + ... + |Y_N - h(z_N)|^2 + |y - predicted y|^2    AC2:  d_V >= min_residual

Thresholds that the user gives are applied just so. The defaults are our own. They count each output in its own std,
and are overruled while the readings disagree with the estimate. The case that needs that is a dead actuator: the
signal goes flat, so AC1 would never hold again, however wrong the estimate. With process noise they are also overruled
once the skipped readings would make a large correction. The case is a mass that only noise moves: its error bars grow
with its error, so no reading ever disagrees.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.dynamics.signals import Signals, wrapped
from ..core.plan.schedule import Schedule
from .monitor.doubts import Monitor
from .state.parts import BufferSums
from .window.history import Sample
from .window.nodes import Window


class Indices(NamedTuple):
    richness: float
    residual: float


class Policy:
    def __init__(
        self, schedule: Schedule, signals: Signals, sums: BufferSums, window: Window, monitor: Monitor
    ) -> None:
        self._schedule = schedule
        self._signals = signals
        self._sums = sums
        self._window = window
        self._monitor = monitor

    def is_informative(self, candidate: Sample) -> bool:
        """The conditions AC1 and AC2, which apply once the buffer is full."""
        if not (self._schedule.is_adaptive and self._window.is_full):
            return True
        plain = self.indices(candidate)
        innovations = self._monitor.innovations
        has_strayed = innovations.has_been_far_off() or innovations.calls_for_correction()
        if self._monitor.disagreement() or has_strayed:
            for_defaults = Indices(math.inf, math.inf)
        else:
            for_defaults = self.indices(candidate, whitened=True)
        min_richness = self._schedule.min_richness
        min_residual = self._schedule.min_residual
        richness = for_defaults.richness if min_richness.is_default else plain.richness
        residual = for_defaults.residual if min_residual.is_default else plain.residual
        return candidate.has_reading and richness >= min_richness.value and residual >= min_residual.value

    def indices(self, candidate: Sample, whitened: bool = False) -> Indices:
        """delta_k and d_V. `whitened` counts each output in its own std."""
        sums = self._sums
        units = candidate.values.measurement_std.tolist() if whitened else [1.0] * len(candidate.y)
        error = _distance(candidate.y, candidate.predicted, units)
        if not self._window.count:
            return Indices(0.0, error)
        oldest = self._window.y[0]
        if self._signals.wrapped:  # in the candidate's turn
            oldest = candidate.y - wrapped(candidate.y - oldest, self._signals.periods)
        richness = sums.whitened_richness if whitened else sums.richness
        squares = sums.whitened_squares if whitened else sums.squares
        return Indices(richness + _distance(candidate.y, oldest.tolist(), units), math.hypot(math.sqrt(squares), error))

    def after_solve(self, outputs: np.ndarray) -> None:
        """Find the buffer's share of both indices, which holds until the next solve."""
        window = self._window
        y = window.y[: window.count]
        errors = y - outputs
        changes = y[1:] - y[:-1]
        if self._signals.wrapped:
            changes = wrapped(changes, self._signals.periods)
        self._sums.richness = _sum_of_lengths(changes)
        self._sums.squares = _sum_of_squares(errors)
        if self._schedule.is_adaptive:
            std = np.array([window.sample(index).values.measurement_std for index in range(window.count)])
            self._sums.whitened_richness = _sum_of_lengths(changes / std[1:])
            self._sums.whitened_squares = _sum_of_squares(errors / std)


# Each of these leaves out what is NaN, as a missing reading is.


def _distance(first: Sequence[float], second: Sequence[float], units: Sequence[float]) -> float:
    differences = [(a - b) / unit for a, b, unit in zip(first, second, units, strict=True)]
    return math.hypot(*(difference for difference in differences if not math.isnan(difference)))


def _sum_of_lengths(rows: np.ndarray) -> float:
    return float(np.sqrt(np.fmax(rows**2, 0).sum(axis=1)).sum())


def _sum_of_squares(rows: np.ndarray) -> float:
    return float(np.fmax(rows**2, 0).sum())

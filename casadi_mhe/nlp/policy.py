"""The paper's delta_k and d_V, and Algorithm 3's decision."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..core.plan import Plan
from ..core.signals import wrapped
from .history import Sample
from .memory import Memory
from .watch import Watch
from .window import Window


class Policy:
    def __init__(self, plan: Plan, memory: Memory, window: Window, watch: Watch) -> None:
        self._plan, self._memory, self._window, self._watch = plan, memory, window, watch

    def is_informative(self, sample: Sample) -> bool:
        """The conditions AC1 and AC2, once the buffer is full. A disagreement overrules a default threshold."""
        plan = self._plan
        if plan.settings.sampling is None or self._window.count < plan.settings.horizon:
            return True
        plain = self.assess_candidate(sample)
        is_forced = self._watch.disagreement() or self._watch.is_astray()
        whitened = (math.inf, math.inf) if is_forced else self.assess_candidate(sample, whitened=True)
        richness = (whitened if plan.richness_is_default else plain)[0]
        residual = (whitened if plan.residual_is_default else plain)[1]
        return any(sample.present) and richness >= plan.min_richness and residual >= plan.min_residual

    def assess_candidate(self, sample: Sample, whitened: bool = False) -> tuple[float, float]:
        """delta_k and d_V with this sample as the candidate. `whitened` counts each output in its own std."""
        memory = self._memory
        units = sample.values.measurement_std.tolist() if whitened else [1.0] * len(sample.y)
        error = _distance(sample.y, sample.predicted, units)
        if not self._window.count:
            return 0.0, error
        richness = memory.whitened_richness if whitened else memory.buffer_richness
        squares = memory.whitened_squares if whitened else memory.buffer_squares
        first = self._window.y[0]
        if self._plan.signals.wrapped:
            first = sample.y - wrapped(sample.y - first, self._plan.periods)
        return richness + _distance(sample.y, first.tolist(), units), math.hypot(math.sqrt(squares), error)

    def assess_buffer(self, fitted: np.ndarray) -> None:
        """The solved window's share of both, which holds until the next solve."""
        memory, y = self._memory, self._window.y[: self._window.count]
        changes, errors = y[1:] - y[:-1], y - fitted
        if self._plan.signals.wrapped:
            changes = wrapped(changes, self._plan.periods)
        memory.channels = [item._replace(astray=0) if item.astray else item for item in memory.channels]
        memory.buffer_richness, memory.buffer_squares = _sums(changes, errors)
        if self._plan.settings.sampling:
            std = np.array([self._window.values(index).measurement_std for index in range(len(y))])
            memory.whitened_richness, memory.whitened_squares = _sums(changes / std[1:], errors / std)


def _distance(first: Sequence[float], second: Sequence[float], units: Sequence[float]) -> float:
    """Over the outputs that both have."""
    return math.hypot(*((a - b) / unit for a, b, unit in zip(first, second, units, strict=True) if a - b == a - b))


def _sums(changes: np.ndarray, errors: np.ndarray) -> tuple[float, float]:
    return float(np.sqrt(np.fmax(changes**2, 0).sum(axis=1)).sum()), float(np.fmax(errors**2, 0).sum())

"""Late readings."""

from __future__ import annotations

import sys

import numpy as np

from ..core.engine import Refusal
from ..core.status import Status
from .algorithm import Algorithm

_TIME_MATCH = 1e-3  # of dt


def amend(algorithm: Algorithm, t: float, y: np.ndarray) -> Status | Refusal:
    history, window = algorithm.history, algorithm.window
    if history.newest < 0:
        return Refusal.NO_SUCH_SAMPLE
    if not window.count:
        return Refusal.TOO_OLD
    # After a long wait the history no longer holds the window's samples.
    oldest = int(window.number[0]) if window.number[0] >= history.oldest else max(window.newest + 1, history.oldest)
    number = min(range(oldest, history.newest + 1), key=lambda candidate: abs(history[candidate].t - t))
    if abs(history[number].t - t) > _TIME_MATCH * algorithm.plan.settings.dt + 4 * sys.float_info.epsilon * abs(t):
        return Refusal.TOO_OLD if t < history[oldest].t else Refusal.NO_SUCH_SAMPLE
    status = Status.PROPAGATED if history.amend(number, y.tolist()) else Status.MODEL_NOT_FINITE
    if status.usable and number <= window.newest:
        status = _solve_again(algorithm)
    if not status.usable:
        window.count = 0
    return status


def _solve_again(algorithm: Algorithm) -> Status:
    """Solve the window with its new readings, and carry the result over the samples since its newest node."""
    memory, window = algorithm.memory, algorithm.window
    window.reread()
    fit = algorithm.fitter.fit(window)
    if not fit.status.usable:
        return fit.status
    before = memory.live, memory.has_covariance
    algorithm.adopt(fit)
    for number in range(window.newest, algorithm.history.newest):
        moved = algorithm.motion.propagate(memory.live, number, number + 1, memory.has_covariance)
        if moved is None:
            memory.live, memory.has_covariance = before
            return Status.MODEL_NOT_FINITE
        memory.live = moved
        algorithm.keep_checkpoint(number + 1)
    return fit.status

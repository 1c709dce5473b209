"""Late readings."""

from __future__ import annotations

import sys

import numpy as np

from ..core.engine import Refusal
from ..core.status import Status
from .algorithm import Algorithm
from .recovery import recover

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
    had_reading = any(history[number].present)
    status = Status.PROPAGATED if history.amend(number, y.tolist()) else Status.MODEL_NOT_FINITE
    algorithm.watch.take(history[number], y.tolist(), history.newest - number)
    if status.usable and number <= window.newest:
        status = _solve_again(algorithm)
    elif status.usable and algorithm.plan.settings.sampling:
        status = _decide_again(algorithm, number)
    if not status.usable:
        recover(algorithm)
    elif not had_reading:
        algorithm.watch.count_support(history[number])
    return status


def _decide_again(algorithm: Algorithm, number: int) -> Status:
    """The adaptive policy passed over a sample before it had its reading. Go back, and decide again from there."""
    plan, memory, history, window = algorithm.plan, algorithm.memory, algorithm.history, algorithm.window
    waited, checkpoints = number - window.newest, [item for item in memory.checkpoints if item[0] <= number]
    needs_nodes = waited < plan.max_gap or waited <= plan.span
    if waited < plan.settings.stride or not checkpoints or (window.retired and needs_nodes):
        return Status.PROPAGATED
    if not algorithm.policy.is_informative(history[number]):
        return Status.PROPAGATED
    later, row = [history.samples.pop() for _ in range(history.newest - number)], algorithm.blank_rows(1)[0]
    history.newest, memory.checkpoints, (start, belief) = number, checkpoints, checkpoints[0]
    memory.live = algorithm.motion.propagate(belief, start, number, memory.has_covariance) or belief
    status = last = algorithm.decide(row)
    for sample in reversed(later):
        history.samples.append(sample)
        history.newest += 1
        is_predicted = algorithm.predict() is None
        if last.usable:  # after a failure, only the prediction goes on
            last = algorithm.decide(row) if is_predicted and algorithm.expect() else Status.MODEL_NOT_FINITE
    return status if last.usable else last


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

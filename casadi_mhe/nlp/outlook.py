"""What the estimator can tell without taking a sample: its window, and a forecast."""

from __future__ import annotations

import dataclasses

import numpy as np

from ..core.status import Status
from .algorithm import Algorithm
from .history import Sample
from .motion import Belief


def window_rows(algorithm: Algorithm) -> np.ndarray:
    plan, window, memory, layout = algorithm.plan, algorithm.window, algorithm.memory, algorithm.layout
    if not window.count or (not window.retired and window.number[0] < algorithm.history.oldest):
        return algorithm.blank_rows(0)
    fitted, roots = (window.fitted, window.root) if window.retired else algorithm.smoothed()
    rows, size = algorithm.blank_rows(window.count), plan.n_estimates
    for index, row in enumerate(rows):
        belief = Belief(window.z[index, :size], roots[index, :size])
        algorithm.report(row, window.t[index], Status(memory.status), belief, memory.has_covariance)
        row[np.r_[layout.predicted, layout.derived, layout.derived_std]] = fitted[index]
    return rows


def forecast_rows(algorithm: Algorithm, count: int, u: np.ndarray | None) -> np.ndarray:
    plan, memory, history = algorithm.plan, algorithm.memory, algorithm.history
    missing = [np.nan] * plan.n_outputs
    following = Sample(np.nan, plan.settings.dt, 1, [], missing, [], missing, memory.values, missing, missing)
    source = history.samples[-1] if history.samples else following
    times = plan.settings.dt * np.arange(count) + (source.t + plan.settings.dt if history.samples else 0)
    belief, has_covariance = memory.live, memory.has_covariance if memory.started else plan.has_prior
    status = Status.PROPAGATED if np.isfinite(memory.guess).all() else Status.WAITING
    rows = algorithm.blank_rows(count)
    for index, row in enumerate(rows):
        inputs = source.u[: plan.n_inputs] if u is None else u[index].tolist()
        signal = plan.signals.of(inputs, times[index], missing, memory.values, source.u or None)
        target = dataclasses.replace(following, u=signal)
        if index == 0 and not memory.started:
            belief = algorithm.first_belief(memory.values)
        elif status.usable:
            moved = algorithm.motion.advance(belief, source, target, has_covariance)
            belief, status = (moved, status) if moved else (belief, algorithm.motion.cause(belief.mean, source, target))
        if status.usable:
            target = algorithm.expecting(target, belief, has_covariance)
            algorithm.report_expected(row, target)
            status = status if np.isfinite(target.predicted).all() else Status.MODEL_NOT_FINITE
        algorithm.report(row, np.nan, status, belief, has_covariance and status.usable)
        source = algorithm.report_derived(row, target, belief, has_covariance and status.usable)
    return rows

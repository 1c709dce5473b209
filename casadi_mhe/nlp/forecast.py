"""The next samples, by the model alone. This changes nothing in the estimator."""

from __future__ import annotations

import math

import numpy as np

from ..core.status import Status
from .algorithm import Algorithm
from .state.current import first_belief
from .window.history import Sample


def forecast(algorithm: Algorithm, count: int, u: np.ndarray | None) -> np.ndarray:
    """A row of results for each. None holds the last inputs."""
    plan = algorithm.plan
    current = algorithm.current
    writer = algorithm.writer
    dt = plan.settings.dt
    values = algorithm.history.next_values
    no_readings = [math.nan] * plan.sizes.outputs
    if algorithm.history.samples:
        source = algorithm.history.samples[-1]
        times = dt * np.arange(count) + (source.t + dt)
    else:
        source = Sample.of(math.nan, dt, 1, [], no_readings, values)
        times = dt * np.arange(count)

    belief = current.belief
    has_covariance = current.has_covariance if current.has_started else plan.prior.is_given
    status = Status.PROPAGATED if np.isfinite(current.guess).all() else Status.WAITING
    rows = writer.blank_rows(count)
    for index, row in enumerate(rows):
        inputs = source.signal[: plan.sizes.inputs] if u is None else u[index].tolist()
        signal = plan.signals.of(inputs, times[index], no_readings, values, source.signal or None)
        target = Sample.of(times[index], dt, 1, signal, no_readings, values)
        if index == 0 and not current.has_started:
            belief = first_belief(current, plan.prior, values)
        elif status.usable:
            moved = algorithm.propagator.advance(belief, source, target, has_covariance)
            if moved is None:
                status = algorithm.propagator.cause_of_failure(belief.mean, source, target)
            else:
                belief = moved
        if status.usable:
            target = algorithm.outputs.with_prediction(target, belief, has_covariance)
            if interpreter := algorithm.predictor.interpreter:
                target = interpreter.interpreted(target, [0] * plan.sizes.outputs)
            writer.write_prediction(row, target)
            if not np.isfinite(target.predicted).all():
                status = Status.MODEL_NOT_FINITE
        writer.write_estimate(row, target.t, status, belief, has_covariance and status.usable)
        source = writer.write_derived(row, target, belief, has_covariance and status.usable)
    return rows

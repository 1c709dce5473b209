"""Where the current estimate starts, and its checkpoints."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...core.plan.prior import Prior
from ...core.plan.schedule import Schedule
from ...core.values import Values
from ..window.propagation import Belief
from .parts import Checkpoint, CurrentEstimate


def guess_from_readings(current: CurrentEstimate, prior: Prior, y: Sequence[float]) -> None:
    """A directly measured state with no guess of its own has its latest reading as one."""
    if prior.starts_at_reading.any():
        readings = np.array(y)[prior.measured_by]
        current.guess = np.where(prior.starts_at_reading & ~np.isnan(readings), readings, current.guess)


def first_belief(current: CurrentEstimate, prior: Prior, values: Values) -> Belief:
    guess = np.where(np.isnan(current.guess), prior.guess, current.guess)
    return Belief(values.clip(guess), prior.root)


def keep_checkpoint(current: CurrentEstimate, schedule: Schedule, number: int) -> None:
    """After the sample of that number, at which there was no solve.

    Two checkpoints a window apart always leave one to refill from, however long the wait, so the history can be short.
    """
    if not schedule.is_adaptive:
        return
    newer = current.checkpoints[0]
    if number - newer.number >= max(schedule.span, 1):
        current.checkpoints = [Checkpoint(number, current.belief), newer]

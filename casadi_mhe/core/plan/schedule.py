"""Which samples become nodes, and how many samples must be kept."""

from __future__ import annotations

import math
import sys
from dataclasses import dataclass

import numpy as np

from ...definition.settings import Settings
from ...support import limits, validation
from .. import tuning
from .sizes import Sizes


@dataclass(frozen=True, slots=True)
class Threshold:
    """Of the adaptive policy. A default counts each output in its own std, and a given one in its unit."""

    value: float = 0.0
    is_default: bool = False


@dataclass(frozen=True, slots=True)
class Schedule:
    horizon: int  # the paper's N
    stride: int  # N_Ts
    span: int  # samples from the first node to the last, if they are evenly spaced
    max_gap: int  # N_max
    history: int  # samples that are kept
    is_adaptive: bool
    min_richness: Threshold = Threshold()
    min_residual: Threshold = Threshold()


def resolve_schedule(settings: Settings, sizes: Sizes) -> Schedule:
    horizon = settings.horizon
    stride = settings.stride
    span = (horizon - 1) * stride
    sampling = settings.sampling
    if sampling is None:
        schedule = Schedule(horizon, stride, span, max_gap=stride + 1, history=span + stride + 1, is_adaptive=False)
    else:
        max_gap = sampling.max_gap or tuning.DEFAULT_MAX_GAP * stride
        # Room for a window at its widest, then a wait: until max_gap, or back to the older checkpoint.
        widest = max(stride, max_gap - 1)
        wait = max(widest, 2 * span, 2)
        noise = math.sqrt(sizes.outputs)
        schedule = Schedule(
            horizon,
            stride,
            span,
            max_gap,
            history=(horizon - 1) * widest + wait + 2,
            is_adaptive=True,
            min_richness=_threshold(sampling.min_richness, tuning.DEFAULT_RICHNESS * horizon * noise),
            min_residual=_threshold(sampling.min_residual, tuning.DEFAULT_RESIDUAL * math.sqrt(horizon + 1) * noise),
        )
    what = "the number of samples that a window needs (horizon times stride, or times max_gap)"
    validation.whole(what, schedule.history, 1, limits.HISTORY_SAMPLES)
    return schedule


def _threshold(given: float | None, default: float) -> Threshold:
    return Threshold(default, is_default=True) if given is None else Threshold(given)


def count_pieces(interval: float, dt: float) -> int:
    """How many equal steps of about dt cross the time between two samples."""
    return max(1, math.ceil(interval / dt - tuning.PIECE_STRETCH))


def whole_steps(interval: float, dt: float, lag: float) -> tuple[float, float]:
    """The time that a discrete model's steps take between two samples, and by how many steps it then lags the clock.

    An interval is rounded by itself, so that jitter does no harm, unless the model would then be most of a step off.
    """
    due = lag + interval / dt
    steps = max(math.floor(interval / dt + 0.5), 1)
    if abs(due - steps) > 1 - tuning.PIECE_STRETCH:
        steps = max(math.floor(due + 0.5), 0)
    return steps * dt, due - steps


def intervals_of(t: np.ndarray, dt: float, is_discrete: bool) -> np.ndarray:
    """Before each sample of a log, as the engines take them. The first is dt."""
    intervals = np.diff(t, prepend=t[:1] - dt)
    intervals[np.abs(intervals - dt) <= 4 * sys.float_info.epsilon * np.abs(t)] = dt  # only t's rounding differs
    intervals[:1] = dt
    if is_discrete:
        lag = 0.0
        for index in np.flatnonzero(intervals != dt):
            intervals[index], lag = whole_steps(intervals[index], dt, lag)
    return intervals

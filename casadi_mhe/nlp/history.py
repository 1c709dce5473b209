"""The recent raw samples, and the filters that run on their readings."""

from __future__ import annotations

import math
import sys
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..core.plan import Plan, gap_pieces
from ..core.signals import wrapped
from ..core.values import Values
from ..support.buffered import Buffered


@dataclass(slots=True)
class Sample:
    """It is replaced, not changed, once it is in the history, so that a step can be undone."""

    t: float
    interval: float  # since the sample before
    pieces: int  # equal steps of about dt that cross the interval
    u: list[float]  # its signal, which begins with the inputs
    y: list[float]
    filter: list[float]  # the state of the filter on the readings, before this sample
    target: list[float]  # the readings, then the filtered readings
    values: Values  # for this sample, and the interval that leads to it
    predicted: list[float]  # the outputs before its readings, and their variance; NaN if there were none
    variance: list[float]

    @property
    def present(self) -> list[float]:
        return [float(value == value) for value in self.y]


class SampleHistory:
    """Samples are numbered from the first ever, and only the latest `plan.history` are kept."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._filter = Buffered(plan.stage.filter)
        self.samples: deque[Sample] = deque(maxlen=plan.history)
        self.newest = -1
        self.filter_state: list[float] = plan.stage.filter_start.tolist()

    def __getitem__(self, number: int) -> Sample:
        return self.samples[number - self.newest - 1]

    def __setitem__(self, number: int, sample: Sample) -> None:
        self.samples[number - self.newest - 1] = sample

    @property
    def oldest(self) -> int:
        return self.newest + 1 - len(self.samples)

    def record(self, t: float, u: Sequence[float], y: list[float], values: Values) -> bool:
        """Returns whether the filters stayed finite."""
        dt = self._plan.settings.dt
        interval = t - self.samples[-1].t if self.samples else dt
        if abs(interval - dt) <= 4 * sys.float_info.epsilon * abs(t):  # only t's rounding differs
            interval = dt
        pieces, unknown = gap_pieces(interval, dt, self._plan.model.discrete), [math.nan] * len(y)
        signal = self._plan.signals.of(u, t, y, values, self.samples[-1].u if self.samples else None)
        self.samples.append(Sample(t, interval, pieces, signal, y, [], [], values, unknown, unknown))
        self.newest += 1
        return self._advance_filters(self.samples[-1])

    def amend(self, number: int, y: Sequence[float]) -> bool:
        for later in range(number, self.newest + 1):
            self[later] = replace(self[later])
        sample = self[number]
        sample.y = [old if math.isnan(new) else float(new) for old, new in zip(sample.y, y, strict=True)]
        if (signals := self._plan.signals).wrapped:
            sample.u = signals.replaced(sample.u, "readings", signals.readings(sample.y))
            errors = np.subtract(sample.y, sample.predicted)
            turns = np.nan_to_num(errors - wrapped(errors, self._plan.periods))
            sample.predicted = (sample.predicted + turns).tolist()
        self.filter_state = sample.filter
        finite = [self._advance_filters(self[later]) for later in range(number, self.newest + 1)]
        return all(finite)

    def _advance_filters(self, sample: Sample) -> bool:
        sample.filter, sample.target = self.filter_state, sample.y
        if not self.filter_state:
            return True
        state, filtered = self._filter(sample.filter, sample.y, sample.present, sample.interval)
        missing = np.isnan(sample.y)[self._plan.channel_output[len(sample.y) :]]
        sample.target = sample.y + np.where(missing, np.nan, filtered).tolist()
        finite = bool(np.isfinite(state).all())
        self.filter_state = (state if finite else self._plan.stage.filter_start).tolist()
        return finite

"""Gives a sample the Gaussian readings that stand for those of its sensors: see core/dynamics/readings.py."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...core.dynamics.readings import Equivalent
from ...core.dynamics.signals import NO_READING
from ...core.plan import Plan
from ...support.buffered import Buffered
from .history import Sample


class Interpreter:
    """Only for a plan whose signals `interpret`. The sensors' own readings stay in the signal."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._parts = plan.signals.parts
        self._equivalent = Buffered(plan.functions.readings)

    def raw_readings(self, sample: Sample) -> list[float]:
        return [math.nan if reading == NO_READING else reading for reading in sample.signal[self._parts["raw_y"]]]

    def interpreted(self, sample: Sample, open_sides: Sequence[int], late: Sequence[float] | None = None) -> Sample:
        """Given its prediction. With `late`, only the outputs for which that is not NaN change."""
        parts = self._parts
        signal = np.array(sample.signal)
        changes = np.ones(len(sample.y), bool) if late is None else ~np.isnan(late)
        if late is not None:
            np.copyto(signal[parts["raw_y"]], late, where=changes)
        prediction = sample.predicted, sample.predicted_variance
        known = self._plan.functions.known(sample.values)
        raw = signal[parts["raw_y"]], signal[parts["raw_std"]]
        found = Equivalent(*self._equivalent(*raw, *prediction, open_sides, known))
        np.copyto(signal[parts["spread"]], found.spread, where=changes)
        np.copyto(signal[parts["gated"]], found.gated, where=changes)
        values = sample.values.with_std(np.where(changes, found.std, np.nan).tolist())
        return replace(sample, signal=signal.tolist(), y=np.where(changes, found.y, sample.y).tolist(), values=values)

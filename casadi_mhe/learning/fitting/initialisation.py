"""The smoothed estimates of a log's first samples, where a filter is too unsure to linearise at its own."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...study.problem import Problem
from ..smoothing import running
from ..smoothing.kalman import Kalman
from ..smoothing.smooth import whole_log_plan
from ..smoothing.smoother import Smoother
from ..smoothing.time_grid import Track
from .unknowns import Unknowns

_WINDOWS, _LEAST = 3, 60  # its length, in windows and in samples
_SETTLED = 2.0  # a std, over that at the opening's end


class Opening(NamedTuple):
    points: np.ndarray  # for each row while the estimator was unsure, without the constant parameters
    parameters: np.ndarray


class Openings:
    def __init__(self, unknowns: Unknowns, logs: int) -> None:
        self._unknowns = unknowns
        self._kalman = Kalman(unknowns.full)
        self._length = max(_LEAST, _WINDOWS * unknowns.plan.schedule.span)
        self._work = 4 * logs * self._length

    def of(self, problem: Problem, track: Track) -> Opening:
        """For a problem that differs from the unknowns' own only in its values."""
        plan = self._unknowns.plan
        full = whole_log_plan(problem)
        log = track.log[: self._length]
        history = running.quietly(problem, log, self._work)
        smoother = Smoother(self._kalman, Track(full, log), history.x, full)
        smoother.solve()
        kept = [*map(full.names.index, plan.names), *range(full.sizes.named, full.sizes.estimates)]
        std = np.nan_to_num(history.std[:, kept[: plan.sizes.named]], nan=np.inf)
        unsure = np.flatnonzero((std > _SETTLED * np.median(std[len(std) * 3 // 4 :], axis=0)).any(axis=1))
        last = track.ends[min(unsure.max(initial=0) + 1, len(log) - 1)]
        return Opening(smoother.mean[: last + 1, kept], smoother.mean[0, list(map(full.names.index, full.constants))])

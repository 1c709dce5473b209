"""Where the likelihood's filter is linearised over a log's first samples: at their smoothed estimates.

This rule is our own. The case that needs it is the batch reactor from its far guess: an extended Kalman filter is lost
there, while the moving horizon estimator is not.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...core import tuning
from ...study.problem import Problem
from ..smoothing import running
from ..smoothing.kalman import Kalman
from ..smoothing.smooth import whole_log_plan
from ..smoothing.smoother import Smoother
from ..smoothing.time_grid import TimeGrid
from .unknowns import Unknowns


class Start(NamedTuple):
    points: np.ndarray  # for each row while the estimator was unsure, without the constant parameters
    parameters: np.ndarray


class Initialisation:
    def __init__(self, unknowns: Unknowns, logs: int) -> None:
        self._unknowns = unknowns
        self._kalman = Kalman(unknowns.full)
        self._length = max(tuning.INITIAL_SAMPLES, tuning.INITIAL_WINDOWS * unknowns.plan.schedule.span)
        self._work = 4 * logs * self._length

    def of(self, problem: Problem, grid: TimeGrid) -> Start:
        """For a problem that differs from the unknowns' own only in its values."""
        plan = self._unknowns.plan
        full = whole_log_plan(problem)
        log = grid.log[: self._length]
        history = running.quietly(problem, log, self._work)
        smoother = Smoother(self._kalman, TimeGrid(full, log), history.x, full)
        smoother.solve()
        kept = [*map(full.names.index, plan.names), *range(full.sizes.named, full.sizes.estimates)]
        std = np.nan_to_num(history.std[:, kept[: plan.sizes.named]], nan=np.inf)
        unsure = np.flatnonzero((std > tuning.SETTLED_STD * np.median(std[len(std) * 3 // 4 :], axis=0)).any(axis=1))
        last = grid.ends[min(unsure.max(initial=0) + 1, len(log) - 1)]
        return Start(smoother.mean[: last + 1, kept], smoother.mean[0, list(map(full.names.index, full.constants))])

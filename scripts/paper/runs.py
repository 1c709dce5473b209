"""Runs several settings on the same logs, and takes medians over the logs."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
from tqdm import tqdm

from casadi_mhe import Estimator, History, Log, Problem, Settings, simulate
from casadi_mhe.reporting import scoring

Key = TypeVar("Key")


@dataclass
class Runs:
    logs: Sequence[Log]
    histories: list[History] = field(default_factory=list)
    setup_times: list[float] = field(default_factory=list)

    def median(self, measure: Callable[[History, Log], Any]) -> float:
        return float(np.nanmedian([measure(*run) for run in zip(self.histories, self.logs, strict=True)]))

    @property
    def error(self) -> float:
        """The RMS over all estimates, in the second half."""
        return self.median(lambda history, log: scoring.rms(scoring.error_norm(history, log)[len(log) // 2 :]))

    @property
    def solves(self) -> float:
        return self.median(lambda history, _: history.solved.sum())

    @property
    def iterations(self) -> float:
        return self.median(lambda history, _: history.iterations.sum())

    @property
    def time(self) -> float:
        return self.median(lambda history, _: history.step_time.sum())

    @property
    def setup_time(self) -> float:
        return float(np.median(self.setup_times))


def simulated(problem: Problem, seeds: int, **scenario: Any) -> list[Log]:
    assert problem.scenario is not None
    changed = replace(problem, scenario=replace(problem.scenario, **scenario))
    return [simulate(changed, seed) for seed in range(seeds)]


def run_each(problem: Problem, choices: Mapping[Key, Settings], logs: Sequence[Log]) -> dict[Key, Runs]:
    """The settings take turns, so that a busy machine slows them alike."""
    runs = {key: Runs(logs) for key in choices}
    for log in tqdm(logs, desc=problem.description[:30], unit=" seeds", delay=1, leave=False, disable=None):
        for key, settings in choices.items():
            estimator = Estimator(problem.model, settings)
            runs[key].histories.append(estimator.run(log.y, log.u, log.t))
            runs[key].setup_times.append(estimator.setup_time)
    return runs

"""A problem with all that makes a seeded log of it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from casadi_mhe import Estimator, Log, Problem, Settings, fit, simulate
from casadi_mhe.definition.solvers import solver_named


@dataclass(frozen=True)
class Plant:
    problem: Problem
    missing: Callable[[np.ndarray], Any] = lambda k: False  # for each sample and output, whether there is no reading
    finer: int = 3  # the truth takes this many times as many RK4 steps as the estimator
    omits_rows: bool = False  # a sample with no reading is absent from the log
    draws_parameters: bool = False  # from the prior, for each seed: one fixed truth is always inside a wide interval
    most_seeds: int | None = None
    error_target: float | None = None  # in place of the usual one; the filter then gets every reading
    spikes: float = 0.0  # the share of the readings that are 20 stds off
    unfitted: Settings | None = None  # the estimator gets a fit of these to another log, in place of the true settings

    def estimator(self, solver: str, seed: int) -> Estimator:
        own = self.unfitted or self.problem.settings
        problem = Problem(self.problem.model, replace(own, solver=solver_named(solver, own.solver)))
        if self.unfitted:
            problem = fit(problem, self.log(1000 + seed)).problem
        return Estimator(problem.model, problem.settings)

    def log(self, seed: int) -> Log:
        model, settings, scenario = self.problem.model, self.problem.settings, self.problem.scenario
        assert scenario is not None
        exact = settings if model.discrete else replace(settings, substeps=self.finer * settings.substeps)
        scenario = replace(scenario, process_std=settings.process_std)
        if self.draws_parameters:
            scenario = replace(scenario, parameters=self._drawn_parameters(seed))
        log = simulate(Problem(model, exact, scenario=scenario), seed)
        if self.spikes:
            random = np.random.default_rng([seed, 2])
            sizes = 20 * np.asarray(settings.measurement_std) * random.choice([-1, 1], log.y.shape)
            log.y[1:] += np.where(random.random(log.y.shape) < self.spikes, sizes, 0)[1:]
        log.y[np.broadcast_to(self.missing(np.arange(len(log))[:, None]), log.y.shape)] = np.nan
        if not self.omits_rows:
            return log
        kept = ~np.isnan(log.y).all(axis=1)
        return log[np.flatnonzero(kept)]

    def _drawn_parameters(self, seed: int) -> dict[str, float]:
        random = np.random.default_rng([seed, 1])
        settings = self.problem.settings
        prior_std: Any = settings.prior_std
        return {name: random.normal(self.problem.model.parameters[name], prior_std[name]) for name in settings.estimate}

"""What `fit` searches for, as one vector: constant parameters, the noise levels' logarithms, and first states."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...core import tuning
from ...core.plan import Plan
from ...core.values import slices
from ...study.problem import Problem
from ...study.recording import Log
from ..smoothing.smooth import whole_log_plan

NOISES = ("measurement_std", "process_std", "input_std")


class Unknowns:
    """`plan` has the constants as known parameters. One that drifts, having process noise, stays in the estimate."""

    def __init__(self, problem: Problem, logs: list[Log]) -> None:
        full = whole_log_plan(problem)
        if not full.noise.is_stated:
            full = whole_log_plan(
                replace(problem, settings=replace(full.given, measurement_std=_roughness(full, logs)))
            )
        self.full = full
        self.parameters = full.constants
        constant = [full.names.index(name) for name in full.constants]
        self.plan = plan = Plan(full.model, full.without(self.parameters), self.parameters, fitted=self.parameters)

        names = dict(zip(NOISES, (plan.model.output_names, plan.names, plan.slots.noisy_inputs), strict=True))
        self.noises = [
            (kind, name, plan.slots.parts[kind].start + index)
            for kind in NOISES
            for index, name in enumerate(names[kind])
            if getattr(plan.values, kind)[index] > 0
        ]
        self.parts = slices(parameters=len(constant), noises=len(self.noises), first=len(logs) * plan.sizes.named)
        self._places = (
            [plan.slots.parameters.index(name) for name in self.parameters],
            [item[2] for item in self.noises],
        )

        named = slice(plan.sizes.named)
        firsts = [plan.values.clip(plan.prior.at_first_readings(plan.prior.guess, log.y))[named] for log in logs]
        levels = np.log(plan.values.vector[self._places[1]])
        times = len(logs)

        def joined(of_parameters: np.ndarray, of_noises: np.ndarray | float, of_states: np.ndarray) -> np.ndarray:
            noises = np.broadcast_to(of_noises, len(levels))
            return np.concatenate([of_parameters[constant], noises, np.tile(of_states[named], times)])

        self.start = np.concatenate([full.prior.guess[constant], levels, *firsts])
        self.lower = joined(full.bounds.lower, levels - tuning.NOISE_RANGE, plan.bounds.lower)
        self.upper = joined(full.bounds.upper, levels + tuning.NOISE_RANGE, plan.bounds.upper)
        self.scale = joined(full.scales.typical, 1.0, plan.scales.typical)
        prior = (
            joined(full.prior.std, np.inf, plan.prior.std) if full.prior.is_given else np.full(len(self.start), np.inf)
        )
        self.is_free = prior > 0
        self.prior_weight = 1 / np.where(self.is_free, prior, np.inf)
        for index, (kind, name, _) in enumerate(self.noises, self.parts["noises"].start):
            if kind == "measurement_std":
                self.is_free[index] = any(_has_usual_noise(log, plan.model.output_names.index(name)) for log in logs)

    def chosen(self, *parts: str) -> np.ndarray:
        """Which entries of those parts can be searched for."""
        chosen = np.zeros(len(self.start), bool)
        for part in parts:
            chosen[self.parts[part]] = True
        return chosen & self.is_free

    def values(self, point: np.ndarray) -> np.ndarray:
        vector = self.plan.values.vector.copy()
        vector[self._places[0]] = point[self.parts["parameters"]]
        vector[self._places[1]] = np.exp(point[self.parts["noises"]])
        return vector

    def first_state(self, point: np.ndarray, log: int) -> np.ndarray:
        return self.plan.sizes.padded(point[self.parts["first"]].reshape(-1, self.plan.sizes.named)[log])

    def of_kind(self, kind: str) -> np.ndarray:
        """The positions of those noise levels."""
        return self.parts["noises"].start + np.flatnonzero([item[0] == kind for item in self.noises])


def _has_usual_noise(log: Log, output: int) -> bool:
    """Whether any reading of it lacks a std of its own."""
    is_read = ~np.isnan(log.y[:, output])
    return bool((is_read if log.std is None else is_read & np.isnan(log.std[:, output])).any())


def _roughness(plan: Plan, logs: list[Log]) -> dict[str, float]:
    """A start for sensor noise that was not stated, from the readings' second differences."""
    result = {}
    for index, name in enumerate(plan.model.output_names):
        steps = np.concatenate([np.diff(log.y[~np.isnan(log.y[:, index]), index], 2) for log in logs])
        result[name] = float(np.sqrt(np.mean(steps**2) / 6)) if steps.any() else 1.0
    return result

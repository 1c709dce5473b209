"""The nominal run along which a problem is checked."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..core.plan import Plan
from ..study.problem import Problem, Scenario
from ..study.recording import Log
from ..study.simulation import simulate
from ..support.buffered import Buffered

_LONGEST_RUN = 3000  # samples


class Trajectory:
    """A nominal run, with the Jacobians of each sample's step and of its whitened channels."""

    def __init__(self, problem: Problem, plan: Plan, log: Log | None, substeps: int) -> None:
        settings, model = replace(plan.settings, substeps=substeps), plan.model
        scenario = _scenario(problem, plan, log)
        self.is_noisy = plan.noise_is_stated and scenario.measurement_std != 0
        scenario = replace(scenario, measurement_std=0.0, process_std=None)
        samples = min(
            max(round(scenario.duration / settings.dt), 2 * plan.span + 2), max(_LONGEST_RUN, 2 * plan.span + 2)
        )
        run = simulate(Problem(model, settings, scenario=replace(scenario, duration=samples * settings.dt)))
        self.u, self.y, self.substeps = run.u, run.y, substeps
        self.estimates = np.column_stack([run.truth[name] for name in plan.names])
        size = np.maximum(np.abs(self.estimates).max(axis=0), np.abs(plan.guess))
        self.scale = np.where(size > 0, size, 1.0)
        self._plan, self._flow = plan, Buffered(plan.stage.flow_kernel)

    def step(self, index: int, substeps: int) -> tuple[np.ndarray, np.ndarray]:
        """The estimate one sample later, and its Jacobian."""
        states, estimate = self._plan.n_states, self.estimates[index].copy()
        total = np.eye(len(estimate))
        with np.errstate(all="ignore"):
            for _ in range(substeps):
                estimate[:states], jacobian = self._flow(
                    estimate, self.u[index], self._plan.known, self._plan.settings.dt / substeps
                )
                total[:states] = jacobian.reshape(-1, states).T @ total
        return estimate, total

    def linearised(self) -> tuple[np.ndarray, np.ndarray]:
        """For each sample, the transition of z and the gradients of the channels over their noise."""
        plan, count = self._plan, len(self.estimates)
        sense, filter_flow = Buffered(plan.stage.sense_kernel), Buffered(plan.stage.filter_flow_kernel)
        transitions = np.zeros((count, plan.n_variables, plan.n_variables))
        gradients = np.empty((count, plan.n_channels, plan.n_variables))
        filters = plan.stage.filter_start
        for index in range(count):
            arguments = (
                np.concatenate([self.estimates[index], filters]),
                self.u[index],
                plan.known,
                1.0,
                plan.settings.dt,
            )
            gradients[index] = (
                sense(*arguments)[1].reshape(plan.n_channels, -1) / plan.channel_std(plan.output_std)[:, None]
            )
            transitions[index, : plan.n_estimates, : plan.n_estimates] = self.step(index, self.substeps)[1]
            if plan.n_filter_states:
                filters, jacobian = filter_flow(*arguments)
                transitions[index, plan.n_estimates :] = jacobian.reshape(plan.n_variables, -1).T
        return np.nan_to_num(transitions, posinf=0, neginf=0), np.nan_to_num(gradients, posinf=0, neginf=0)


def _scenario(problem: Problem, plan: Plan, log: Log | None) -> Scenario:
    if problem.scenario and log is None:
        return problem.scenario
    model, dt = plan.model, plan.settings.dt
    start = plan.guess.copy()
    # A guess of zero is often a point of rest, where nothing could be seen.
    unknown = start == 0
    start[unknown] = (0.3 * plan.typical * (1 + np.arange(len(start)) / len(start)))[unknown]
    inputs = {}
    for index, name in enumerate(model.inputs):
        if log is None:
            inputs[name] = lambda t, k=index: (
                0.6 + 0.25 * math.sin(t / dt / (5 + k)) + 0.25 * math.sin(t / dt / (23 + 3 * k))
            )
        else:
            inputs[name] = lambda t, k=index: log.u[np.searchsorted(log.t, log.t[0] + t + dt / 2) - 1, k]
    if log:
        start = plan.at_first_readings(start, log.y)
    values = dict(zip(plan.names, plan.values.clip(start).tolist(), strict=True))
    return Scenario(
        duration=max(log.t[-1] - log.t[0], dt) if log else dt * max(200, 4 * plan.span),
        initial={name: values[name] for name in model.states},
        parameters={name: values[name] for name in plan.settings.estimate},
        inputs=inputs,
    )

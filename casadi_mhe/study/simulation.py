"""Plays out a problem's scenario."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..core.plan import Plan
from ..core.stage import Stage
from ..spec.settings import Settings, Spread
from ..support import limits, validation
from ..support.buffered import Buffered
from ..support.errors import InputError
from .problem import Problem, Signal
from .recording import Log


def simulate(problem: Problem, seed: int = 0) -> Log:
    """A log with its truth. It takes the RK4 steps of the problem's own settings, so exact data fit exactly."""
    validation.instance("problem", problem, Problem, "a Problem")
    model, settings, scenario = problem.model, problem.settings, problem.scenario
    if scenario is None:
        raise InputError(
            "the problem has no scenario to simulate: give it scenario=Scenario(...), or give a log (--data)"
        )
    count = validation.whole(
        "duration / dt + 1", round(scenario.duration / settings.dt) + 1, 1, limits.SIMULATED_SAMPLES
    )
    random = np.random.default_rng(validation.whole("seed", seed, 0, 2**63))
    t = settings.dt * np.arange(count)
    u = _signals(scenario.inputs, model.inputs, t)
    parameters = _signals({**model.parameters, **scenario.parameters}, list(model.parameters), t)
    disturbances = random.normal(size=(count, len(model.states))) * _stds(scenario.process_std, model.states)

    plan, stage = Plan(model, settings), Stage(model, list(model.parameters))
    flow, outputs = Buffered(stage.flow), Buffered(stage.outputs)
    states = len(model.states)
    truth = np.hstack([np.empty((count, states)), parameters])
    y = np.empty((count, len(model.output_names)))
    x = np.array([scenario.initial[name] for name in model.states])
    for index, row in enumerate(truth):
        row[:states] = x
        y[index] = outputs(row, u[index], ())[0]
        for _ in range(settings.substeps):
            x = flow(np.concatenate([x, row[states:]]), u[index], (), settings.dt / settings.substeps)[0]
        x = x + disturbances[index]
    finite = np.isfinite(np.hstack([truth, y])).all(axis=1)
    if not finite.all():
        raise InputError(
            f"the simulation is not finite at t = {t[finite.argmin()]:g}: check the model, or raise substeps"
        )

    noise = random.normal(size=y.shape)
    if scenario.measurement_std is not None:
        y += noise * _stds(scenario.measurement_std, model.output_names)
    elif plan.noise_is_stated:
        y += noise @ np.linalg.cholesky(plan.output_covariance[-1]).T
    return Log(t=t, y=y, u=u, truth=dict(zip([*model.states, *model.parameters], truth.T, strict=True)))


def _signals(signals: Mapping[str, Signal], names: Sequence[str], t: np.ndarray) -> np.ndarray:
    table = np.empty((len(t), len(names)))
    for column, name in zip(table.T, names, strict=True):
        signal = signals[name]
        try:
            column[:] = [float(signal(now)) for now in t.tolist()] if callable(signal) else signal
        except Exception as error:
            raise InputError(f"the scenario's {name!r} must give one number for a time t, but: {error}") from error
    return table


def _stds(stds: Spread, names: Sequence[str]) -> np.ndarray:
    return np.array([stds.get(name, 0.0) if isinstance(stds, Mapping) else stds or 0.0 for name in names])


def simulate_for(problem: Problem, settings: Settings, seed: int = 0) -> Log:
    """At the dt of other settings. Their coarser RK4 steps must not change the truth that they are judged by."""
    own = problem.settings
    if settings.dt != own.dt:
        substeps = (
            1 if problem.model.discrete else min(math.ceil(own.substeps * settings.dt / own.dt - 1e-9), limits.SUBSTEPS)
        )
        problem = replace(problem, settings=replace(own, dt=settings.dt, substeps=max(substeps, 1)))
    return simulate(problem, seed)

"""Plays out a problem's scenario."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

from ..core.plan import Plan
from ..core.stage import Stage
from ..spec.model import Model
from ..spec.settings import Settings, Spread
from ..support import limits, validation
from ..support.buffered import over_rows
from ..support.errors import InputError
from .problem import Problem, Scenario, Signal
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
    u, parameters = signals_of(model, scenario, t)
    disturbances = random.normal(size=(count, len(model.states))) * _stds(scenario.process_std, model.states)
    plan = Plan(model, settings)
    truth, y = play(plan, settings.substeps, scenario.initial, u, parameters, disturbances)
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


def signals_of(model: Model, scenario: Scenario, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inputs and the true parameters at those times."""
    parameters = {**model.parameters, **scenario.parameters}
    return _signals(scenario.inputs, model.inputs, t), _signals(parameters, list(parameters), t)


def play(
    plan: Plan,
    substeps: int,
    initial: Mapping[str, float],
    u: np.ndarray,
    parameters: np.ndarray,
    disturbances: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The states with every parameter, and the exact outputs, one row a sample."""
    model, states = plan.model, plan.n_states
    # The truth need not keep the estimator's bounds, except those that keep a root real.
    sides = [(index, sign) for index, sign in plan.sides if index < states and plan.stage.under_root[index]]
    stage, bounds = Stage(model, list(model.parameters), sides=sides), plan.values.bounds[:, :states]
    known = np.array([*plan.output_std, *(bounds[int(sign < 0), index] for index, sign in sides)])[: stage.n_known]

    x, held, p, w = (ca.MX.sym("row", size) for size in (states, u.shape[1], parameters.shape[1], states))
    following = stage.across(substeps, known, plan.settings.dt)(ca.vertcat(x, p), held)[:states] + w
    for index, sign in sides:
        limit = bounds[int(sign < 0), index]
        following[index] = ca.if_else(sign * (following[index] - limit) < 0, limit, following[index])
    sample = ca.Function("sample", [x, held, p, w], [following, x, stage.outputs(ca.vertcat(x, p), held, known)])
    _, path, y = over_rows(sample, u, parameters, disturbances, carried=np.array([initial[n] for n in model.states]))
    return np.hstack([path, parameters]), y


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

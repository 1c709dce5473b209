"""Makes the logs' truth columns into readings of further sensors, for the fit alone."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

from ...core.plan import Plan
from ...definition import covariance, vectors
from ...definition.model import Model
from ...definition.pickling import TracedEquations
from ...reporting.scoring import state_periods
from ...study.problem import Problem
from ...study.recording import Log
from ...support import validation
from ...support.errors import InputError


def with_references(problem: Problem, logs: Sequence[Log], given: Mapping[str, float]) -> tuple[Problem, list[Log]]:
    """The problem must state its sensors' noise. The new outputs follow its own."""
    model = problem.model
    plan = Plan(model, problem.settings)
    known = (*plan.reported, *model.derived_names)
    given = validation.by_name("reference", given, vectors.each(validation.positive))
    stds = vectors.expanded("reference", given, known)
    validation.known("reference", stds, known, "a state, an estimated parameter or a derived quantity")
    for name in stds:
        if not any(np.isfinite(log.truth.get(name, np.nan)).any() for log in logs):
            raise InputError(f"reference names {name!r}, but no log has its truth. Give a column of that name")

    outputs = {f"reference of {name}": name for name in stds}
    own = dict(zip(model.output_names, plan.noise.output_std.tolist(), strict=True))
    noise = covariance.correlated(own, plan.noise.output_correlation[-1])
    noise_with_theirs = covariance.with_stds(noise, own | dict(zip(outputs, stds.values(), strict=True)))
    settings = replace(plan.settings, measurement_std=noise_with_theirs, measurement_weights=None, filters=())
    return Problem(_with_outputs(model, outputs), settings), [_with_readings(log, list(stds)) for log in logs]


def _with_outputs(model: Model, outputs: Mapping[str, str]) -> Model:
    """Each new output has the value of that name."""
    symbols = x, _, p, _ = model._outputs.sx_in()
    names = *model.states, *model.parameters, *model.derived_names
    values = dict(zip(names, ca.vertcat(x[: len(model.states)], p, model._derived(*symbols)).elements(), strict=True))
    function = ca.Function(
        "outputs", symbols, [ca.vertcat(model._outputs(*symbols), *map(values.get, outputs.values()))]
    )
    arguments = (*model.states, *model.algebraics), model.inputs, tuple(model.parameters)
    periods = state_periods(model)
    return replace(
        model,
        outputs=TracedEquations(function, arguments, (*model.output_names, *outputs)),
        periods={**model.periods, **{output: periods[name] for output, name in outputs.items() if name in periods}},
    )


def _with_readings(log: Log, names: Sequence[str]) -> Log:
    truth = np.column_stack([np.broadcast_to(log.truth.get(name, np.nan), len(log)) for name in names])
    std = None if log.std is None else np.hstack([log.std, np.full(truth.shape, np.nan)])
    return replace(log, y=np.hstack([log.y, np.where(np.isfinite(truth), truth, np.nan)]), std=std)

"""Finds, before any estimate is made, settings that cannot work for a model."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from . import limits, validation
from .buffered import Buffered
from .errors import InputError
from .log import Log
from .plan import Plan
from .problem import Problem, Scenario
from .simulation import simulate
from .stage import Stage

_WINDOWS = 25
_LONGEST_RUN = 3000  # samples
_BLIND = 1.0  # a direction is not determined if the readings leave it uncertain by more than its whole scale
_EXACTLY_BLIND = 1e7  # the same, where no noise is stated
_LEARNT = 0.9  # with a prior: a direction that keeps more of its prior spread than this was not learnt


@dataclass(frozen=True)
class Finding:
    """`kind` is "undetermined", "step" or "horizon", and `names` are the states and parameters concerned."""

    kind: str
    names: tuple[str, ...]
    message: str

    def __str__(self) -> str:
        return self.message


def check(problem: Problem, log: Log | None = None) -> list[Finding]:
    """What is wrong with the problem's settings, along its scenario or else a run from the guess.

    A log supplies the inputs of that run.
    """
    validation.instance("problem", problem, Problem, "a Problem")
    plan = Plan(problem.model, problem.settings)
    try:
        path = _Trajectory(problem, plan, log, plan.settings.substeps)
    except InputError:
        path = None
    if plan.model.discrete:
        if path is None:
            raise InputError("the model does not stay finite from its starting state, so it cannot be checked")
        return list(_blind_spots(plan, path))
    if path is None or not _is_accurate(plan, path, plan.settings.substeps):
        path, finding = _refine(problem, plan, log)
        return [finding, *_blind_spots(plan, path)]
    return list(_blind_spots(plan, path))


class _Trajectory:
    """A nominal run, with the Jacobians of each sample's step and of its whitened channels."""

    def __init__(self, problem: Problem, plan: Plan, log: Log | None, substeps: int) -> None:
        settings, model = replace(plan.settings, substeps=substeps), plan.model
        scenario = replace(_scenario(problem, plan, log), measurement_std=0.0, process_std=None)
        samples = min(max(round(scenario.duration / settings.dt), 2 * plan.span + 2), max(_LONGEST_RUN, 2 * plan.span + 2))
        run = simulate(Problem(model, settings, scenario=replace(scenario, duration=samples * settings.dt)))
        self.u, self.substeps = run.u, substeps
        self.estimates = np.column_stack([run.truth[name] for name in plan.names])
        size = np.maximum(np.abs(self.estimates).max(axis=0), np.abs(plan.guess))
        self.scale = np.where(size > 0, size, 1.0)
        self._plan, self._flow = plan, Buffered(Stage(model, settings.estimate).flow_kernel)

    def step(self, index: int, substeps: int) -> tuple[np.ndarray, np.ndarray]:
        """The estimate one sample later, and its Jacobian."""
        states, estimate = self._plan.n_states, self.estimates[index].copy()
        total = np.eye(len(estimate))
        with np.errstate(all="ignore"):
            for _ in range(substeps):
                estimate[:states], jacobian = self._flow(estimate, self.u[index], self._plan.settings.dt / substeps)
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
            arguments = np.concatenate([self.estimates[index], filters]), self.u[index], 1.0, plan.settings.dt
            gradients[index] = sense(*arguments)[1].reshape(plan.n_channels, -1) / plan.channel_std[:, None]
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
            inputs[name] = lambda t, k=index: 0.6 + 0.25 * math.sin(t / dt / (5 + k)) + 0.25 * math.sin(t / dt / (23 + 3 * k))
        else:
            inputs[name] = lambda t, k=index: log.u[np.searchsorted(log.t, log.t[0] + t + dt / 2) - 1, k]
    for index in np.flatnonzero(plan.starts_at_reading) if log else ():
        start[index] = next((value for value in log.y[:, plan.measured_by[index]] if np.isfinite(value)), start[index])  # type: ignore[union-attr]
    values = dict(zip(plan.names, plan.clip(start).tolist(), strict=True))
    return Scenario(
        duration=max(log.t[-1] - log.t[0], dt) if log else dt * max(200, 4 * plan.span),
        initial={name: values[name] for name in model.states},
        parameters={name: values[name] for name in plan.settings.estimate},
        inputs=inputs,
    )


def _step_errors(plan: Plan, path: _Trajectory, substeps: int) -> np.ndarray:
    """Each state's largest error over one sample, over what can be tolerated.

    That is a thousandth of its size or its process noise; and RK4 must not amplify what the model damps.
    """
    worst = np.zeros(plan.n_estimates)
    for index in np.unique(np.linspace(0, len(path.estimates) - 1, 200).astype(int)):
        (coarse, slopes), (fine, fine_slopes) = path.step(index, substeps), path.step(index, 4 * max(substeps, path.substeps))
        worst = np.maximum(worst, np.nan_to_num(np.abs(coarse - fine), nan=np.inf) / np.maximum(1e-3 * path.scale, plan.process_std))
        if np.isfinite(slopes + fine_slopes).all():
            growth, fine_growth = (np.abs(np.linalg.eigvals(matrix)).max() for matrix in (slopes, fine_slopes))
            if growth > 1.1 * max(fine_growth, 1):
                worst[np.abs(np.diag(slopes - fine_slopes)).argmax()] = np.inf
    return worst


def _is_accurate(plan: Plan, path: _Trajectory, substeps: int) -> bool:
    return bool((_step_errors(plan, path, substeps) <= 1).all())


def _refine(problem: Problem, plan: Plan, log: Log | None) -> tuple[_Trajectory, Finding]:
    substeps = plan.settings.substeps
    while substeps < limits.SUBSTEPS:
        substeps = min(2 * substeps, limits.SUBSTEPS)
        try:
            path = _Trajectory(problem, plan, log, substeps)
        except InputError:
            continue
        if _is_accurate(plan, path, substeps):
            errors = _step_errors(plan, path, plan.settings.substeps)
            names = tuple(name for name, error in zip(plan.names, errors, strict=True) if error >= min(1, errors.max()))
            step = plan.settings.dt / plan.settings.substeps
            return path, Finding("step", names, f"An RK4 step of {step:g} is too coarse for {_listed(names)}. Set substeps={substeps}.")
    raise InputError(
        f"the model does not stay finite and accurate from its starting state even with {limits.SUBSTEPS} substeps. "
        "Check its equations and the guess; if it is stiff, shorten dt"
    )


def _blind_spots(plan: Plan, path: _Trajectory) -> Iterator[Finding]:
    settings, system = plan.settings, path.linearised()
    horizon, stride = settings.horizon, settings.stride
    if plan.has_prior:  # the arrival cost remembers, so the whole run counts
        if names := _not_learnt(plan, *system):
            yield _undetermined(names, "over the whole run, so they stay near the guess")
        return
    names = _not_determined(plan, path, system, horizon, stride)
    if not names:
        return
    # A fixed stride may miss the signal however many nodes it has, so finer ones are tried first.
    enough = horizon * plan.n_channels - (plan.n_channels - plan.n_outputs) >= plan.n_estimates
    for finer in sorted({max(stride // 2**k, 1) for k in range(1, 8)} - {stride}, reverse=True) if enough else ():
        if not _not_determined(plan, path, system, horizon, finer):
            advice = f"stride={stride} skips what the signal shows. Set stride={finer}, or use AdaptiveSampling"
            yield Finding("undetermined", names, f"The window cannot determine {_listed(names)}: {advice}.")
            return
    longer = horizon
    while (longer := longer + max(1, longer // 4)) * stride < len(path.estimates) and longer <= limits.HORIZON:
        if not _not_determined(plan, path, system, longer, stride):
            advice = f"Set horizon={longer} or more, or give prior_std so that the arrival cost remembers"
            yield Finding("horizon", names, f"A horizon of {horizon} is too short to determine {_listed(names)}. {advice}.")
            return
    lasting = _not_determined(plan, path, system, min((len(path.estimates) - 1) // stride, 10 * horizon + 50), stride)
    yield _undetermined(lasting or names, "at any horizon")


def _undetermined(names: tuple[str, ...], when: str) -> Finding:
    cause = "The outputs do not depend on it enough" if len(names) == 1 else "The outputs see at most a combination of them"
    advice = "Fix a parameter, measure more, or excite the plant more"
    return Finding("undetermined", names, f"The readings cannot determine {_listed(names)} {when}. {cause}. {advice}.")


def _not_determined(
    plan: Plan, path: _Trajectory, system: tuple[np.ndarray, np.ndarray], horizon: int, stride: int
) -> tuple[str, ...]:
    """The names that most windows leave uncertain, from the singular values of their sensitivities."""
    transitions, gradients = system
    span, size = (horizon - 1) * stride, plan.n_estimates
    starts = np.unique(np.linspace(0, (len(gradients) - 1 - span) // stride, _WINDOWS).astype(int)) * stride
    spreads = []
    for start in starts:
        response, rows = np.eye(plan.n_variables, size) * path.scale, [np.zeros((size, size))]
        with np.errstate(all="ignore"):
            for offset in range(span + 1):
                if offset % stride == 0:
                    rows.append(gradients[start + offset] @ response)
                response = transitions[start + offset] @ response
        _, singular, directions = np.linalg.svd(np.clip(np.nan_to_num(np.vstack(rows)), -1e100, 1e100), full_matrices=False)
        # Rounding blurs the blind directions, so they count only by their share above it.
        shares = np.where(np.abs(directions) > 1e-6, directions, 0)
        unit = 1 if plan.noise_is_stated else max(singular[0], 1e-300)
        spreads.append(unit * np.linalg.norm(shares / np.maximum(singular, 1e-13 * singular[0] + 1e-100)[:, None], axis=0))
    blind = np.median(spreads, axis=0) > (_BLIND if plan.noise_is_stated else _EXACTLY_BLIND)
    return tuple(name for name, is_blind in zip(plan.names, blind, strict=True) if is_blind)


def _not_learnt(plan: Plan, transitions: np.ndarray, gradients: np.ndarray) -> tuple[str, ...]:
    """The names in directions of the prior that no reading narrows, and that the model does not forget."""
    size = plan.n_estimates
    # The joint root of (present estimate, first estimate over its prior std), through a Kalman filter.
    root = np.vstack([np.diag(plan.prior_std), np.eye(size)])
    noise, response = np.vstack([np.diag(plan.process_std), np.zeros((size, size))]), np.diag(plan.prior_std)
    for index, (transition, rows) in enumerate(zip(transitions[:, :size, :size], gradients[:, : plan.n_outputs, :size], strict=True)):
        for row in rows if index % plan.settings.stride == 0 else ():
            spread = row @ root[:size]
            variance = 1 + spread @ spread
            root = root - np.outer(root @ spread, spread) / (variance + math.sqrt(variance))
        root[:size], response = transition @ root[:size], np.clip(transition @ response, -1e100, 1e100)
        if plan.has_process_noise:
            root = np.linalg.qr(np.hstack([root, noise]).T, "r").T
    directions, kept, _ = np.linalg.svd(root[size:], full_matrices=False)
    lasting = np.linalg.norm(response @ directions[:, kept > _LEARNT], axis=1)
    blind = (lasting > 0.05 * plan.prior_std) & (np.linalg.norm(root[:size], axis=1) > 0.05 * plan.prior_std) & (plan.prior_std > 0)
    return tuple(name for name, is_blind in zip(plan.names, blind, strict=True) if is_blind)


def _listed(names: tuple[str, ...]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))

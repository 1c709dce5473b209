"""The nominal run along which a problem is checked."""

from __future__ import annotations

import functools

import numpy as np

from ..core import tuning
from ..core.plan import Plan
from ..study.problem import Problem
from ..study.recording import Log
from ..study.simulation import play, signals_of
from ..support import limits
from ..support.buffered import Buffered, over_rows
from ..support.errors import InputError

_LONG_ENOUGH = 3000  # samples of a run that later leaves the finite numbers, as an unstable plant does with no feedback
_LONGEST_GAP = 100  # in dt; the rest of a gap in a log is left out
# The cache of Jacobians, since the windows that are checked overlap.
_KEPT_SAMPLES = 4096
_KEPT_NUMBERS = 2**22


class Trajectory:
    """A nominal run, with the Jacobians of each sample's step and of its whitened channels."""

    def __init__(self, problem: Problem, plan: Plan, log: Log | None, substeps: int) -> None:
        model = plan.model
        scenario = problem.scenario if log is None else None
        self.is_noisy = plan.noise.is_stated and (scenario is None or scenario.measurement_std != 0)
        if scenario:
            t = _times(plan, scenario.duration)
            initial = scenario.initial
            (u, parameters) = signals_of(model, scenario, t)
        else:
            initial = {**model.parameters, **_start(plan, log)}
            (t, u) = _inputs(plan, log)
            parameters = np.broadcast_to([initial[name] for name in model.parameters], (len(u), len(model.parameters)))
        truth, y = play(plan, substeps, initial, t, u, parameters, np.zeros((len(u), len(model.states))))
        names = [*plan.augmented.states, *plan.augmented.parameters, *model.algebraics]
        is_finite = (np.abs(truth[:, : len(names)]) < 1e100).all(axis=1) & np.isfinite(y).all(axis=1)
        count = int(np.append(is_finite, False).argmin())
        if count < min(len(u), max(_LONG_ENOUGH, 2 * plan.schedule.span + 3)):
            raise InputError("the model does not stay finite")
        self.u = plan.signals.table(u, t, plan.values)[:count]
        self.y = y[:count]
        self.substeps = substeps
        self.u[:, plan.signals.parts["starts"]] = truth[:count, len(names) - len(model.algebraics) : len(names)]
        self._next_u = np.vstack([self.u[1:], self.u[-1:]])
        self.estimates = truth[:count, [names.index(name) for name in plan.names]]
        size = np.maximum(np.abs(self.estimates).max(axis=0), np.abs(plan.prior.guess))
        self.scale = np.where(size > 0, size, 1.0)
        self._plan = plan
        self._flow = Buffered(plan.functions.flow_kernel)
        self._sense = Buffered(plan.functions.channels_kernel)
        self._filter_flow = Buffered(plan.functions.filter_flow_kernel)
        self._constraints = Buffered(plan.functions.constraints.rows) if plan.sizes.equalities else None
        kept = functools.lru_cache(min(_KEPT_SAMPLES, _KEPT_NUMBERS // plan.sizes.estimates**2))
        self._transition = kept(lambda index: self.step(index, substeps)[1])

    def steps(self, substeps: int) -> np.ndarray:
        """Every estimate, one sample later."""
        across = self._plan.functions.over_one_sample(substeps, self._plan.known, self._plan.settings.dt)
        return over_rows(across, self.estimates, self.u, self._next_u)[0]

    def step(self, index: int, substeps: int) -> tuple[np.ndarray, np.ndarray]:
        """The estimate one sample later, and its Jacobian."""
        states = self._plan.sizes.states
        estimate = self.estimates[index].copy()
        total = np.eye(len(estimate))
        dt = self._plan.settings.dt
        with np.errstate(all="ignore"):
            for done in range(substeps):
                drive = self._plan.signals.drive(self.u[index], self._next_u[index], done * dt / substeps, dt)
                estimate[:states], jacobian = self._flow(estimate, drive, self._plan.known, dt / substeps)
                total[:states] = jacobian.reshape(-1, states).T @ total
        return estimate, total

    def noise_root(self, index: int) -> np.ndarray:
        """Of the process noise over the interval that follows a sample."""
        dt = self._plan.settings.dt
        drive = self._plan.signals.drive(self.u[index], self._next_u[index], 0, dt)
        return np.nan_to_num(self._plan.noise_root(self.estimates[index], drive, dt))

    def linearised(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """For each of those samples, the transition of z and the gradients of the channels over their noise.

        An equality counts as a further, very good channel.
        """
        plan = self._plan
        samples = range(start, min(stop, len(self.estimates)))
        sense = self._sense
        filter_flow = self._filter_flow
        count = len(samples)
        noise = plan.noise.channel_std(plan.noise.output_std)
        transitions = np.zeros((count, plan.sizes.variables, plan.sizes.variables))
        gradients = np.zeros((count, plan.sizes.channels + plan.sizes.equalities, plan.sizes.variables))
        filters = plan.functions.filter_start
        for row, index in enumerate(samples):
            arguments = np.append(self.estimates[index], filters), self.u[index], plan.known, 1.0, plan.settings.dt
            gradients[row, : plan.sizes.channels] = (
                sense(*arguments)[1].reshape(plan.sizes.channels, -1) / noise[:, None]
            )
            if self._constraints:
                rows = self._constraints(self.estimates[index], self.u[index], plan.known)[1].reshape(
                    -1, plan.sizes.estimates
                )
                gradients[row, plan.sizes.channels :, : plan.sizes.estimates] = (
                    tuning.EQUALITY_STD / tuning.EQUALITY_SLACK * rows[: plan.sizes.equalities]
                )
            transitions[row, : plan.sizes.estimates, : plan.sizes.estimates] = self._transition(index)
            if plan.sizes.filter_states:
                filters, jacobian = filter_flow(*arguments)
                transitions[row, plan.sizes.estimates :] = jacobian.reshape(plan.sizes.variables, -1).T
        return np.nan_to_num(transitions, posinf=0, neginf=0), np.nan_to_num(gradients, posinf=0, neginf=0)


def _times(plan: Plan, duration: float) -> np.ndarray:
    samples = min(max(round(duration / plan.settings.dt), 2 * plan.schedule.span + 2) + 1, limits.SIMULATED_SAMPLES)
    return plan.settings.dt * np.arange(samples)


def _start(plan: Plan, log: Log | None) -> dict[str, float]:
    # A guess of zero is often a point of rest, where nothing could be seen.
    nudge = 0.3 * np.minimum(plan.scales.typical, 1) * (1 + np.arange(plan.sizes.estimates) / plan.sizes.estimates)
    start = np.where(plan.prior.guess == 0, nudge, plan.prior.guess)
    start = plan.prior.at_first_readings(start, log.y) if log else start
    return dict(zip(plan.names, plan.values.clip(start).tolist(), strict=True))


def _inputs(plan: Plan, log: Log | None) -> tuple[np.ndarray, np.ndarray]:
    """Times that are dt apart, and the inputs there."""
    dt = plan.settings.dt
    if not log:
        times = _times(plan, dt * max(200, 4 * plan.schedule.span))
        index = np.arange(plan.sizes.inputs)
        steps = times[:, None] / dt
        return times, 0.6 + 0.25 * np.sin(steps / (5 + index)) + 0.25 * np.sin(steps / (23 + 3 * index))
    t = np.cumsum(np.minimum(np.diff(log.t, prepend=log.t[0]), _LONGEST_GAP * dt))
    times = _times(plan, t[-1])
    return log.t[0] + times, np.reshape(log.u, (len(t), plan.sizes.inputs))[np.searchsorted(t, times + dt / 2) - 1]

"""One sample, from reading to result: the paper's Algorithms 1 to 3."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence

import numpy as np

from ..core.plan import Plan
from ..core.results import Column, Layout
from ..core.roots import square_root
from ..core.samples import INFINITE_READING
from ..core.status import Status
from ..core.values import Values
from ..support.buffered import Buffered
from .fitting import Fit, Fitter
from .history import Sample, SampleHistory
from .measurement import Measurement
from .motion import Belief, Motion
from .restart import leave_bounds_if_stuck, restart
from .smoothing import smoothed
from .state import Memory
from .window import Window

_FAILURES_BEFORE_RESET = 3
_LONGEST_WAIT = 16  # between restarts, in units of the patience
_COUNTED = np.array([Column.SOLVED, Column.ITERATIONS, Column.RESTARTED, Column.SOLVE_TIME, Column.STEP_TIME])


class Algorithm:
    def __init__(self, plan: Plan, layout: Layout) -> None:
        self.plan, self.layout, self._settings = plan, layout, plan.settings
        self.history = SampleHistory(plan)
        self.motion, measurement = Motion(plan, self.history), Measurement(plan)
        self.window = Window(plan, self.history, self.motion, measurement)
        self.fitter = Fitter(plan, self.motion, measurement)
        self.fitter.program(plan.settings.stride)
        self.fitter.build_time = 0.0
        self._outputs = Buffered(plan.stage.outputs)
        self._prior_root = np.diag(plan.prior_std)
        guess = np.where(plan.starts_at_reading, np.nan, plan.guess)
        patience = plan.settings.recovery.patience if plan.settings.recovery else 1
        self.memory = Memory(Belief(plan.guess, self._prior_root), guess, plan.values, patience)

    def take(self, t: float, u: Sequence[float], y: Sequence[float], std: Sequence[float] | None) -> np.ndarray:
        start, row = self._clock(), self.blank_rows(1)[0]
        infinite = any(abs(value) >= INFINITE_READING for value in y)
        filters_are_finite = self._record(t, u, [v if abs(v) < INFINITE_READING else math.nan for v in y], std)
        status = self._predict()
        if status is None:
            row[self.layout.predicted] = predicted = self.outputs(self.memory.live.mean, self.history.samples[-1])
            if filters_are_finite and np.isfinite(predicted).all():
                row[Column.RICHNESS], row[Column.RESIDUAL] = self._assess_candidate(predicted.tolist(), False)
                status = self._estimate(row)
            else:
                status = Status.MODEL_NOT_FINITE
        if status > Status.WAITING:
            self._recover()
        status = Status.INFINITE_READING if infinite and status.usable else status
        self.report(row, t, status, self.memory.live, self.memory.has_covariance)
        row[Column.STEP_TIME] = self._clock() - start
        return row

    def _estimate(self, row: np.ndarray) -> Status:
        """Algorithm 1. Algorithm 2 only widens the nodes, and Algorithm 3 adds the second return."""
        if self.window.count and self._since_node < self._settings.stride:
            self.keep_checkpoint(self.history.newest)
            return Status.PROPAGATED
        if not self._is_informative(row):
            self.keep_checkpoint(self.history.newest)
            return Status.SKIPPED
        self._update_buffer()
        fit = self._solve(row)
        if fit.status.usable:
            self.adopt(fit)
        return fit.status

    def _is_informative(self, row: np.ndarray) -> bool:
        """Algorithm 3's conditions AC1 and AC2, once the buffer is full."""
        plan = self.plan
        if self._settings.sampling is None or self.window.count < self._settings.horizon:
            return True
        whitened = self._assess_candidate(row[self.layout.predicted].tolist(), True)
        richness = whitened[0] if plan.richness_is_default else row[Column.RICHNESS]
        residual = whitened[1] if plan.residual_is_default else row[Column.RESIDUAL]
        has_reading = any(self.history.samples[-1].present)
        return bool(has_reading and richness >= plan.min_richness and residual >= plan.min_residual)

    def _assess_candidate(self, predicted: list[float], whitened: bool) -> tuple[float, float]:
        """delta_k and d_V with the newest sample as the candidate. `whitened` counts each output in its own std."""
        sample, memory = self.history.samples[-1], self.memory
        units = sample.values.measurement_std.tolist() if whitened else [1.0] * len(predicted)
        error = _distance(sample.y, predicted, units)
        if not self.window.count:
            return 0.0, error
        richness = memory.whitened_richness if whitened else memory.buffer_richness
        squares = memory.whitened_squares if whitened else memory.buffer_squares
        return richness + _distance(sample.y, self.window.y[0].tolist(), units), math.hypot(math.sqrt(squares), error)

    def _update_buffer(self) -> None:
        window, newest, horizon = self.window, self.history.newest, self._settings.horizon
        if not window.count:
            window.open(newest, self.memory.live)
        elif self._settings.sampling and window.count == horizon and self._since_node >= self.plan.max_gap:
            window.refill(self.memory.checkpoints)
        else:
            window.append(newest, self.memory.live.mean)
            if window.count > horizon:
                window.drop()

    def _solve(self, row: np.ndarray) -> Fit:
        start = self._clock()
        for index in range(0 if self._settings.solver.warm_start else self.window.count):
            self.window.start_node(index, self.memory.guess)
        fit = self.fitter.fit(self.window)
        if len(self.plan.bounded):
            fit = leave_bounds_if_stuck(self.plan, self.window, self.fitter, fit, self.memory.guess)
        if fit.status.usable and self._is_lost(fit):
            fit, row[Column.RESTARTED] = self._restart(fit), 1
        row[Column.SOLVED], row[Column.ITERATIONS], row[Column.COST] = 1, fit.iterations, fit.cost
        row[Column.SOLVE_TIME] = self._clock() - start
        return fit

    def adopt(self, fit: Fit) -> None:
        """Take the solved window's newest node as the estimate."""
        memory, window = self.memory, self.window
        mean = window.z[window.count - 1, : self.plan.n_estimates].copy()
        memory.live = Belief(mean, self._prior_root if fit.root is None else fit.root)
        memory.has_covariance = bool(self.plan.covariance_kind) and fit.root is not None
        memory.checkpoints = [(window.newest, memory.live)]
        changes, errors = (
            window.y[1 : window.count] - window.y[: window.count - 1],
            window.y[: window.count] - fit.fitted,
        )
        memory.buffer_richness, memory.buffer_squares = _buffer_sums(changes, errors)
        if self._settings.sampling:
            std = np.array([window.values(index).measurement_std for index in range(window.count)])
            memory.whitened_richness, memory.whitened_squares = _buffer_sums(changes / std[1:], errors / std)
        memory.status, memory.failures = int(fit.status), 0
        # A growing window with no reading to spare fits anything, so it cannot lift an earlier doubt.
        if not (memory.misfit > 1 and window.count < self._settings.horizon and fit.freedom < 1):
            memory.misfit = fit.misfit

    def keep_checkpoint(self, number: int) -> None:
        """Two checkpoints a window apart always leave one to refill from, so the history can be short."""
        memory = self.memory
        if self._settings.sampling and number - memory.checkpoints[0][0] >= max(self.plan.span, 1):
            memory.checkpoints = [(number, memory.live), memory.checkpoints[0]]

    def _record(self, t: float, u: Sequence[float], y: list[float], std: Sequence[float] | None) -> bool:
        plan, memory, window = self.plan, self.memory, self.window
        if window.count and self.history.newest - window.number[0] == plan.history - 1:
            window.retire(*smoothed(plan, window, memory.has_covariance))
        if plan.starts_at_reading.any():
            readings = np.array(y)[plan.measured_by]
            memory.guess = np.where(plan.starts_at_reading & ~np.isnan(readings), readings, memory.guess)
        return self.history.record(t, u, y, memory.values.with_std(std))

    def first_belief(self, values: Values) -> Belief:
        guess = self.memory.guess
        return Belief(values.clip(np.where(np.isnan(guess), self.plan.guess, guess)), self._prior_root)

    def outputs(self, estimate: np.ndarray, sample: Sample) -> np.ndarray:
        return self._outputs(estimate, sample.u, sample.values.vector[: self.plan.stage.n_known])[0]

    def _predict(self) -> Status | None:
        """Bring the estimate to the newest sample. If the model fails, hold it and widen its spread by the prior's."""
        memory, plan, newest = self.memory, self.plan, self.history.newest
        if not memory.started:
            memory.live = self.first_belief(self.history[newest].values)
            memory.started = bool(np.isfinite(memory.guess).all())
            memory.has_covariance = memory.started and plan.has_prior
            return None if memory.started else Status.WAITING
        if moved := self.motion.propagate(memory.live, newest - 1, newest, memory.has_covariance):
            memory.live = moved
            return None
        columns = np.hstack([memory.live.root, self._prior_root[:, : plan.n_states]])
        memory.live, memory.has_covariance = Belief(memory.live.mean, square_root(columns)), plan.has_prior
        return Status.MODEL_NOT_FINITE

    def _recover(self) -> None:
        """Give up the window; the next sample opens a new one from the prediction.

        If failures go on and the first guess would do better, the estimate itself is the cause.
        """
        memory, newest = self.memory, self.history.newest
        self.window.count, memory.misfit = 0, math.inf
        memory.failures += 1
        if memory.failures < _FAILURES_BEFORE_RESET:
            return
        fresh = self.first_belief(self.history[newest].values)
        outputs = self.outputs(fresh.mean, self.history[newest])
        if np.isfinite(outputs).all() and self.motion.propagate(fresh, newest - 1, newest, with_spread=False):
            memory.started, memory.failures = False, 0

    def _is_lost(self, fit: Fit) -> bool:
        memory, recovery = self.memory, self._settings.recovery
        if recovery is None:
            return False
        if fit.misfit <= 1:
            memory.disagreements, memory.patience = 0, recovery.patience
            return False
        memory.disagreements += 1
        return memory.disagreements >= memory.patience

    def _restart(self, fit: Fit) -> Fit:
        """When restarts do not help, the model is at fault, and they are tried less often."""
        memory, recovery = self.memory, self._settings.recovery
        assert recovery is not None
        fit, agrees = restart(self.plan, self.window, self.fitter, fit, memory.guess)
        memory.disagreements = 0
        memory.patience = recovery.patience if agrees else min(2 * memory.patience, _LONGEST_WAIT * recovery.patience)
        return fit

    def blank_rows(self, count: int) -> np.ndarray:
        """Of results, as for samples at which nothing was predicted or solved."""
        rows = np.full((count, self.layout.width), np.nan)
        rows[:, _COUNTED] = 0
        return rows

    def report(self, row: np.ndarray, t: float, status: Status, belief: Belief, has_covariance: bool) -> None:
        row[Column.T], row[Column.STATUS], row[self.layout.x] = t, status, belief.mean
        row[Column.MISFIT] = self.memory.misfit if status.usable else math.inf
        row[Column.COVARIANCE_KIND] = self.plan.covariance_kind * has_covariance
        if has_covariance:
            covariance = belief.root @ belief.root.T
            row[self.layout.covariance] = (covariance + covariance.T).ravel() / 2

    @property
    def _since_node(self) -> int:
        return self.history.newest - self.window.newest

    def _clock(self) -> float:
        return time.perf_counter() - self.fitter.build_time


def _distance(first: Sequence[float], second: Sequence[float], units: Sequence[float]) -> float:
    """Over the outputs that both have."""
    return math.hypot(*((a - b) / unit for a, b, unit in zip(first, second, units, strict=True) if a - b == a - b))


def _buffer_sums(changes: np.ndarray, errors: np.ndarray) -> tuple[float, float]:
    """The buffer's share of delta_k and of d_V squared."""
    return float(np.sqrt(np.fmax(changes**2, 0).sum(axis=1)).sum()), float(np.fmax(errors**2, 0).sum())

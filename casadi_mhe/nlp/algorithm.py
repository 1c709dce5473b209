"""One sample, from reading to result: the paper's Algorithms 1 to 3."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..core.engine import Engine, Refusal
from ..core.plan import Plan
from ..core.results import Column, Layout
from ..core.roots import square_root
from ..core.samples import INFINITE_READING
from ..core.status import Status
from ..support.buffered import Buffered
from ..support.interrupts import HeldInterrupt
from . import state
from .fitting import Fit, Fitter
from .history import SampleHistory
from .measurement import Measurement
from .motion import Belief, Motion
from .restart import leave_bounds_if_stuck, restart
from .window import Window

_FAILURES_BEFORE_RESET = 3
_LONGEST_WAIT = 16  # between restarts, in units of the patience
_TIME_MATCH = 1e-3  # of dt, for a late reading


class NlpEngine(Engine):
    def __init__(self, plan: Plan, layout: Layout) -> None:
        self._plan, self._layout, self._settings = plan, layout, plan.settings
        self._history = SampleHistory(plan)
        self._motion, measurement = Motion(plan, self._history), Measurement(plan)
        self.window = Window(plan, self._history, self._motion, measurement)
        self.fitter = Fitter(plan, self._motion, measurement)
        self.fitter.program(plan.settings.stride)
        self.fitter.build_time = 0.0
        self._outputs = Buffered(plan.stage.outputs)
        self._prior_root = np.diag(plan.prior_std)
        guess = np.where(plan.starts_at_reading, np.nan, plan.guess)
        patience = plan.settings.recovery.patience if plan.settings.recovery else 1
        self._memory = state.Memory(Belief(plan.guess, self._prior_root), guess, patience)

    def step(self, t: float, u: Sequence[float], y: Sequence[float]) -> np.ndarray:
        row = np.empty(self._layout.width)
        with HeldInterrupt() as interrupt, np.errstate(all="ignore"):
            self._take(t, u, y, row)
        if interrupt.pending:
            raise KeyboardInterrupt
        return row

    def run(self, samples: np.ndarray, rows: np.ndarray) -> None:
        split = 1 + self._plan.n_inputs
        with np.errstate(all="ignore"):
            for sample, row in zip(samples.tolist(), rows, strict=True):
                self._take(sample[0], sample[1:split], sample[split:], row)

    def _take(self, t: float, u: Sequence[float], y: Sequence[float], row: np.ndarray) -> None:
        start = self._clock()
        row[:] = np.nan
        row[Column.SOLVED] = row[Column.ITERATIONS] = row[Column.RESTARTED] = row[Column.SOLVE_TIME] = 0
        infinite = any(abs(value) >= INFINITE_READING for value in y)
        filters_are_finite = self._record(t, u, [v if abs(v) < INFINITE_READING else math.nan for v in y])
        status = self._predict()
        if status is None:
            row[self._layout.predicted] = predicted = self._outputs(self._memory.live.mean, u)[0]
            if filters_are_finite and np.isfinite(predicted).all():
                row[Column.RICHNESS], row[Column.RESIDUAL] = self._assess_candidate(predicted.tolist())
                status = self._estimate(row)
            else:
                status = Status.MODEL_NOT_FINITE
        if status > Status.WAITING:
            self._recover()
        self._report(Status.INFINITE_READING if infinite and status.usable else status, row)
        row[Column.T], row[Column.STEP_TIME] = t, self._clock() - start

    def _estimate(self, row: np.ndarray) -> Status:
        """Algorithm 1. Algorithm 2 only widens the nodes, and Algorithm 3 adds the second return."""
        if self.window.count and self._since_node < self._settings.stride:
            self._keep_checkpoint(self._history.newest)
            return Status.PROPAGATED
        if not self._is_informative(row[Column.RICHNESS], row[Column.RESIDUAL]):
            self._keep_checkpoint(self._history.newest)
            return Status.SKIPPED
        self._update_buffer()
        fit = self._solve(row)
        if fit.status.usable:
            self._adopt(fit)
        return fit.status

    def _is_informative(self, richness: float, residual: float) -> bool:
        """Algorithm 3's conditions AC1 and AC2, once the buffer is full."""
        if self._settings.sampling is None or self.window.count < self._settings.horizon:
            return True
        has_reading = any(self._history.samples[-1].present)
        return has_reading and richness >= self._plan.min_richness and residual >= self._plan.min_residual

    def _assess_candidate(self, predicted: list[float]) -> tuple[float, float]:
        """delta_k and d_V with the newest sample as the candidate."""
        y, memory = self._history.samples[-1].y, self._memory
        if not self.window.count:
            return 0.0, _distance(y, predicted)
        richness = memory.buffer_richness + _distance(y, self.window.y[0].tolist())
        return richness, math.hypot(math.sqrt(memory.buffer_squares), _distance(y, predicted))

    def _update_buffer(self) -> None:
        window, newest, horizon = self.window, self._history.newest, self._settings.horizon
        if not window.count:
            window.open(newest, self._memory.live)
        elif self._settings.sampling and window.count == horizon and self._since_node >= self._plan.max_gap:
            window.refill(self._memory.checkpoints)
        else:
            window.append(newest, self._memory.live.mean)
            if window.count > horizon:
                window.drop()

    def _solve(self, row: np.ndarray) -> Fit:
        start = self._clock()
        for index in range(0 if self._settings.solver.warm_start else self.window.count):
            self.window.start_node(index, self._memory.guess)
        fit = self.fitter.fit(self.window)
        if len(self._plan.bounded):
            fit = leave_bounds_if_stuck(self._plan, self.window, self.fitter, fit, self._memory.guess)
        if fit.status.usable and self._is_lost(fit):
            fit, row[Column.RESTARTED] = self._restart(fit), 1
        row[Column.SOLVED], row[Column.ITERATIONS], row[Column.COST] = 1, fit.iterations, fit.cost
        row[Column.SOLVE_TIME] = self._clock() - start
        return fit

    def _adopt(self, fit: Fit) -> None:
        """Take the solved window's newest node as the estimate."""
        memory, window = self._memory, self.window
        mean = window.z[window.count - 1, : self._plan.n_estimates].copy()
        memory.live = Belief(mean, self._prior_root if fit.root is None else fit.root)
        memory.has_covariance = bool(self._plan.covariance_kind) and fit.root is not None
        memory.checkpoints = [(window.newest, memory.live)]
        changes = (window.y[1 : window.count] - window.y[: window.count - 1]) ** 2
        memory.buffer_richness = float(np.sqrt(np.fmax(changes, 0).sum(axis=1)).sum())
        memory.buffer_squares, memory.failures = fit.squares, 0
        # A growing window with no reading to spare fits anything, so it cannot lift an earlier doubt.
        if not (memory.misfit > 1 and window.count < self._settings.horizon and fit.freedom < 1):
            memory.misfit = fit.misfit

    def _keep_checkpoint(self, number: int) -> None:
        """Two checkpoints a window apart always leave one to refill from, so the history can be short."""
        memory = self._memory
        if self._settings.sampling and number - memory.checkpoints[0][0] >= max(self._plan.span, 1):
            memory.checkpoints = [(number, memory.live), memory.checkpoints[0]]

    def _record(self, t: float, u: Sequence[float], y: list[float]) -> bool:
        for index in self._plan.starts_at_reading.nonzero()[0]:
            if not math.isnan(reading := y[self._plan.measured_by[index]]):
                self._memory.guess[index] = reading
        return self._history.record(t, u, y)

    def _first_belief(self) -> Belief:
        guess = self._memory.guess
        return Belief(self._plan.clip(np.where(np.isnan(guess), self._plan.guess, guess)), self._prior_root)

    def _predict(self) -> Status | None:
        """Bring the estimate to the newest sample. If the model fails, hold it and widen its spread by the prior's."""
        memory, plan, newest = self._memory, self._plan, self._history.newest
        if not memory.started:
            memory.live, memory.started = self._first_belief(), bool(np.isfinite(memory.guess).all())
            memory.has_covariance = memory.started and plan.has_prior
            return None if memory.started else Status.WAITING
        if moved := self._motion.propagate(memory.live, newest - 1, newest, memory.has_covariance):
            memory.live = moved
            return None
        columns = np.hstack([memory.live.root, self._prior_root[:, : plan.n_states]])
        memory.live, memory.has_covariance = Belief(memory.live.mean, square_root(columns)), plan.has_prior
        return Status.MODEL_NOT_FINITE

    def _recover(self) -> None:
        """Give up the window; the next sample opens a new one from the prediction.

        If failures go on and the first guess would do better, the estimate itself is the cause.
        """
        memory, newest = self._memory, self._history.newest
        self.window.count, memory.misfit = 0, math.inf
        memory.failures += 1
        if memory.failures < _FAILURES_BEFORE_RESET:
            return
        fresh = self._first_belief()
        outputs = self._outputs(fresh.mean, self._history[newest].u)[0]
        if np.isfinite(outputs).all() and self._motion.propagate(fresh, newest - 1, newest, with_spread=False):
            memory.started, memory.failures = False, 0

    def _is_lost(self, fit: Fit) -> bool:
        memory, recovery = self._memory, self._settings.recovery
        if recovery is None:
            return False
        if fit.misfit <= 1:
            memory.disagreements, memory.patience = 0, recovery.patience
            return False
        memory.disagreements += 1
        return memory.disagreements >= memory.patience

    def _restart(self, fit: Fit) -> Fit:
        """When restarts do not help, the model is at fault, and they are tried less often."""
        memory, recovery = self._memory, self._settings.recovery
        assert recovery is not None
        fit, agrees = restart(self._plan, self.window, self.fitter, fit, memory.guess)
        memory.disagreements = 0
        memory.patience = recovery.patience if agrees else min(2 * memory.patience, _LONGEST_WAIT * recovery.patience)
        return fit

    def _report(self, status: Status, row: np.ndarray) -> None:
        memory = self._memory
        row[Column.STATUS], row[self._layout.x] = status, memory.live.mean
        row[Column.MISFIT] = memory.misfit if status.usable else math.inf
        row[Column.COVARIANCE_KIND] = self._plan.covariance_kind * memory.has_covariance
        if memory.has_covariance:
            covariance = memory.live.root @ memory.live.root.T
            row[self._layout.covariance] = (covariance + covariance.T).ravel() / 2

    def amend(self, t: float, y: np.ndarray) -> Status | Refusal:
        history, window = self._history, self.window
        if history.newest < 0:
            return Refusal.NO_SUCH_SAMPLE
        if not window.count:
            return Refusal.TOO_OLD
        # After a long wait the history no longer holds the window's samples.
        oldest = int(window.number[0]) if window.number[0] >= history.oldest else max(window.newest + 1, history.oldest)
        number = min(range(oldest, history.newest + 1), key=lambda candidate: abs(history[candidate].t - t))
        if abs(history[number].t - t) > _TIME_MATCH * self._settings.dt + 4 * sys.float_info.epsilon * abs(t):
            return Refusal.TOO_OLD if t < history[oldest].t else Refusal.NO_SUCH_SAMPLE
        with np.errstate(all="ignore"):
            status = Status.PROPAGATED if history.amend(number, y.tolist()) else Status.MODEL_NOT_FINITE
            if status.usable and number <= window.newest:
                status = self._solve_again()
        if not status.usable:
            window.count = 0
        return status

    def _solve_again(self) -> Status:
        """Solve the window with its new readings, and carry the result over the samples since its newest node."""
        memory = self._memory
        self.window.reread()
        fit = self.fitter.fit(self.window)
        if not fit.status.usable:
            return fit.status
        before = memory.live, memory.has_covariance
        self._adopt(fit)
        for number in range(self.window.newest, self._history.newest):
            moved = self._motion.propagate(memory.live, number, number + 1, memory.has_covariance)
            if moved is None:
                memory.live, memory.has_covariance = before
                return Status.MODEL_NOT_FINITE
            memory.live = moved
            self._keep_checkpoint(number + 1)
        return fit.status

    def get_state(self) -> dict[str, Any]:
        return state.dump(self._memory, self._history, self.window)

    def set_state(self, saved: Mapping[str, Any]) -> None:
        self._memory = state.load(saved, self._history, self.window)

    @property
    def late_setup_time(self) -> float:  # type: ignore[override]
        return self.fitter.build_time

    @property
    def _since_node(self) -> int:
        return self._history.newest - self.window.newest

    def _clock(self) -> float:
        return time.perf_counter() - self.fitter.build_time


def _distance(first: Sequence[float], second: Sequence[float]) -> float:
    """Over the outputs that both have."""
    return math.hypot(*(a - b for a, b in zip(first, second, strict=True) if not math.isnan(a - b)))

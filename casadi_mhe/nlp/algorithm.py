"""One sample, from reading to result: the paper's Algorithms 1 to 3."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..core import roots
from ..core.doubt import Doubt
from ..core.plan import Plan
from ..core.results import Column, Layout
from ..core.samples import INFINITE_READING
from ..core.status import Status
from ..core.values import Values
from ..support.buffered import Buffered
from .accuracy import Accuracy
from .arrival import Arrival
from .bend import Bend, Way
from .fitting import Fit, Fitter
from .history import Sample, SampleHistory
from .measurement import Measurement
from .memory import Memory
from .motion import Belief, Motion, with_jacobian
from .policy import Policy
from .recovery import recover
from .restart import MOST_TRUST, Restarts
from .shared import SharedNoise
from .smoothing import smoothed
from .watch import Watch
from .window import Window

_COUNTED = np.array([Column.SOLVED, Column.ITERATIONS, Column.RESTARTED, Column.SOLVE_TIME, Column.STEP_TIME])


class Algorithm:
    def __init__(self, plan: Plan, layout: Layout) -> None:
        self.plan, self.layout, self._settings = plan, layout, plan.settings
        self.memory = memory = Memory.at_start(plan)
        self.history = SampleHistory(plan)
        self.motion, measurement = Motion(plan, self.history), Measurement(plan)
        self.watch = Watch(plan, memory)
        self._bend = Bend(plan, memory, self.motion, self.watch)
        arrival = Arrival(plan, memory, self.motion, measurement, self._bend) if plan.has_prior else None
        self.window = Window(plan, self.history, self.motion, measurement, arrival)
        self.fitter = Fitter(plan, self.motion, measurement)
        self.fitter.program(plan.settings.stride)
        self.fitter.build_time = 0.0
        self.policy = Policy(plan, memory, self.window, self.watch)
        self._restarts = Restarts(plan, memory, self.window, self.fitter, self.watch)
        self._accuracy = Accuracy(plan, memory, self.motion) if plan.has_fixed_steps else None
        shares_noise = plan.n_filter_states and plan.noise_is_diagonal and plan.noise_is_stated
        self._shared = SharedNoise(plan, self.history, self.window) if shares_noise else None
        self._outputs = Buffered(with_jacobian(plan.stage.outputs))
        self._derived = Buffered(plan.stage.derived_kernel) if plan.n_derived else None
        self._prior_root = np.diag(plan.prior_std)

    def take(self, t: float, u: Sequence[float], y: Sequence[float], std: Sequence[float] | None) -> np.ndarray:
        start, row, samples = self._clock(), self.blank_rows(1)[0], self.history.samples
        infinite = any(abs(value) >= INFINITE_READING for value in y)
        filters_are_finite = self._record(t, u, [v if abs(v) < INFINITE_READING else math.nan for v in y], std)
        status = self.predict(self._accuracy)
        if status is None and self.expect() and filters_are_finite:
            self.watch.take_newest(samples[-1])
            status = self.decide(row)
        status = Status.MODEL_NOT_FINITE if status is None else status
        if status > Status.WAITING:
            recover(self)
        elif status is not Status.PROPAGATED:
            self.watch.count_support(samples[-1])
        if self._accuracy and status.usable:
            if row[Column.SOLVED]:
                self._accuracy.corrected(self.window)
            self._accuracy.judge(samples[-1], bool(row[Column.SOLVED]), self.window.count)
        status = Status.INFINITE_READING if infinite and status.usable else status
        self.report(row, t, status, self.memory.live, self.memory.has_covariance)
        samples[-1] = self.report_derived(row, samples[-1], self.memory.live, self.memory.has_covariance)
        row[Column.STEP_TIME] = self._clock() - start
        return row

    def decide(self, row: np.ndarray) -> Status:
        """With the live estimate predicted for the newest sample: solve, or pass over it."""
        self.report_expected(row, self.history.samples[-1])
        row[Column.RICHNESS], row[Column.RESIDUAL] = self.policy.assess_candidate(self.history.samples[-1])
        return self._estimate(row)

    def _estimate(self, row: np.ndarray) -> Status:
        """Algorithm 1. Algorithm 2 only widens the nodes, and Algorithm 3 adds the second return."""
        if self.window.count and self._since_node < self._settings.stride:
            self.keep_checkpoint(self.history.newest)
            return Status.PROPAGATED
        if not self.policy.is_informative(self.history.samples[-1]):
            self.keep_checkpoint(self.history.newest)
            return Status.SKIPPED
        refills, before = self._refills(), self.memory.live.root
        self._update_buffer()
        fit = self._solve(row)
        if fit.status.usable:
            self.adopt(fit)
            if refills and self._accuracy and self.plan.has_prior:
                self._accuracy.refilled(before)
        return fit.status

    def _refills(self) -> bool:
        is_full = self.window.count == self._settings.horizon
        return bool(self._settings.sampling) and is_full and self._since_node >= self.plan.max_gap

    def _update_buffer(self) -> None:
        window, newest, horizon = self.window, self.history.newest, self._settings.horizon
        if not window.count:
            window.open(newest, self.memory.live)
            if self.memory.failures:
                window.release()
        elif self._refills():
            window.refill(self.memory.checkpoints)
        else:
            window.append(newest, self.memory.live.mean)
            if window.count > horizon:
                window.drop()

    def _solve(self, row: np.ndarray) -> Fit:
        plan, sample, start = self.plan, self.history.samples[-1], self._clock()
        if plan.has_prior and self._settings.loss and (output := self.watch.stepped_output(sample)) is not None:
            predicted, gradients = self.sense(self.memory.live.mean, sample)
            self._restarts.follow_step(gradients[output], sample.y[output] - predicted[output])
        if plan.has_prior and plan.sides:
            self._restarts.start_inside_if_stuck()
        for index in range(0 if self._settings.solver.warm_start else self.window.count):
            self.window.start_node(index, self.memory.guess)
        fit = self.fitter.fit(self.window)
        if plan.sides:
            fit = self._restarts.leave_bounds_if_stuck(fit)
        if self._settings.recovery and fit.status.usable and (again := self._restarts.restart_if_lost(fit)):
            fit, row[Column.RESTARTED] = again, 1
        row[Column.SOLVED], row[Column.ITERATIONS], row[Column.COST] = 1, fit.iterations, fit.cost
        row[Column.SOLVE_TIME] = self._clock() - start
        return fit

    def adopt(self, fit: Fit) -> None:
        """Take the solved window's newest node as the estimate."""
        memory, window, size = self.memory, self.window, self.plan.n_estimates
        window.first[window.count - 1] = window.z[window.count - 1]
        memory.live = Belief(
            window.z[window.count - 1, :size].copy(), self._prior_root if fit.root is None else fit.root
        )
        memory.has_covariance = bool(self.plan.covariance_kind) and fit.root is not None
        if self._shared and memory.has_covariance:
            memory.live = Belief(memory.live.mean, self._shared.root(memory.live.root))
        memory.checkpoints, memory.live_bend = [(window.newest, memory.live)], np.zeros(size)
        memory.status, memory.misfit, memory.unconverged = int(fit.status), fit.misfit, fit.unconverged
        memory.failures, memory.trust = 0, min(memory.trust + (fit.misfit <= 1), MOST_TRUST * self._settings.horizon)
        assert fit.fitted is not None
        self.policy.assess_buffer(fit.fitted)

    def keep_checkpoint(self, number: int) -> None:
        """Two checkpoints a window apart always leave one to refill from, so the history can be short."""
        memory = self.memory
        if self._settings.sampling and number - memory.checkpoints[0][0] >= max(self.plan.span, 1):
            memory.checkpoints = [(number, memory.live), memory.checkpoints[0]]

    def _record(self, t: float, u: Sequence[float], y: list[float], std: Sequence[float] | None) -> bool:
        plan, memory, window = self.plan, self.memory, self.window
        if window.count and self.history.newest - window.number[0] == plan.history - 1:
            window.retire(*self.smoothed())
        if plan.starts_at_reading.any():
            readings = np.array(y)[plan.measured_by]
            memory.guess = np.where(plan.starts_at_reading & ~np.isnan(readings), readings, memory.guess)
        return self.history.record(t, u, y, memory.values.with_std(std))

    def smoothed(self) -> tuple[np.ndarray, np.ndarray]:
        """Each node's fitted outputs, what is derived and its std; and a root of its covariance."""
        window, size, has_covariance = self.window, self.plan.n_estimates, self.memory.has_covariance
        fitted, spreads = smoothed(self.plan, window, has_covariance, self._shared)
        derived = [
            self._derive(window.sample(index), Belief(window.z[index, :size], root[:size]), has_covariance)
            for index, root in enumerate(spreads)
        ]
        return np.hstack([fitted, derived]), spreads

    def first_belief(self, values: Values) -> Belief:
        guess = self.memory.guess
        return Belief(values.clip(np.where(np.isnan(guess), self.plan.guess, guess)), self._prior_root)

    def predict(self, accuracy: Accuracy | None = None) -> Status | None:
        """Bring the estimate to the newest sample. If the model fails, hold it and widen its spread by the prior's."""
        memory, plan, samples, before = self.memory, self.plan, self.history.samples, self.memory.live
        if not memory.started:
            memory.live, memory.started = self.first_belief(samples[-1].values), bool(np.isfinite(memory.guess).all())
            memory.has_covariance = memory.started and plan.has_prior
            return None if memory.started else Status.WAITING
        moved = self.motion.advance(before, samples[-2], samples[-1], memory.has_covariance)
        if moved is None:
            root = roots.widened(before.root, self._prior_root[:, : plan.n_states])
            memory.live, memory.has_covariance = Belief(before.mean, root), plan.has_prior
            return self.motion.cause(before.mean, samples[-2], samples[-1])
        memory.live = moved
        if accuracy:
            accuracy.predicted(before.mean, samples[-2], samples[-1])
        if memory.has_covariance:
            self._bend_live(before)
        return None

    def _bend_live(self, before: Belief) -> None:
        settings, window, has_prior = self._settings, self.window, self.plan.has_prior
        if not window.count:
            return
        since_node = self._since_node
        if settings.sampling and since_node > settings.stride and self.watch.is_starved():
            self._bend.while_waiting(before, self._latest_way())
        elif has_prior and window.count < settings.horizon:
            self._bend.while_growing(before, self._latest_way(), self.history.newest - int(window.number[0]))
        elif not has_prior and since_node <= settings.stride and (since_node == 1 or self.memory.probes):
            self._bend.without_prior(before, self._latest_way(), since_node)

    def _latest_way(self) -> Way:
        newest = self.history.newest
        return Way(self.motion.path(newest - 1, newest), self.history[newest - 1], self.history[newest])

    def sense(self, estimate: np.ndarray, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        """The outputs, and their gradients as rows."""
        outputs, gradients = self._outputs(estimate, sample.u, sample.values.vector[: self.plan.stage.n_known])
        return outputs, gradients.reshape(len(estimate), -1).T

    def expecting(self, sample: Sample, belief: Belief, has_covariance: bool) -> Sample:
        """The sample, with the outputs that this belief predicts."""
        outputs, gradients = self.sense(belief.mean, sample)
        variance = (
            ((gradients @ belief.root) ** 2).sum(axis=1).tolist() if has_covariance else [math.nan] * len(outputs)
        )
        return replace(sample, predicted=outputs.tolist(), variance=variance)

    def expect(self) -> bool:
        """Leave the live estimate's prediction in the newest sample. Returns whether it is finite."""
        samples = self.history.samples
        samples[-1] = self.expecting(samples[-1], self.memory.live, self.memory.has_covariance)
        return all(map(math.isfinite, samples[-1].predicted))

    def blank_rows(self, count: int) -> np.ndarray:
        """Of results, as for samples at which nothing was predicted or solved."""
        rows = np.full((count, self.layout.width), np.nan)
        rows[:, _COUNTED] = 0
        return rows

    def report_expected(self, row: np.ndarray, sample: Sample) -> None:
        row[self.layout.predicted] = sample.predicted
        row[self.layout.predicted_std] = np.sqrt(sample.variance + sample.values.measurement_std**2)

    def report(self, row: np.ndarray, t: float, status: Status, belief: Belief, has_covariance: bool) -> None:
        named = self.plan.n_named
        row[Column.T], row[Column.STATUS], row[self.layout.x] = t, status, belief.mean[:named]
        row[Column.MISFIT] = self.memory.misfit if status.usable else math.inf
        row[Column.DOUBT] = self.watch.doubts(has_covariance) if status.usable else Doubt.UNUSABLE
        row[Column.COVARIANCE_KIND] = self.plan.covariance_kind * has_covariance
        if has_covariance:
            covariance = belief.root[:named] @ belief.root[:named].T
            row[self.layout.covariance] = (covariance + covariance.T).ravel() / 2

    def report_derived(self, row: np.ndarray, sample: Sample, belief: Belief, has_covariance: bool) -> Sample:
        """Returns the sample, with the algebraic states going on from these."""
        if not self._derived:
            return sample
        row[self.layout.derived.start :] = derived = self._derive(sample, belief, has_covariance)
        starts = derived[: len(self.plan.model.algebraics)].tolist()
        is_sound = all(map(math.isfinite, starts))
        return replace(sample, u=self.plan.signals.replaced(sample.u, "starts", starts)) if is_sound else sample

    def _derive(self, sample: Sample, belief: Belief, has_covariance: bool) -> np.ndarray:
        """The algebraic states and derived quantities, and then their std."""
        if not self._derived:
            return np.zeros(0)
        values, gradients = self._derived(belief.mean, sample.u, sample.values.vector[: self.plan.stage.n_known])
        std = np.linalg.norm(gradients.reshape(len(values), -1) @ belief.root, axis=1)
        return np.concatenate([values, std if has_covariance else std * np.nan])

    @property
    def _since_node(self) -> int:
        return self.history.newest - self.window.newest

    def _clock(self) -> float:
        return time.perf_counter() - self.fitter.build_time

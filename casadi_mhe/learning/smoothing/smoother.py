"""Gauss-Newton on a whole log. Each iteration is a Kalman smoother, in time and memory linear in the log's length."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...core.plan import Plan
from .barrier import Barrier
from .kalman import Kalman
from .time_grid import Track

_CHUNK_ENTRIES = 2**21  # what the backward pass needs is made again, this much at a time
_ITERATIONS = 80
_CONVERGED = 1e-5  # a step, in std
_STILL_LINEAR, _READING_STILL_LINEAR = 0.01, 0.1  # as for the arrival cost


class Part(NamedTuple):
    """The smoother's results for some rows."""

    rows: slice
    innovations: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray


class Smoother:
    """It starts from `filtered`, an estimator's estimate at each sample. `plan` may have other values than `kalman`.

    With estimated parameters and noise in the model, the optimum over both would make the parameters drift. So a row's
    states then stay linearised where a filter had them, as long as that holds at the smoothed estimate too.
    """

    def __init__(self, kalman: Kalman, track: Track, filtered: np.ndarray, plan: Plan) -> None:
        self._kalman = kalman
        self._track = track
        self._plan = plan
        keeps = plan.sizes.named > plan.sizes.states and plan.noise.is_disturbed
        self._shared = np.append(plan.values.vector, keeps)
        self._first = np.pad(filtered, [(0, 0), (0, plan.sizes.input_noise)])[track.sample]
        self._fill_gaps()
        self.mean = self._first.copy()
        self.std = np.tile(plan.scales.typical, (len(track), 1))
        self.last_step, self.iterations = np.zeros(len(track)), 0  # the first in std
        self._is_kept = np.full((2, len(track), 1), keeps)  # the step, and the readings
        self._barrier: Barrier | None = None
        self._prior_mean = plan.values.clip(plan.prior.at_first_readings(plan.prior.guess, track.log.y))
        self._review(may_give_up=False)

    def solve(self, progress: Callable[[], object] = lambda: None) -> bool:
        """Returns whether it converged."""
        length = 1.0
        before = np.inf
        while self.iterations < _ITERATIONS:
            self.iterations += 1
            target = np.empty_like(self.mean)
            for part in self.parts(bounded=True):
                target[part.rows] = part.mean
                if self._barrier is None:
                    self.std[part.rows] = np.sqrt(np.abs(part.covariance[:, :: self._plan.sizes.estimates + 1]))
                progress()
            if not np.isfinite(target).all():
                return False
            self.last_step = (np.abs(target - self.mean) / (self.std + 1e-9 * np.abs(target) + 1e-300)).max(axis=1)
            step = self.last_step.max()
            is_settled = self._bound(target)
            length = max(length / 2, 0.1) if step > 0.9 * before and is_settled else min(1.5 * length, 1)
            self.mean += length * (target - self.mean)
            self.mean = self._plan.values.clip(self.mean)
            before = step
            if not self._review(may_give_up=True) and step < _CONVERGED and is_settled:
                return True
        return False

    def parts(self, bounded: bool) -> Iterator[Part]:
        """One pass, from the last rows to the first."""
        kalman = self._kalman
        track = self._track
        size = self._plan.sizes.estimates
        free = np.arange(size) < self._plan.sizes.diffuse
        carried = kalman.start(np.where(free, self.mean[0], self._prior_mean))
        count = len(track)
        chunk = max(64, _CHUNK_ENTRIES // kalman.forward.width)
        split = kalman.innovations["predicted_std"].stop
        checkpoints = []
        for start in range(0, count, chunk):
            rows = slice(start, min(start + chunk, count))
            checkpoints.append((rows, carried.copy()))
            results = kalman.forward(carried, track.rows[rows], self._guide(rows, bounded), self._shared)
        back = np.append(np.zeros(size), np.eye(size))
        for rows, carried in reversed(checkpoints):
            if rows.stop < count:
                results = kalman.forward(carried, track.rows[rows], self._guide(rows, bounded), self._shared)
            smoothed = kalman.backward(back, results[::-1, split:], np.empty((len(results), 0)), np.empty(0))[::-1]
            yield Part(rows, results[:, :split], smoothed[:, :size], smoothed[:, size:])

    def report(self, rows: slice, covariance: np.ndarray) -> np.ndarray:
        """The estimates within their constraints, what is derived, and its std."""
        guide = np.hstack([self.mean[rows], covariance])
        starts = self._starts[rows.start].copy()
        return self._kalman.report(starts, self._track.rows[rows], guide, self._shared)

    def _fill_gaps(self) -> None:
        """Within a gap, start from the model's own path."""
        track = self._track
        kalman = self._kalman
        for sample in np.flatnonzero(np.diff(track.ends) > 1):
            rows = slice(track.ends[sample] + 1, track.ends[sample + 1])
            carried = kalman.start(self._first[rows.start - 1], True)
            none = np.empty((rows.stop - rows.start, 0))
            path = kalman.simulation(carried, track.rows[rows], none, self._shared)[:, -self._plan.sizes.estimates :]
            self._first[rows] = np.where(np.isfinite(path), path, self._first[rows])

    def _guide(self, rows: slice, bounded: bool) -> np.ndarray:
        before = np.maximum(np.arange(rows.start, rows.stop) - 1, 0)
        sides = np.zeros((2, rows.stop - rows.start, self._kalman.n_sides))
        left = np.where(self._is_kept[0, rows], self._first[before], self.mean[before])
        read = np.where(self._is_kept[1, rows], self._origin[rows], self.mean[rows])
        if bounded and self._barrier:
            sides[:] = self._stiffness[rows], self._aims[rows]
        return np.hstack([left, read, self.mean[rows], self._weights[rows], *sides])

    def _reviewed(self, mean: np.ndarray) -> Iterator[tuple[slice, dict[str, np.ndarray]]]:
        kalman = self._kalman
        track = self._track
        starts = self._plan.values.guess.copy()
        chunk = max(64, _CHUNK_ENTRIES // kalman.forward.width)
        self._starts = {}
        for start in range(0, len(track), chunk):
            rows = slice(start, min(start + chunk, len(track)))
            self._starts[start] = starts.copy()
            before = np.maximum(np.arange(rows.start, rows.stop) - 1, 0)
            guide = np.hstack([self._first[before], mean[before], mean[rows]])
            results = kalman.review(starts, track.rows[rows], guide, self._shared)
            yield rows, {name: results[:, part] for name, part in kalman.reviewed.items()}

    def _review(self, may_give_up: bool) -> bool:
        """Take up the new estimates. Returns whether a row had to give up the filter's linearisation."""
        plan = self._plan
        loss = self._plan.settings.loss
        kept = self._is_kept.sum()
        self._first[:, plan.sizes.states :] = self.mean[:, plan.sizes.states :]
        self._origin = np.empty_like(self.mean)
        self._weights = np.ones((len(self.mean), plan.sizes.outputs))
        for rows, found in self._reviewed(self.mean):
            self._origin[rows] = found["origin"]
            if loss:
                self._weights[rows] = np.sqrt(loss.threshold / np.fmax(np.abs(found["residuals"]), loss.threshold))
            if may_give_up:
                allowed = _STILL_LINEAR * np.hypot(self.std[rows], plan.noise.process_std) + 1e-14 * np.abs(
                    self.mean[rows]
                )
                self._is_kept[0, rows, 0] &= (np.abs(found["miss"]) <= allowed).all(axis=1)
                self._is_kept[1, rows, 0] &= (np.abs(found["reading_miss"]) <= _READING_STILL_LINEAR).all(axis=1)
        return bool(self._is_kept.sum() < kept)

    def _bound(self, target: np.ndarray) -> bool:
        """Move the barrier on, once there has been a violation. Returns whether the bounds are settled."""
        if not self._kalman.n_sides:
            return True
        ends = self._track.ends
        margins = np.vstack([found["margins"] for _, found in self._reviewed(target)])[ends]
        if self._barrier:
            self._barrier.take(margins)
        elif (margins >= 0).all():
            return True
        else:
            self._barrier = Barrier(
                np.abs(margins),
                np.abs(np.minimum(margins, 0)).max(axis=0) + 1e-9 * np.abs(margins).max(axis=0) + 1e-100,
            )
        self._stiffness, self._aims = np.zeros((2, len(target), margins.shape[1]))
        self._stiffness[ends] = self._barrier.stiffness
        self._aims[ends] = self._barrier.aims
        return self._barrier.has_settled

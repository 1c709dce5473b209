"""The negative logarithm of the posterior, by the prediction error decomposition.

A Kalman filter turns the readings into independent innovations v_k, each with its std s_k. So

    cost = sum over k of  (v_k / s_k)^2 / 2 + log s_k,    plus the priors' terms.

Finite differences give the derivatives of v and of log s. From those come the gradient, and Fisher's information

    sum over k of  dv_k dv_k' / s_k^2 + 2 dlog s_k dlog s_k'.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...core import tuning
from ..smoothing.kalman import Kalman
from ..smoothing.row_model import shared_of
from ..smoothing.time_grid import TimeGrid
from .unknowns import Unknowns


@dataclass
class Derivatives:
    """At a point, by the chosen unknowns. The first two have a row for each reading, in the order of `residuals`."""

    of_errors: np.ndarray  # over their std, and with the root of an outlier's weight
    of_log_std: np.ndarray
    residuals: np.ndarray  # the whitened errors, with the same root
    gradient: np.ndarray
    information: np.ndarray  # Fisher's, of the data alone
    prior: np.ndarray  # the diagonal that the priors add

    @property
    def curvature(self) -> np.ndarray:
        return np.asarray(self.information + np.diag(self.prior))


class Likelihood:
    """Of the logs, by an extended Kalman filter's innovations or, if it `simulates`, by the model's own response.

    `linearisation_points` has, for each log's first rows, where to linearise in place of the filter's own estimate.
    `linear_term` is the gradient of a linear term that is added to the cost.
    `values_before` has the p0 of each gain: see core/dynamics/instruments.py.
    `on_pass` hears of each pass over the logs.
    """

    def __init__(
        self, unknowns: Unknowns, kalman: Kalman, grids: list[TimeGrid], simulates: bool, on_pass: Callable[[], None]
    ) -> None:
        self.unknowns = unknowns
        self.kalman = kalman
        self.grids = grids
        self.simulates = simulates
        self._on_pass = on_pass
        self.linearisation_points = [np.empty((0, kalman.plan.sizes.estimates)) for _ in grids]
        self.values_before = unknowns.values(unknowns.start)
        self.linear_term = np.zeros(len(unknowns.start))
        self._steps = tuning.FIRST_DIFFERENCE * unknowns.scale
        self._is_read = [grid.rows[:, grid.parts["present"]] > 0 for grid in grids]
        self.n_readings = sum(int(part.sum()) for part in self._is_read)
        self._prior_weight = unknowns.prior_weight.copy()
        if not simulates:  # the filter has the prior of the first states itself
            self._prior_weight[unknowns.chosen("first")] = 0
        self._points: list[np.ndarray] = []
        self.linearise_at(self.linearisation_points)

    def linearise_at(self, linearisation_points: list[np.ndarray]) -> None:
        size = self.kalman.plan.sizes.estimates
        self.linearisation_points = linearisation_points
        self._points = [np.zeros((len(grid), 0 if self.simulates else 1 + 2 * size)) for grid in self.grids]
        for given, points in zip(self._points, linearisation_points, strict=True):
            if len(points):
                given[: len(points)] = np.column_stack(
                    [np.ones(len(points)), np.vstack([points[:1], points[:-1]]), points]
                )

    def results(self, point: np.ndarray) -> list[np.ndarray]:
        """For each row of each log: the innovations, and then the estimate."""
        self._on_pass()
        unknowns = self.unknowns
        kalman = self.kalman
        shared = shared_of(kalman.plan, unknowns.values(point), True, before=self.values_before)
        step, first = (kalman.simulation, point) if self.simulates else (kalman.filter, unknowns.start)
        return [
            step(kalman.start(unknowns.first_state(first, index), self.simulates), grid.rows, given, shared)
            for index, (grid, given) in enumerate(zip(self.grids, self._points, strict=True))
        ]

    def innovations(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each reading's whitened error and the logarithm of its std, log by log and then sensor by sensor."""
        pairs = list(zip(self.results(point), self._is_read, strict=True))
        whitened, log_std = (
            np.concatenate([results[:, self.kalman.innovations[name]].T[is_read.T] for results, is_read in pairs])
            for name in ("whitened", "log_std")
        )
        return whitened, log_std

    def series(self) -> list[np.ndarray]:
        """For each log and sensor, the rows of its readings, counted through all the logs."""
        starts = np.cumsum([0, *map(len, self.grids)])
        return [
            start + np.flatnonzero(column)
            for start, part in zip(starts, self._is_read, strict=False)
            for column in part.T
        ]

    def __call__(self, point: np.ndarray) -> float:
        whitened, log_std = self.innovations(point)
        offsets = point - self.unknowns.start
        cost = self._loss(whitened)[0].sum() + log_std.sum() + ((self._prior_weight * offsets) ** 2).sum() / 2
        return float(cost + self.linear_term @ offsets) if math.isfinite(cost) else math.inf

    def derivatives(self, point: np.ndarray, chosen: np.ndarray) -> Derivatives:
        whitened, log_std = self.innovations(point)
        of_errors, of_log_std = np.zeros((2, chosen.sum(), len(whitened)))
        for row, index in enumerate(np.flatnonzero(chosen)):
            step = max(self._steps[index], 1e-9 * abs(point[index]))
            for signed in (step, -step) if point[index] + step <= self.unknowns.upper[index] else (-step,):
                shifted = point.copy()
                shifted[index] += signed
                moved, moved_log_std = self.innovations(shifted)
                if np.isfinite(moved.sum() + moved_log_std.sum()):
                    of_log_std[row] = (moved_log_std - log_std) / signed
                    of_errors[row] = (moved - whitened) / signed + whitened * of_log_std[row]
                    break
        root = np.sqrt(self._loss(whitened)[1])
        of_errors = of_errors * root
        residuals = root * whitened
        prior = self._prior_weight[chosen] ** 2
        gradient = (
            of_errors @ residuals + of_log_std @ (1 - residuals**2) + prior * (point - self.unknowns.start)[chosen]
        )
        information = of_errors @ of_errors.T + 2 * of_log_std @ of_log_std.T
        scale = self.unknowns.scale[chosen]
        self._steps[chosen] = np.clip(
            tuning.DIFFERENCE / np.sqrt(np.diag(information) + 1e-300), 1e-9 * scale, 1e-3 * scale
        )
        return Derivatives(
            of_errors.T, of_log_std.T, residuals, gradient + self.linear_term[chosen], information, prior
        )

    def _loss(self, whitened: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each reading's cost, and the weight under which least squares has the same gradient.

        Under Huber's own loss, outliers would still swell the noise by as much as they are wild.
        """
        if self.kalman.plan.settings.loss is None:
            return whitened**2 / 2, np.ones_like(whitened)
        spread = tuning.OUTLIER_WIDTH**2 + whitened**2
        usual = (1 - tuning.OUTLIER_SHARE) * np.exp(-(whitened**2) / 2)
        wild = tuning.OUTLIER_SHARE * math.sqrt(2 / math.pi) * tuning.OUTLIER_WIDTH / spread
        return -np.log(usual + wild), (usual + 2 * wild / spread) / (usual + wild)

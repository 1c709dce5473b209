"""The negative logarithm of the posterior, and its derivatives by finite differences of the innovations."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..smoothing.kalman import Kalman
from ..smoothing.time_grid import Track
from .unknowns import Unknowns

_OUTLIER_SHARE, _OUTLIER_WIDTH = 0.02, 3.0  # of the Cauchy distribution that is mixed in under Huber's loss
_FIRST_DIFFERENCE, _DIFFERENCE = 1e-5, 0.01  # of an unknown's scale; and then of its std, if the others were known


@dataclass
class Slopes:
    """At a point, by the chosen unknowns. The first two have a row for each reading, in the order of `pulls`."""

    of_errors: np.ndarray  # over their std, and with the root of an outlier's weight
    of_log_std: np.ndarray
    pulls: np.ndarray  # the whitened errors, with the same root
    gradient: np.ndarray
    information: np.ndarray  # Fisher's, of the data alone
    prior: np.ndarray  # the diagonal that the priors add

    @property
    def curvature(self) -> np.ndarray:
        return np.asarray(self.information + np.diag(self.prior))


class Likelihood:
    """Of the logs, by an extended Kalman filter's innovations or, if it `simulates`, by the model's own response.

    `references` has, for the first rows of each log, where to linearise in place of the filter's own estimate.
    `tilt` adds a linear term. `on_pass` hears of each pass over the logs.
    """

    def __init__(
        self, unknowns: Unknowns, kalman: Kalman, tracks: list[Track], simulates: bool, on_pass: Callable[[], None]
    ) -> None:
        self.unknowns = unknowns
        self.kalman = kalman
        self.tracks = tracks
        self.simulates = simulates
        self._on_pass = on_pass
        self.references = [np.empty((0, kalman.plan.sizes.estimates)) for _ in tracks]
        self.tilt = np.zeros(len(unknowns.start))
        self._steps = _FIRST_DIFFERENCE * unknowns.scale
        self._is_read = [track.rows[:, track.parts["present"]] > 0 for track in tracks]
        self.n_readings = sum(int(part.sum()) for part in self._is_read)
        self._prior_weight = unknowns.prior_weight * (simulates | ~unknowns.chosen("first"))
        self._guides: list[np.ndarray] = []
        self.refer(self.references)

    def refer(self, references: list[np.ndarray]) -> None:
        size = self.kalman.plan.sizes.estimates
        self.references = references
        self._guides = [np.zeros((len(track), 0 if self.simulates else 1 + 2 * size)) for track in self.tracks]
        for guide, points in zip(self._guides, references, strict=True):
            if len(points):
                guide[: len(points)] = np.column_stack(
                    [np.ones(len(points)), np.vstack([points[:1], points[:-1]]), points]
                )

    def results(self, point: np.ndarray) -> list[np.ndarray]:
        """For each row of each log: the innovations, and then the estimate."""
        self._on_pass()
        unknowns = self.unknowns
        kalman = self.kalman
        shared = np.append(self.unknowns.values(point), 1)
        step, first = (kalman.simulation, point) if self.simulates else (kalman.filter, unknowns.start)
        return [
            step(kalman.start(unknowns.first_state(first, index), self.simulates), track.rows, guide, shared)
            for index, (track, guide) in enumerate(zip(self.tracks, self._guides, strict=True))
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
        starts = np.cumsum([0, *map(len, self.tracks)])
        return [
            start + np.flatnonzero(column)
            for start, part in zip(starts, self._is_read, strict=False)
            for column in part.T
        ]

    def __call__(self, point: np.ndarray) -> float:
        whitened, log_std = self.innovations(point)
        offsets = point - self.unknowns.start
        cost = self._loss(whitened)[0].sum() + log_std.sum() + ((self._prior_weight * offsets) ** 2).sum() / 2
        return float(cost + self.tilt @ offsets) if math.isfinite(cost) else math.inf

    def slopes(self, point: np.ndarray, chosen: np.ndarray) -> Slopes:
        whitened, log_std = self.innovations(point)
        of_errors, of_log_std = np.zeros((2, chosen.sum(), len(whitened)))
        for row, index in enumerate(np.flatnonzero(chosen)):
            step = max(self._steps[index], 1e-9 * abs(point[index]))
            for signed in (step, -step) if point[index] + step <= self.unknowns.upper[index] else (-step,):
                moved, moved_log_std = self.innovations(point + signed * (np.arange(len(point)) == index))
                if np.isfinite(moved.sum() + moved_log_std.sum()):
                    of_log_std[row] = (moved_log_std - log_std) / signed
                    of_errors[row] = (moved - whitened) / signed + whitened * of_log_std[row]
                    break
        root = np.sqrt(self._loss(whitened)[1])
        of_errors = of_errors * root
        pulls = root * whitened
        prior = self._prior_weight[chosen] ** 2
        gradient = of_errors @ pulls + of_log_std @ (1 - pulls**2) + prior * (point - self.unknowns.start)[chosen]
        information = of_errors @ of_errors.T + 2 * of_log_std @ of_log_std.T
        scale = self.unknowns.scale[chosen]
        self._steps[chosen] = np.clip(_DIFFERENCE / np.sqrt(np.diag(information) + 1e-300), 1e-9 * scale, 1e-3 * scale)
        return Slopes(of_errors.T, of_log_std.T, pulls, gradient + self.tilt[chosen], information, prior)

    def _loss(self, whitened: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each reading's cost, and the weight under which least squares has the same gradient.

        Under Huber's own loss, outliers would still swell the noise by as much as they are wild.
        """
        if self.kalman.plan.settings.loss is None:
            return whitened**2 / 2, np.ones_like(whitened)
        spread = _OUTLIER_WIDTH**2 + whitened**2
        usual = (1 - _OUTLIER_SHARE) * np.exp(-(whitened**2) / 2)
        wild = _OUTLIER_SHARE * math.sqrt(2 / math.pi) * _OUTLIER_WIDTH / spread
        return -np.log(usual + wild), (usual + 2 * wild / spread) / (usual + wild)

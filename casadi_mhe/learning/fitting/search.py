"""Finds the most likely point, by Fisher's scoring within SciPy's trust region for bounded problems."""

from __future__ import annotations

import contextlib
import math

import numpy as np

from .likelihood import Likelihood, Slopes

_EVALUATIONS = 150
_CONVERGED, _NEAR_ENOUGH = 1e-4, 0.5  # what a further step promises to gain; the second is one std, where it stalls
_STALLED = 1e-3  # gained over a few iterations
_RUNG = math.log(10) / 2
_NO_EFFECT, _WORTHWHILE, _HOPELESS = 0.02, 0.3, 10.0  # changes in the cost
_REVIVALS = 4


class _Arrived(Exception):
    pass


class Search:
    """`point` is always the best so far."""

    def __init__(self, likelihood: Likelihood, point: np.ndarray, chosen: np.ndarray) -> None:
        self.likelihood = likelihood
        self.point = point.copy()
        self.chosen = chosen
        self.cost = math.inf
        self.has_converged = False
        self._is_noise = likelihood.unknowns.chosen("noises") & chosen
        self.vanished = np.zeros(len(point), bool)  # noise levels that ran to zero

    def run(self) -> None:
        self.cost = self.likelihood(self.point)
        self.has_converged = False
        if not math.isfinite(self.cost):
            return
        self._scale_noise()
        for _ in range(_REVIVALS):
            self._descend()
            if not self._revive():
                return
        self.has_converged = False

    def _tried(self, point: np.ndarray) -> float:
        if (cost := self.likelihood(point)) < self.cost:
            self.point = point
            self.cost = cost
        return cost

    def _scale_noise(self) -> None:
        """All levels by one factor, which leaves the filter's gain nearly as it is."""
        if self._is_noise.any():
            size = np.median(np.abs(self.likelihood.innovations(self.point)[0])) / 0.6745
            self._tried(self.point + np.clip(np.log(size), -15, 15) * self._is_noise)

    def _descend(self) -> None:
        """SciPy's solver takes residuals. So it gets one whose square is the cost, and rows that have the curvature."""
        from scipy.optimize import least_squares

        unknowns = self.likelihood.unknowns
        chosen = self.chosen
        origin = self.point
        scale = unknowns.scale[chosen]
        floor = 300.0 * (self.likelihood.n_readings + 1)
        costs = []
        lower, upper = ((limit - origin)[chosen] / scale for limit in (unknowns.lower, unknowns.upper))
        self.has_converged = not chosen.any()
        promise = math.inf

        def point_at(step: np.ndarray) -> np.ndarray:
            point = origin.copy()
            point[chosen] += scale * step
            return np.clip(point, unknowns.lower, unknowns.upper)

        def residuals(step: np.ndarray) -> np.ndarray:
            return np.append(math.sqrt(2 * max(self._tried(point_at(step)) + floor, 1)), np.zeros(len(step)))

        def jacobian(step: np.ndarray) -> np.ndarray:
            nonlocal promise
            slopes = self.likelihood.slopes(point_at(step), chosen)
            promise = self._promise(slopes, lower - step, upper - step)
            costs.append(self.cost)
            has_stalled = len(costs) > 4 and costs[-5] - costs[-1] < _STALLED
            if promise < _CONVERGED or has_stalled:
                raise _Arrived
            return np.vstack([slopes.gradient * scale / math.sqrt(2 * (self.cost + floor)), _root(slopes, scale)])

        if chosen.any():
            with contextlib.suppress(_Arrived):
                # A start on a bound would be moved off it by a hair, which would then be the size of the trust region.
                shift = np.ones(len(scale)) / math.sqrt(len(scale))
                options = {"ftol": None, "gtol": None, "xtol": 1e-13, "max_nfev": _EVALUATIONS, "x_scale": 1.0}
                least_squares(
                    lambda s: residuals(s - shift),
                    shift,
                    lambda s: jacobian(s - shift),
                    (lower + shift, upper + shift),
                    **options,
                )
            self.has_converged = promise < _NEAR_ENOUGH

    def _promise(self, slopes: Slopes, lower: np.ndarray, upper: np.ndarray) -> float:
        """What a Newton step would gain. To first order a variance is gone once its log std has fallen by a half."""
        from scipy.optimize import lsq_linear

        is_noise = self._is_noise[self.chosen]
        scale = self.likelihood.unknowns.scale[self.chosen]
        root = _root(slopes, scale)
        gradient = slopes.gradient * scale
        limits = np.where(is_noise, -0.5, np.minimum(lower, -1e-12)), np.where(is_noise, 5, np.maximum(upper, 1e-12))
        step = lsq_linear(root, -np.linalg.solve(root.T, gradient), limits, "bvls").x
        return float(-gradient @ step - ((root @ step) ** 2).sum() / 2)

    def _revive(self) -> bool:
        """A level that is far too small has no slope. So try each at ever larger sizes. Returns whether that helped.

        One that has run to zero is left at the largest size that makes no difference.
        """
        start = self.cost
        for index in np.flatnonzero(self._is_noise):
            point = self.point
            cost = self.cost
            unit = np.arange(len(self.point)) == index
            self.vanished[index] = self.likelihood(point - 8 * _RUNG * unit) < cost + _NO_EFFECT
            harmless = None
            rung = 0
            while point[index] + (rung := rung + 1) * _RUNG < self.likelihood.unknowns.upper[index]:
                if (tried := self._tried(point + rung * _RUNG * unit)) > cost + _HOPELESS:
                    if self.vanished[index] and harmless and self.cost > cost - _WORTHWHILE:
                        self.point, self.cost = harmless
                    break
                harmless = (point + rung * _RUNG * unit, tried) if tried < cost + _NO_EFFECT else harmless
            else:  # it has no effect at any size
                self.point, self.cost = (point, cost) if self.cost > cost - _WORTHWHILE else (self.point, self.cost)
        return self.cost < start - _WORTHWHILE


def _root(slopes: Slopes, scale: np.ndarray) -> np.ndarray:
    curvature = slopes.curvature * np.outer(scale, scale)
    sizes = np.sqrt(np.diag(curvature) + 1e-10)
    return np.asarray(np.linalg.cholesky(curvature / np.outer(sizes, sizes) + 1e-11 * np.eye(len(sizes))).T * sizes)

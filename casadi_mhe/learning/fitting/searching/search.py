"""Finds the most likely point, by Fisher's scoring within SciPy's trust region for bounded problems.

Scoring is Newton's method with the Fisher information in place of the Hessian:  step = -information^-1 gradient.

One rule is our own: after each descent, every noise level is tried at ever larger sizes. The case that needs it is a
level that starts a hundred times too small. The likelihood is flat there, and a descent would leave it.
"""

from __future__ import annotations

import contextlib
import math

import numpy as np

from ....core import tuning
from .likelihood import Derivatives, Likelihood

_RUNG = math.log(10) / 2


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
        self._is_noise = likelihood.unknowns.chosen("noises") & chosen & ~likelihood.unknowns.is_time
        self.vanished = np.zeros(len(point), bool)  # noise levels that ran to zero

    def run(self) -> None:
        self.cost = self.likelihood(self.point)
        self.has_converged = False
        if not math.isfinite(self.cost):
            return
        self._scale_noise()
        for _ in range(tuning.FIT_DESCENTS):
            self._descend()
            if not self._try_larger_levels():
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
            size = np.median(np.abs(self.likelihood.innovations(self.point)[0])) / 0.6745  # the median of |N(0, 1)|
            self._tried(self.point + np.where(self._is_noise, np.clip(np.log(size), -15, 15), 0))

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
            derivatives = self.likelihood.derivatives(point_at(step), chosen)
            promise = self._promise(derivatives, lower - step, upper - step)
            costs.append(self.cost)
            has_stalled = len(costs) > 4 and costs[-5] - costs[-1] < tuning.FIT_STALLED
            if promise < tuning.FIT_CONVERGED or has_stalled:
                raise _Arrived
            return np.vstack(
                [derivatives.gradient * scale / math.sqrt(2 * max(self.cost + floor, 1)), _root(derivatives, scale)]
            )

        if chosen.any():
            with contextlib.suppress(_Arrived):
                # A start on a bound would be moved off it by a hair, which would then be the size of the trust region.
                shift = np.ones(len(scale)) / math.sqrt(len(scale))
                options = {
                    "ftol": None,
                    "gtol": None,
                    "xtol": 1e-13,
                    "max_nfev": tuning.FIT_EVALUATIONS,
                    "x_scale": 1.0,
                }
                least_squares(
                    lambda s: residuals(s - shift),
                    shift,
                    lambda s: jacobian(s - shift),
                    (lower + shift, upper + shift),
                    **options,
                )
            self.has_converged = promise < tuning.FIT_NEAR_ENOUGH

    def _promise(self, derivatives: Derivatives, lower: np.ndarray, upper: np.ndarray) -> float:
        """What a Newton step would gain. To first order a variance is gone once its log std has fallen by a half."""
        from scipy.optimize import lsq_linear

        is_noise = self._is_noise[self.chosen]
        scale = self.likelihood.unknowns.scale[self.chosen]
        root = _root(derivatives, scale)
        gradient = derivatives.gradient * scale
        limits = np.where(is_noise, -0.5, np.minimum(lower, -1e-12)), np.where(is_noise, 5, np.maximum(upper, 1e-12))
        step = lsq_linear(root, -np.linalg.solve(root.T, gradient), limits, "bvls").x
        return float(-gradient @ step - ((root @ step) ** 2).sum() / 2)

    def _try_larger_levels(self) -> bool:
        """Returns whether that helped."""
        start = self.cost
        for index in np.flatnonzero(self._is_noise).tolist():
            self._climb(index)
        return self.cost < start - tuning.WORTHWHILE

    def _climb(self, index: int) -> None:
        """Up a ladder of sizes for one level. One that has run to zero is left at the largest that has no effect."""
        point = self.point
        cost = self.cost
        direction = np.zeros(len(point))
        direction[index] = 1
        self.vanished[index] = self.likelihood(point - 8 * _RUNG * direction) < cost + tuning.NO_EFFECT

        largest_harmless = None
        has_an_effect = False
        rung = 1
        while not has_an_effect and point[index] + rung * _RUNG < self.likelihood.unknowns.upper[index]:
            larger = point + rung * _RUNG * direction
            larger_cost = self._tried(larger)
            if larger_cost < cost + tuning.NO_EFFECT:
                largest_harmless = larger, larger_cost
            has_an_effect = larger_cost > cost + tuning.HOPELESS
            rung += 1

        if not self.cost > cost - tuning.WORTHWHILE:
            return
        if not has_an_effect:  # at any size
            self.point = point
            self.cost = cost
        elif self.vanished[index] and largest_harmless:
            self.point, self.cost = largest_harmless


def _root(derivatives: Derivatives, scale: np.ndarray) -> np.ndarray:
    curvature = derivatives.curvature * np.outer(scale, scale)
    sizes = np.sqrt(np.diag(curvature) + 1e-10)
    return np.asarray(np.linalg.cholesky(curvature / np.outer(sizes, sizes) + 1e-11 * np.eye(len(sizes))).T * sizes)

"""The model across the error bars, and not at one point: Stirling's interpolation (Nørgaard, Poulsen and Ravn 2000).

The sigma points are x + h s_k and x - h s_k, for h^2 = 3 and each column s_k of a root of the covariance P:

    secant  A s_k = (F(x + h s_k) - F(x - h s_k)) / (2 h)
    bend    b_k   = (F(x + h s_k) + F(x - h s_k) - 2 F(x)) / (2 h^2)

Then F has the mean F(x) + b, where b is the sum of the b_k, and the covariance A P A' + (h^2 - 1) sum of b_k b_k'.
We call b the second-order bias. Unlike a Jacobian, the secant sees past a flat place or a corner.
"""

from __future__ import annotations

import sys
from typing import NamedTuple

import numpy as np

from ...core import square_root, tuning
from ...core.plan.sizes import Sizes
from .history import Sample
from .propagation import Belief, Propagator

H_SQUARED = 3  # a Gaussian's kurtosis


class Interval(NamedTuple):
    path: np.ndarray
    source: Sample
    target: Sample


class Curvature(NamedTuple):
    """Each matrix is on the estimate."""

    bends: np.ndarray  # the columns b_k
    secant_misses: np.ndarray  # the columns A s_k, less what the Jacobian gives for them
    jacobian_change: np.ndarray  # A less the Jacobian

    @property
    def bias(self) -> np.ndarray:
        return self.bends.sum(axis=1)

    @property
    def noise_root(self) -> np.ndarray:
        return (H_SQUARED - 1) ** 0.5 * self.bends

    @property
    def largest(self) -> np.ndarray:
        """For each variable, the most by which the Jacobian misses along one column."""
        return np.abs(np.hstack([self.bends, self.secant_misses])).max(axis=1)


class SigmaPoints:
    def __init__(self, sizes: Sizes, propagator: Propagator) -> None:
        self._sizes = sizes
        self._propagator = propagator

    def curvature(self, start: Belief, interval: Interval, jacobian: np.ndarray | None = None) -> Curvature:
        """With no `jacobian` it finds only the bends.

        A pair of sigma points goes only as far as the bounds allow, so on a bound the Jacobian stands.
        """
        size = self._sizes.estimates
        integrate = self._propagator.integrate
        centre = integrate(start.mean, interval.path)
        lower, upper = interval.source.values.bounds
        room = np.maximum(np.minimum(start.mean - lower, upper - start.mean), 0)
        room += tuning.ON_BOUND * start.std  # or rounding would decide whether a column touches a bound
        found = Curvature(*np.zeros((3, size, size)))
        for index, column in enumerate(square_root.upper_triangular(start.root).T):
            if column[index] == 0:  # the later variables determine this one
                continue
            is_moved = column != 0
            length = (room[is_moved] / np.abs(column[is_moved])).min(initial=H_SQUARED**0.5)
            below = integrate(start.mean - length * column, interval.path) - centre
            above = integrate(start.mean + length * column, interval.path) - centre
            found.bends[:, index] = self._of_states((above + below) / 2, centre, interval) / H_SQUARED
            if jacobian is None:
                continue

            miss = (above - below) / 2 - length * jacobian[:size, :size] @ column
            found.secant_misses[:, index] = self._of_states(miss, centre, interval) / H_SQUARED**0.5
            # The root is triangular, so the earlier columns of the change are known.
            rest = found.secant_misses[:, index] - found.jacobian_change[:, :index] @ column[:index]
            found.jacobian_change[:, index] = rest / column[index]
        return found

    def _of_states(self, difference: np.ndarray, centre: np.ndarray, interval: Interval) -> np.ndarray:
        """Neither rounding nor an undefined model counts, nor what the equalities would take away."""
        counts = np.isfinite(difference) & (np.abs(difference) > 8 * sys.float_info.epsilon * np.abs(centre))
        counts[self._sizes.states :] = False
        return self._propagator.constraints.along_equalities(interval.target, centre, np.where(counts, difference, 0))

"""Keeps a whole log within its bounds, by a primal-dual interior point.

Newton's step towards  slack * multiplier = level  makes each bound one more reading for the smoother:

    margin = slack + level / multiplier  (its aim),    with the std  sqrt(slack / multiplier)  (one over its stiffness)
"""

from __future__ import annotations

import numpy as np

from ...core import tuning


class Barrier:
    """Arrays are samples x sides. Each pass solves for the whole log anew, so each entry takes a step of its own."""

    def __init__(self, margins: np.ndarray, sizes: np.ndarray) -> None:
        self._level = tuning.SMOOTHER_FIRST_BARRIER
        self._slack = np.maximum(margins, sizes)
        self._multiplier = self._level / self._slack
        self.has_settled = False

    @property
    def stiffness(self) -> np.ndarray:
        return np.sqrt(self._multiplier / self._slack)

    @property
    def aims(self) -> np.ndarray:
        return self._slack + self._level / self._multiplier

    def take(self, margins: np.ndarray) -> None:
        """Those that the smoother reached with the present stiffness and aims."""
        multiplier = self._multiplier / self._slack * (self.aims - margins)
        is_whole = (margins >= tuning.SMOOTHER_LEAST_FALL * self._slack) & (
            multiplier >= tuning.SMOOTHER_LEAST_FALL * self._multiplier
        )
        self._slack = np.maximum(margins, tuning.SMOOTHER_LEAST_FALL * self._slack)
        self._multiplier = np.maximum(multiplier, tuning.SMOOTHER_LEAST_FALL * self._multiplier)
        self.has_settled = self._level <= tuning.SMOOTHER_LAST_BARRIER and bool(
            (self._slack * self._multiplier < 100 * tuning.SMOOTHER_LAST_BARRIER).all()
        )
        if is_whole.mean() > 0.9:
            self._level = max(tuning.SMOOTHER_BARRIER_FACTOR * self._level, tuning.SMOOTHER_LAST_BARRIER)

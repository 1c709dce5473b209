"""Keeps a whole log within its bounds, by an interior point. To the smoother, each bound is one more reading."""

from __future__ import annotations

import numpy as np

_SHRINKING, _LAST = 0.2, 1e-8  # of the barrier
_MOST_CHANGE = 0.02  # the share of itself to which a slack or a dual may fall in one pass


class Barrier:
    """Arrays are samples x sides. Each pass solves for the whole log anew, so each entry takes a step of its own."""

    def __init__(self, margins: np.ndarray, sizes: np.ndarray) -> None:
        self._level = 0.1
        self._slack = np.maximum(margins, sizes)
        self._dual = self._level / self._slack
        self.has_settled = False

    @property
    def stiffness(self) -> np.ndarray:
        return np.sqrt(self._dual / self._slack)

    @property
    def aims(self) -> np.ndarray:
        return self._slack + self._level / self._dual

    def take(self, margins: np.ndarray) -> None:
        """Those that the smoother reached with the present stiffness and aims."""
        dual = self._dual / self._slack * (self.aims - margins)
        is_whole = (margins >= _MOST_CHANGE * self._slack) & (dual >= _MOST_CHANGE * self._dual)
        self._slack = np.maximum(margins, _MOST_CHANGE * self._slack)
        self._dual = np.maximum(dual, _MOST_CHANGE * self._dual)
        self.has_settled = self._level <= _LAST and bool((self._slack * self._dual < 100 * _LAST).all())
        if is_whole.mean() > 0.9:
            self._level = max(_SHRINKING * self._level, _LAST)

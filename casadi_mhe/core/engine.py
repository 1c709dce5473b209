"""What `Estimator` asks of an engine. Samples reach an engine already checked."""

from __future__ import annotations

import abc
import enum
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .status import Status


class Refusal(enum.IntEnum):
    """Why a late reading was not taken. The numbers are those of mhe.h."""

    TOO_OLD = 35
    NO_SUCH_SAMPLE = 36


class Engine(abc.ABC):
    late_setup_time = 0.0  # seconds spent building during steps, which step times leave out

    @abc.abstractmethod
    def step(self, t: float, u: Sequence[float], y: Sequence[float]) -> np.ndarray:
        """Take one sample, and return a new row of results."""

    @abc.abstractmethod
    def run(self, samples: np.ndarray, rows: np.ndarray) -> None:
        """Take each row of (t, inputs, outputs), and fill the same row of results."""

    @abc.abstractmethod
    def amend(self, t: float, y: np.ndarray) -> Status | Refusal:
        """Replace the readings of the sample at t by those of y that are not NaN."""

    @abc.abstractmethod
    def get_state(self) -> dict[str, Any]:
        """All that lasts between samples, as JSON values."""

    @abc.abstractmethod
    def set_state(self, state: Mapping[str, Any]) -> None:
        """The inverse of `get_state`. If it raises, nothing has changed."""

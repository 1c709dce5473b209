"""What the NLP engine remembers between samples, besides the history and the window."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..core.plan import Plan
from ..core.values import Values
from .motion import Belief


class Channel(NamedTuple):
    """The record of one sensor's prediction errors, each over its own std."""

    surprise: float = 0.0  # the latest
    sum: float = 0.0  # their fading sum, and the two parts of what its spread should be
    own_variance: float = 0.0
    common_std: float = 0.0
    run: int = 0  # outliers in a row, with their sign
    run_age: int = 0  # samples since the first of those
    silence: int = 0  # samples since a reading
    astray: int = 0  # readings in a row since the last solve that are far off in the sensor's own std


@dataclass
class Memory:
    """As `mhe_state` in C. Arrays and lists are replaced, never changed, so a step can be undone."""

    live: Belief  # at the newest sample
    guess: np.ndarray  # NaN until a state with no guess has had a reading
    values: Values  # for the next sample
    channels: list[Channel]
    bias: np.ndarray  # see accuracy.py
    latest_error: np.ndarray
    peak_change: np.ndarray
    arrival_bend: np.ndarray  # see bend.py
    live_bend: np.ndarray
    patience: int
    checkpoints: list[tuple[int, Belief]] = field(default_factory=list)  # earlier values of live, newer first
    started: bool = False
    has_covariance: bool = False
    buffer_richness: float = 0.0
    buffer_squares: float = 0.0
    whitened_richness: float = 0.0
    whitened_squares: float = 0.0
    status: int = 0  # of the last solve
    misfit: float = 0.0
    unconverged: bool = False
    failures: int = 0
    disagreements: int = 0
    trust: int = 0  # in the parameters: see restart.py
    awaiting: int = 0  # doubts that hold until `awaited` more nodes have fitted
    awaited: int = 0
    coarse: int = 0  # samples for which the RK4 step stays in doubt
    probes: bool = False
    absorbs: int = 0
    kept: int = 0  # nodes in a row that left with their first linearisation

    @classmethod
    def at_start(cls, plan: Plan) -> Memory:
        zeros, recovery = np.zeros(plan.n_estimates), plan.settings.recovery
        return cls(
            live=Belief(plan.guess, np.diag(plan.prior_std)),
            guess=np.where(plan.starts_at_reading, np.nan, plan.guess),
            values=plan.values,
            channels=[Channel()] * plan.n_outputs,
            bias=zeros,
            latest_error=zeros,
            peak_change=zeros,
            arrival_bend=zeros,
            live_bend=zeros,
            patience=recovery.patience if recovery else 1,
        )

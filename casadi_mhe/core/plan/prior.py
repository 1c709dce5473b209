"""What is known before the first sample: the guess, its std, and the starts of a restart."""

from __future__ import annotations

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from ...definition import covariance
from ...definition.model import Model
from ...definition.robust import Multistart
from ...definition.settings import Settings
from ...support.errors import InputError
from ..values import Slots
from .bounds import Bounds
from .entries import for_each
from .sizes import Sizes


@dataclass(frozen=True, slots=True)
class Prior:
    """Each array has an entry for each entry of the estimate."""

    is_given: bool  # otherwise there is no arrival cost, and the first node is diffuse
    guess: np.ndarray
    std: np.ndarray  # zero if none is given, but hidden states and input noise always have 1
    root: np.ndarray  # of the covariance
    measured_by: np.ndarray  # the output that measures it directly, or -1
    starts_at_reading: np.ndarray  # it has such an output, and no guess
    draws: np.ndarray  # a row for each start of a restart: its offset from the mean

    @property
    def is_correlated(self) -> bool:
        return bool(np.tril(self.root, -1).any())

    def at_first_readings(self, guess: np.ndarray, y: np.ndarray) -> np.ndarray:
        """`guess`, with each state that starts at a reading set to its first finite one in the log y."""
        start = guess.copy()
        for index in np.flatnonzero(self.starts_at_reading).tolist():
            readings = y[:, self.measured_by[index]]
            readings = readings[np.isfinite(readings)]
            if len(readings):
                start[index] = readings[0]
        return start


def resolve_prior(model: Model, settings: Settings, slots: Slots, sizes: Sizes, bounds: Bounds) -> Prior:
    names = (*model.states, *settings.estimate)
    outputs = model.output_names
    given = {**model.parameters, **settings.guess}
    guess = sizes.padded([given.get(name, 0.0) for name in names])
    inside = np.clip(guess, bounds.lower, bounds.upper)
    for index, name in enumerate(names):
        if name in given and guess[index] != inside[index]:
            raise InputError(f"the guess for {name!r} is {guess[index]}, outside its bounds {settings.bounds[name]}")
    std = np.ones(sizes.estimates)
    reported = [names[index] for index in slots.reported]
    std[slots.reported] = for_each("prior_std", settings.prior_std, reported, default=0.0)
    correlation = covariance.correlation(settings.prior_std, [*names, *[""] * sizes.input_noise])
    return Prior(
        is_given=settings.prior_std is not None,
        guess=inside,
        std=std,
        root=std[:, None] * covariance.root(correlation),
        measured_by=sizes.padded([outputs.index(name) if name in outputs else -1 for name in names], -1),
        starts_at_reading=sizes.padded([name in outputs and name not in given for name in names], False),
        draws=_latin_hypercube(settings.recovery, std),
    )


def _latin_hypercube(recovery: Multistart | None, std: np.ndarray) -> np.ndarray:
    """Each variable takes each of `starts` evenly spaced quantiles once, in an order of its own (McKay et al. 1979)."""
    if recovery is None:
        return np.zeros((0, len(std)))
    random = np.random.RandomState(recovery.seed)  # NumPy guarantees this stream across releases
    quantiles = [NormalDist().inv_cdf((index + 0.5) / recovery.starts) for index in range(recovery.starts)]
    return np.column_stack([own * random.permutation(quantiles) for own in std])

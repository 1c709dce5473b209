"""Keeps a log that a fit has seen from counting twice: once in the parameters' prior, and again as readings.

If the log had the share s of the fit's information, the prior for reading it again is

    inverse(P) = (1 - s) inverse(fitted covariance) + s inverse(the prior before the fit)

A log is known by its marks: the smallest hashes of its runs of readings. So a part of it is known too.
"""

from __future__ import annotations

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..core.plan import Plan
from ..definition import covariance
from ..definition.model import Model
from ..definition.settings import Settings
from .recording import Log

NOTE = "The fit has seen this log, so its share was taken out of the parameters' prior, not to count it twice."
_RUN = 24  # samples that one hash covers
_MARKS = 32
_UNKNOWN = 1e3  # where there was no prior before the fit, it is this many times the fitted std


@dataclass(frozen=True)
class SeenLog:
    marks: tuple[int, ...]
    share: float


@dataclass(frozen=True)
class Seen:
    """Each std is that of a fitted parameter."""

    logs: tuple[SeenLog, ...]
    fitted_std: Mapping[str, float]
    std_before: Mapping[str, float]

    def share_of(self, log: Log) -> float:
        own = _hashes(log)
        return min(sum(item.share for item in self.logs if np.isin(item.marks, own).any()), 1.0)

    def without(self, share: float, model: Model, given: Settings) -> Settings:
        """A prior that the user has widened since the fit is left alone."""
        prior = Plan(model, given).settings.prior_std
        if not isinstance(prior, Mapping):
            return given
        names = [name for name, std in self.fitted_std.items() if 0 < prior.get(name, 0) <= std * (1 + 1e-9)]
        if not names:
            return given
        std = np.array([prior[name] for name in names])
        before = np.array([self.std_before.get(name, _UNKNOWN * prior[name]) for name in names])
        fitted = np.linalg.inv(covariance.correlation(prior, names) + 1e-12 * np.eye(len(names)))
        widened = np.linalg.inv((1 - share) * fitted + share * np.diag(np.minimum(std / before, 1) ** 2))
        return replace(given, prior_std=covariance.with_block(prior, names, widened * np.outer(std, std)))


def marks_of(log: Log) -> tuple[int, ...]:
    return tuple(np.unique(_hashes(log))[:_MARKS].tolist())


def _hashes(log: Log) -> np.ndarray:
    """Of 48 bits, which JSON holds exactly. The readings count in single precision, as a text file may have them."""
    with np.errstate(over="ignore"):
        y = np.nan_to_num(np.asarray(log.y, np.float32).reshape(len(log), -1), nan=0, posinf=0, neginf=0)
    y = y + np.float32(0)  # -0 becomes 0, so that the two hash alike
    hashes = np.zeros(max(len(y) - _RUN, 0) + 1, np.uint64)
    for start in range(min(_RUN, len(y))):
        for column in y[start : start + len(hashes)].T:
            hashes = (hashes ^ (hashes >> np.uint64(29)) ^ column.view(np.uint32)) * np.uint64(0x9E3779B97F4A7C15)
    changes = np.cumsum(np.diff(y, axis=0, prepend=y[:1]).any(axis=1))
    varies = changes[len(y) - len(hashes) :] - changes[: len(hashes)] > 2  # any log may have a steady stretch
    of_whole_log = zlib.crc32(y.tobytes())  # which is among the smallest
    return np.append((hashes[varies] >> np.uint64(16)).astype(np.int64), of_whole_log)

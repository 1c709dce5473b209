"""How far a run is from the truth, or else from the readings that it had not yet seen."""

from __future__ import annotations

import math

import numpy as np

from ..core.results import History
from ..study.recording import Log


def settled(t: np.ndarray, settle: float | None) -> np.ndarray:
    """The samples to score: from `settle` after the first, by default the second half."""
    if not len(t):
        return np.zeros(0, bool)
    return t - t[0] >= ((t[-1] - t[0]) / 2 if settle is None else settle - 1e-9 * abs(settle))


def errors(history: History, log: Log) -> dict[str, np.ndarray]:
    """Estimate minus truth, for each name whose truth is known."""
    return {name: history[name] - log.truth[name][: len(history)] for name in history.names if name in log.truth}


def prediction_errors(history: History, log: Log) -> np.ndarray:
    """Samples x outputs; NaN where there was no reading."""
    y = log.y[: len(history)]
    return np.where(np.isfinite(y), history.predicted - y, np.nan)


def error_norm(history: History, log: Log) -> np.ndarray:
    """At each sample, the root mean square over the scored names; with no truth, over the outputs."""
    known = errors(history, log)
    table = np.column_stack(list(known.values())) if known else prediction_errors(history, log)
    with np.errstate(all="ignore"):
        return np.sqrt(np.nansum(table**2, axis=1) / (~np.isnan(table)).sum(axis=1))


def rms(values: np.ndarray) -> float:
    """Leaves out NaN, which marks a missing truth."""
    values = values[~np.isnan(values)]
    with np.errstate(over="ignore"):
        return float(np.sqrt(np.mean(values**2))) if values.size else math.nan

"""Whether prediction errors are of the stated size, and white."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core import tuning
from ..definition.robust import Huber

_NORMAL_QUANTILE = 3.0902  # 99.9%
_WRONG_SIZE = 1.25  # a factor, beyond what chance explains
_NOTICEABLE = 0.05  # a correlation, which a long log would otherwise find in anything
_WILD = 4.5
_WILD_SHARE = 0.002


@dataclass(frozen=True)
class Verdict:
    """On one sensor. `size` is the RMS of its innovations over their stated std, and `correlation` the strongest."""

    size: float
    correlation: float
    lag: int
    wild_share: float
    is_right_size: bool
    is_white: bool

    @property
    def has_outliers(self) -> bool:
        return self.wild_share > _WILD_SHARE


def chi_square_limit(freedom: np.ndarray | float, is_upper: bool = True) -> np.ndarray:
    """At 99.9%, by Wilson and Hilferty's approximation."""
    variance = 2 / (9 * np.maximum(freedom, 1))
    quantile = _NORMAL_QUANTILE if is_upper else -_NORMAL_QUANTILE
    return np.asarray(np.maximum(freedom, 1) * (1 - variance + quantile * np.sqrt(variance)) ** 3)


def around(values: np.ndarray, reach: int) -> np.ndarray:
    """The sums over `reach` rows to each side."""
    from scipy.ndimage import uniform_filter1d

    return np.asarray(
        uniform_filter1d(values.astype(float), 2 * reach + 1, 0, mode="constant") * (2 * reach + 1)
    ).round(6)


def local_misfit(whitened: np.ndarray, reach: int, loss: Huber | None) -> np.ndarray:
    """The worst sensor's chi-square about each sample, over its limit."""
    squares = np.minimum(np.nan_to_num(whitened) ** 2, max(loss.threshold, tuning.FAR_INNOVATION) ** 2 if loss else 1e6)
    return np.asarray((around(squares, reach) / chi_square_limit(around(~np.isnan(whitened), reach))).max(axis=1))


def lags_for(count: int) -> int:
    return max(1, min(30, count // 5))


def autocorrelation(parts: list[np.ndarray], lags: int) -> np.ndarray:
    """Of successive readings, at lags 1 and up. The mean stays in, since a bias is a fault too."""
    sums = [sum(float(part[lag:] @ part[: max(len(part) - lag, 0)]) for part in parts) for lag in range(lags + 1)]
    return np.array(sums[1:]) / (sums[0] or 1)


def autocovariance(values: np.ndarray) -> np.ndarray:
    """At every lag from 0, with the mean left in."""
    return np.fft.irfft(np.abs(np.fft.rfft(values, 2 * len(values))) ** 2)[: len(values)] / len(values)


def has_memory(parts: list[np.ndarray]) -> bool:
    """Whether innovations are correlated as a Gauss-Markov error would make them, however slightly.

    The score test weighs the autocorrelations by exp(-lag / tau). It is made for each tau of a ladder.
    """
    parts = [part for part in map(tamed, parts) if part.any()]
    if not parts:
        return False
    longest = max(map(len, parts))
    sums = sum(len(part) * np.pad(autocovariance(part), (0, longest - len(part))) for part in parts)
    scores = np.sqrt(sum(map(len, parts))) * np.asarray(sums)[1:] / np.asarray(sums)[0]
    for tau in 3.0 ** np.arange(np.log(longest / 5) / np.log(3)):
        weights = np.exp(-np.arange(longest - 1) / tau)
        if abs(weights @ scores) > _NORMAL_QUANTILE * np.linalg.norm(weights):
            return True
    return False


def tamed(errors: np.ndarray) -> np.ndarray:
    """The finite ones, with the wild ones cut down, so that they cannot hide a correlation."""
    errors = errors[np.isfinite(errors)]
    limit = _WILD * max(1, 1.5 * float(np.median(np.abs(errors)))) if len(errors) else 0
    return np.clip(errors, -limit, limit)


def verdict(parts: list[np.ndarray], expects_outliers: bool) -> Verdict:
    """From each log's innovations over their std, with NaN where there was no reading."""
    errors = np.concatenate([part[np.isfinite(part)] for part in parts])
    count = max(len(errors), 1)
    is_wild = np.abs(errors) > _WILD
    usual = errors[~is_wild] if expects_outliers and is_wild.mean() < 0.25 else errors
    size = float(np.sqrt(np.mean(usual**2))) if len(usual) else np.nan
    correlations = autocorrelation(list(map(tamed, parts)), lags_for(count))
    lag = int(np.abs(correlations).argmax())
    is_chance = count * (correlations**2).sum() <= chi_square_limit(len(correlations))  # Box and Pierce's test
    return Verdict(
        size=size,
        correlation=float(correlations[lag]),
        lag=lag + 1,
        wild_share=float(is_wild.sum() / count) if is_wild.sum() > 1 else 0.0,
        is_right_size=not abs(np.log(size or 1e-300)) > max(np.log(_WRONG_SIZE), 3.3 / np.sqrt(2 * count)),
        is_white=bool(is_chance or abs(correlations[lag]) < _NOTICEABLE),
    )

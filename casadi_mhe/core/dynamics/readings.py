"""Turns the reading of a real sensor into a Gaussian one with its own std, given its prediction h and variance P.

The white noise has the variance  R = std^2 + (relative_std h)^2,  and the innovation  s^2 = P + R.

A rounded or clipped reading says only that the value, with that noise, lay in an interval. Let m and v be the mean and
variance of a standard normal that is cut to this interval, counted in s from h. The Kalman update with

    y = h + s m / (1 - v),    variance R + s^2 v / (1 - v)

then gives the exact posterior's mean and variance, as in an assumed-density filter (Minka 2001).

A reading whose normalised innovation is beyond the gate is left out, unless its side of the gate is open: see
nlp/monitor/innovations.py.

Two rules are our own.
- An end of the interval that the prediction is well inside of is moved further out. The case is a slow signal that
  gives the same reading again and again. The true distribution has no tail beyond that end, but each update would cut
  the Gaussian's anew, and a 95% interval would hold the truth 84% of the time or less.
- A prediction that is not clear of zero says little of the value's size, so R then takes the reading if that is larger.
  The case is a guess of zero, which would make the first reading exact.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ...definition.sensor import Sensor
from .. import tuning

_REACH = 6.0  # stds, beyond which a normal has nothing that a float could hold
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(28)  # as many as that takes
_LEAST_GAIN = 1e-6  # of 1 - v, below which it is rounding
_SAME_END = 1e-6  # a reading and an end of the range that differ by this share are the same, in a float
_ENDLESS = 1e15  # stds


class Equivalent(NamedTuple):
    y: Any  # NaN if there is none, or it is left out
    std: Any
    spread: Any  # the std of the sensor's own reading about its prediction
    gated: Any  # its normalised innovation if it is left out, and otherwise zero
    excess_cost: Any  # the negative log-likelihood of the sensor's reading, less that of the equivalent one


class Moments(NamedTuple):
    mean: ca.SX
    variance: ca.SX
    log_probability: ca.SX


def equivalent(
    sensor: Sensor, y: ca.SX, std: ca.SX, relative_std: Any, predicted: ca.SX, variance: ca.SX, open_side: Any
) -> Equivalent:
    """`variance` is NaN where there is no covariance. A reading within the range then counts at face value."""
    is_read = ca.fabs(y) < tuning.OVERLOAD
    has_variance = variance >= 0
    size = ca.fabs(predicted)
    is_clear_of_zero = size**2 > tuning.FAR_INNOVATION**2 * variance
    size = ca.if_else(ca.logic_and(is_read, ca.logic_not(is_clear_of_zero)), ca.fmax(size, ca.fabs(y)), size)
    noise = std**2 + (relative_std * size) ** 2 if sensor.relative_std else std**2
    with_rounding = noise + (sensor.resolution or 0.0) ** 2 / 12

    value = y
    own_variance = with_rounding
    excess_cost = ca.SX(0)
    if sensor.resolution or sensor.range:
        is_lowest, is_highest = at_ends(sensor, y)
        is_at_end = ca.logic_or(is_lowest, is_highest)
        is_interval = ca.logic_and(ca.logic_and(is_read, has_variance), 1 if sensor.resolution else is_at_end)
        s = ca.sqrt(variance + noise)
        half_step = (sensor.resolution or 0.0) / 2
        middle = _clipped(sensor, y) - predicted
        lower = ca.if_else(is_lowest, -_ENDLESS, (middle - half_step) / s)
        upper = ca.if_else(is_highest, _ENDLESS, (middle + half_step) / s)
        stretch = ca.if_else(lower * upper < 0, tuning.INTERVAL_STRETCH * variance / s**2, 0)
        lower -= stretch * ca.fmax(-lower - tuning.WELL_INSIDE, 0)
        upper += stretch * ca.fmax(upper - tuning.WELL_INSIDE, 0)
        moments = truncated_normal(lower, upper, ca.if_else(is_at_end, _ENDLESS, 2 * half_step / s))
        gain = ca.fmax(1 - moments.variance, _LEAST_GAIN)
        value = ca.if_else(is_interval, predicted + s * moments.mean / gain, ca.if_else(is_at_end, math.nan, y))
        own_variance = ca.if_else(is_interval, noise + s**2 * moments.variance / gain, with_rounding)
        gaussian_cost = moments.mean**2 / gain / 2 + ca.log(s / ca.sqrt(gain))
        excess_cost = ca.if_else(is_interval, -moments.log_probability - gaussian_cost, 0)

    gated = ca.SX(0)
    if sensor.gate:
        normalised = (value - predicted) / ca.sqrt(variance + own_variance)
        is_beyond = ca.logic_and(ca.fabs(normalised) > sensor.gate, normalised * open_side <= 0)
        gated = ca.if_else(ca.logic_and(is_read, is_beyond), normalised, 0)
    value = ca.if_else(ca.logic_and(is_read, gated == 0), value, math.nan)
    spread = ca.if_else(has_variance, ca.sqrt(variance + with_rounding), 0)
    return Equivalent(value, ca.sqrt(own_variance), spread, gated, excess_cost)


def at_ends(sensor: Sensor, y: Any) -> tuple[Any, Any]:
    """Whether readings, as numbers or symbols, are at the lower and at the upper end of the range."""
    lower, upper = sensor.range or (None, None)
    half_step = (sensor.resolution or 0.0) / 2 * (1 - _SAME_END)
    is_lowest = False if lower is None else y <= lower + max(half_step, _SAME_END * abs(lower))
    is_highest = False if upper is None else y >= upper - max(half_step, _SAME_END * abs(upper))
    return is_lowest, is_highest


def _clipped(sensor: Sensor, y: ca.SX) -> ca.SX:
    lower, upper = sensor.range or (None, None)
    y = y if lower is None else ca.fmax(y, lower)
    return y if upper is None else ca.fmin(y, upper)


def as_read(sensor: Sensor, values: np.ndarray) -> np.ndarray:
    """What the sensor shows for these values."""
    if sensor.resolution:
        values = sensor.resolution * np.round(values / sensor.resolution)
    return np.clip(values, *sensor.range) if sensor.range else values


def truncated_normal(lower: ca.SX, upper: ca.SX, width: ca.SX) -> Moments:
    """By Gauss's quadrature over the part of the interval that has any weight.

    The closed form takes differences of erf, which vanish for a narrow or a distant interval. For the same reason the
    `width` is given by itself, and the points are counted from the interval's peak.
    """
    side = ca.if_else(lower + upper < 0, -1, 1)  # mirrored, so that the far end is the upper
    near = ca.if_else(side < 0, -upper, lower)
    far = ca.if_else(side < 0, -lower, upper)
    peak = ca.fmax(near, 0)
    start = ca.fmax(near - peak, -_REACH)
    tail = _REACH**2 / (ca.hypot(peak, _REACH) + peak)
    stop = ca.fmin(ca.if_else(near > 0, width, far), tail)

    offsets = start + (stop - start) * ca.DM((_NODES + 1) / 2)
    weights = ca.DM(_WEIGHTS / 2) * ca.exp(-offsets * (peak + offsets / 2))
    total = ca.sum1(weights)
    shift = ca.dot(weights, offsets) / total
    return Moments(
        mean=side * (peak + shift),
        variance=ca.dot(weights, (offsets - shift) ** 2) / total,
        log_probability=ca.log(total * (stop - start) / math.sqrt(2 * math.pi)) - peak**2 / 2,
    )

"""Keeps an input's noise from passing for excitation, by instrumental variables (Young 1970).

A parameter that multiplies a noisy input is learnt from how the input varies. While the true input is steady, all that
varies is its noise, and the fit would conclude that the parameter is near zero. So the slope by such a gain p is then
taken at an instrument w, which has none of this sample's noise:

    f(x, u, p)  becomes  f(x, w, p) + f(x, u, p0) - f(x, w, p0),    where p0 is the estimate before this sample.

At p = p0 that is the model itself. The instrument is the mean of the readings since the input last changed, or zero if
that mean is not clear of their noise. A change shows as a jump, or as a drift of an EWMA (Roberts 1959) from the mean.
At a jump the input is its own instrument, and the fit is total least squares.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import casadi as ca

from ...definition.model import Model
from .. import tuning


class Trend(NamedTuple):
    """What a sample's signal has for each noisy input. All zero is the start, at which it is its own instrument."""

    is_steady: ca.SX
    instrument: ca.SX
    mean: ca.SX  # of the readings since the last change, this one included
    readings: ca.SX  # their number
    recent: ca.SX  # their EWMA


class Instruments:
    """Their part of a signal is a `Trend` for each of `inputs`, and then p0 for each of `gains`."""

    def __init__(self, model: Model, noisy: Sequence[int], unknowns: Sequence[str]) -> None:
        self.gains: list[str] = []
        self.inputs: list[int] = []
        if noisy and unknowns:
            self._find_products(model, noisy, unknowns)
        self.trends_width = len(Trend._fields) * len(self.inputs)
        self.width = self.trends_width + len(self.gains)

    def _find_products(self, model: Model, noisy: Sequence[int], unknowns: Sequence[str]) -> None:
        arguments = _, u, p, _ = model._dynamics.sx_in()
        values = ca.vertcat(*(part(*arguments) for part in (model._dynamics, model._outputs, model._equations)))
        inputs = set()
        for index, name in enumerate(model.parameters):
            if name not in unknowns:
                continue
            slope = ca.jacobian(values, p[index])
            multiplied = {place for place in noisy if ca.depends_on(slope, u[place])}
            if multiplied:
                self.gains.append(name)
                inputs |= multiplied
        self.inputs = sorted(inputs)

    def trends(self, part: ca.SX) -> list[Trend]:
        entries = part[: self.trends_width, 0].elements()
        size = len(Trend._fields)
        return [Trend(*entries[start : start + size]) for start in range(0, len(entries), size)]

    def following(self, before: ca.SX, u: ca.SX, std: ca.SX, gains: ca.SX) -> ca.SX:
        """A sample's part, from that of the sample before. `u` and `std` have an entry for each of `inputs`."""
        trends = map(_next_trend, self.trends(before), u.elements(), std.elements())
        return ca.vertcat(*(entry for trend in trends for entry in trend), gains)

    def extended(self, u: ca.SX, part: ca.SX) -> tuple[ca.SX, ca.SX]:
        """The instrument w for each input, and whether any differs from u."""
        instruments = ca.SX(u)
        any_is_steady = ca.SX(0)
        for index, trend in zip(self.inputs, self.trends(part), strict=True):
            instruments[index] = ca.if_else(trend.is_steady, trend.instrument, u[index])
            any_is_steady = ca.logic_or(any_is_steady, trend.is_steady)
        return instruments, any_is_steady


def instrumented(function: Callable[[ca.SX, ca.SX], ca.SX], u: ca.SX, w: ca.SX, p: ca.SX, p0: ca.SX) -> ca.SX:
    """`function` takes the inputs and the gains."""
    return function(w, p) + (function(u, p0) - function(w, p0))


def _next_trend(before: Trend, u: ca.SX, std: ca.SX) -> Trend:
    readings = ca.fmax(before.readings, 1)
    std_of_mean = std / ca.sqrt(readings)
    in_recent = 2 * tuning.RECENT_INPUTS - 1  # so many readings have a mean with the EWMA's variance
    has_jumped = ca.fabs(u - before.mean) > tuning.INPUT_CHANGE * ca.hypot(std, std_of_mean)
    has_drifted = ca.fabs(before.recent - before.mean) > tuning.INPUT_CHANGE * std / in_recent**0.5

    mean = ca.if_else(has_drifted, before.recent, before.mean)
    readings = ca.if_else(has_drifted, ca.fmin(before.readings, in_recent), before.readings)
    is_clear_of_zero = ca.fabs(mean) * ca.sqrt(readings) > tuning.FAR_INNOVATION * std
    instrument = ca.if_else(is_clear_of_zero, mean, 0)

    readings = ca.if_else(has_jumped, 1, readings + 1)
    return Trend(
        is_steady=ca.logic_not(has_jumped),
        instrument=instrument,
        mean=mean + (u - mean) / readings,
        readings=readings,
        recent=before.recent + (u - before.recent) / ca.fmin(readings, tuning.RECENT_INPUTS),
    )

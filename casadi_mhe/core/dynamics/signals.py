"""What the model takes from a sample besides its values, and how inputs act between samples. Twin: window/signal.c.

A sample's signal is its inputs, then whichever of these the model needs: the std of the noisy inputs, the time, the
readings that wrap, where Newton's method starts for the algebraic states, and the parts of readings.py, instruments.py
and saturation.py. A step of the model is driven by the signal before it or, if that is not enough, by (signal before,
signal after, time since the first, time between them).

Input noise is part of the estimate, in units of its std. That makes it exact where it also reaches the outputs, or the
intervals on both sides of its sample. Where it acts before its sample, it joins the estimate a sample early.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ...definition.model import Model
from ...definition.sensor import Sensor
from ..tuning import OVERLOAD
from ..values import Values, slices
from .instruments import Instruments
from .saturation import Saturation

NO_READING = 2 * OVERLOAD
TIME_PARTS = 3  # whose sum is the time, so that single precision can hold it


class Signals:
    def __init__(
        self,
        model: Model,
        hold: str,
        noisy: Sequence[str] = (),
        unknowns: Sequence[str] = (),
        estimate: Sequence[str] | None = None,
        sensors: Mapping[str, Sensor] = {},
    ) -> None:
        """`unknowns` is for `Instruments`, and `estimate` for `Saturation`."""
        self.hold = hold
        self.noisy = [model.inputs.index(name) for name in noisy]
        self.wrapped = [model.output_names.index(name) for name in model.periods]
        self.periods = np.array([model.periods.get(name, 0.0) for name in model.output_names])  # zero for none
        self.is_timed = model._is_timed
        self.time_parts = TIME_PARTS if self.is_timed else 0
        self.instruments = Instruments(model, self.noisy, unknowns)
        self.saturation = Saturation(model, self.noisy, estimate)
        self.sensors = [sensors.get(name, Sensor()) for name in model.output_names]
        self.interprets = any(sensor._changes_readings for sensor in self.sensors)
        self.has_gates = any(sensor.gate for sensor in self.sensors)
        interpreted = len(self.sensors) if self.interprets else 0
        self.parts = slices(
            u=len(model.inputs),
            std=len(noisy),
            time=self.time_parts,
            readings=len(self.wrapped),
            starts=len(model.algebraics),
            raw_y=interpreted,  # as the sensors gave them, while the sample has the equivalent readings
            raw_std=interpreted,
            spread=interpreted,
            gated=interpreted,
            instruments=self.instruments.width,
            lines=self.saturation.width,
        )
        self.width = self.parts["lines"].stop
        self.is_plain = self.width == len(model.inputs)
        # Whether a step needs the signals on both sides of its interval.
        self.spans = self.is_timed or (hold != "after" and bool(model.inputs))
        self.drive_width = 2 * self.width + 2 if self.spans else self.width

        at_sample = model._outputs, model._equations, model._derived
        reaches_sample = any(set(f.jac_sparsity(0, 1).get_col()) & set(self.noisy) for f in at_sample)
        needs_two_samples = hold == "linear" or (hold == "before" and reaches_sample)
        self.n_noise = 2 * len(noisy) if needs_two_samples else len(noisy)

    def of(
        self, u: Sequence[Any], t: Any, y: Sequence[float], values: Values, before: Sequence[float] | None
    ) -> list[Any]:
        """A sample's signal, with no instruments or lines yet. `before` is that of the sample before."""
        if self.is_plain:
            return list(u)
        time = [t, 0.0, 0.0] if self.is_timed else []
        starts = values.guess.tolist() if before is None else before[self.parts["starts"]]
        raw = [*map(encoded, y), *values.measurement_std.tolist()] if self.interprets else []
        unset = [0.0] * (self.width - self.parts["spread"].start)
        return [*u, *values.input_std.tolist(), *time, *self.readings(y), *starts, *raw, *unset]

    def readings(self, y: Sequence[float]) -> list[float]:
        return [encoded(y[index]) for index in self.wrapped]

    def replaced(self, signal: list[float], name: str, entries: Sequence[float]) -> list[float]:
        return [*signal[: self.parts[name].start], *entries, *signal[self.parts[name].stop :]]

    def without_lines(self, signal: list[float]) -> list[float]:
        return self.replaced(signal, "lines", [0.0] * self.saturation.width)

    def table(self, u: np.ndarray, t: np.ndarray, values: Values, y: np.ndarray | None = None) -> np.ndarray:
        """The signals of a whole log, each starting from the algebraic states' guess."""
        table = np.zeros((len(t), self.width))
        table[:, self.parts["u"]] = u
        table[:, self.parts["std"]] = values.input_std
        table[:, self.parts["starts"]] = values.guess
        table[:, self.parts["time"]][:, :1] = t[:, None]
        readings = np.inf if y is None else y[:, self.wrapped]
        table[:, self.parts["readings"]] = np.where(np.abs(readings) < OVERLOAD, readings, NO_READING)
        return table

    def drive(self, source: Sequence[Any], target: Sequence[Any], elapsed: Any, duration: Any) -> list[Any]:
        return [*source, *target, elapsed, duration] if self.spans else list(source)

    def later(self, drive: ca.SX, time: Any) -> ca.SX:
        return ca.vertcat(drive[:-2], drive[-2] + time, drive[-1]) if self.spans else drive

    def part(self, signal: ca.SX, name: str) -> ca.SX:
        return signal[self.parts[name], 0]

    def at_sample(self, signal: ca.SX, noise: ca.SX) -> tuple[ca.SX, ca.SX]:
        """The inputs, as `Equations` takes them, and the time."""
        return self._inputs(signal, noise[: len(self.noisy), 0]), ca.sum1(ca.vertcat(0, self.part(signal, "time")))

    def between(self, drive: ca.SX, noise: ca.SX) -> tuple[ca.SX, ca.SX]:
        """The same within an interval."""
        u, t = self.at_sample(drive, noise)
        if not self.spans:
            return u, t
        elapsed = drive[-2]
        duration = drive[-1]
        coming = self._inputs(drive[self.width :], noise[self.n_noise - len(self.noisy) :, 0])
        if self.hold == "before":
            u = coming
        elif self.hold == "linear":
            u = u + elapsed / duration * (coming - u)
            if self.instruments.gains:  # what follows the instruments of u is that of a steady end
                tail = slice(2 * self.parts["u"].stop, None)
                u[tail] = ca.if_else(coming[-1], coming[tail], self.at_sample(drive, noise)[0][tail])
        return u, t + elapsed

    def renewed(self, noise: ca.SX) -> ca.SX:
        """The input noise once an interval has ended. The last of it is new, with mean zero and unit variance."""
        return ca.vertcat(noise[len(self.noisy) :, 0], ca.SX.zeros(len(self.noisy)))

    def nearest(self, y: ca.SX, signal: ca.SX) -> ca.SX:
        """The outputs, with each that wraps in the turn of its reading."""
        y = ca.SX(y)
        for index, reading in zip(self.wrapped, self.part(signal, "readings").elements(), strict=True):
            period = float(self.periods[index])
            turns = ca.floor((reading - y[index]) / period + 0.5)
            y[index] += ca.if_else(reading < OVERLOAD, period * turns, 0)
        return y

    def _inputs(self, signal: ca.SX, noise: ca.SX) -> ca.SX:
        u = self.part(signal, "u")
        for index, error in zip(self.noisy, (self.part(signal, "std") * noise).elements(), strict=True):
            u[index] += error
        if not self.instruments.gains:
            return u
        return self.instruments.extended(u, self.part(signal, "instruments"))


def encoded(reading: float) -> float:
    """A signal is finite, even where a reading is missing."""
    return reading if abs(reading) < OVERLOAD else NO_READING


def wrapped(difference: Any, periods: Any) -> Any:
    """Within half a period of zero. A period of zero is none."""
    with np.errstate(invalid="ignore"):
        turns = np.floor(difference / np.where(periods > 0, periods, 1) + 0.5)
        return np.where(periods > 0, difference - periods * turns, difference)

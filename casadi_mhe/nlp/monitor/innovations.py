"""Tests every reading against its prediction, sensor by sensor.

If the model and the noise are right, the normalised innovation is standard normal (Mehra and Peschon 1971):

    e = (y - h(x)) / sqrt(H P H' + R)

UNEXPECTED is the test of one reading, |e| > UNEXPECTED_INNOVATION.

BIASED is the test of the mean, on a fading sum as in an EWMA chart (Roberts 1959):

    s = f s + clip(e),    |s| > BIAS_LIMIT sqrt(v + c^2)

The innovations are independent only if every reading goes into a Kalman update, and then v = f^2 v + 1 and c = 0.
With a stride, the adaptive policy or no prior, successive ones share the error of the estimate. We then take its share
of the variance, a = H P H' / (H P H' + R), as fully correlated:  v = f^2 v + 1 - a  and  c = f c + sqrt(a).
That bound is our own. Without it, a healthy sensor would look biased while the adaptive policy waits.

A late reading is tested against a prediction that lacked the m readings of its sensor that were still on their way. The
errors of such forecasts are correlated over m steps, by a at most, and no further. So then v = f^2 v + 1 + 2 m a.

Under Huber's loss with the threshold k, an outlier moves its output by up to k sqrt(H P H' / R) stds. We excuse one
outlier only where that is small. The case is a spike after a gap, which the estimate follows all the way.

A reading that its gate has left out is an outlier too. One raises no doubt, and a second on the same side is
UNEXPECTED. Once they have lasted for a window they are a step: that side of the gate opens, and recover/lasting_step.py
follows.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ...core import tuning
from ...core.doubt import Doubt
from ...core.dynamics.signals import Signals
from ...core.plan.schedule import Schedule
from ...definition.robust import Huber
from ..state.parts import Innovations, SensorRecord
from ..window.history import Sample, SampleHistory


def _after_gated(sensor: SensorRecord, normalised: float) -> SensorRecord:
    side = 1 if normalised > 0 else -1
    if side * sensor.outliers_in_a_row > 0:
        return sensor._replace(latest=normalised, outliers_in_a_row=sensor.outliers_in_a_row + side)
    return sensor._replace(latest=0.0, outliers_in_a_row=side, samples_since_first_outlier=0)


class InnovationTests:
    def __init__(
        self,
        state: Innovations,
        history: SampleHistory,
        schedule: Schedule,
        signals: Signals,
        has_prior: bool,
        loss: Huber | None,
    ) -> None:
        self._state = state
        self._history = history
        self._schedule = schedule
        self._signals = signals
        self._loss = loss
        self._are_independent = has_prior and schedule.stride == 1 and not schedule.is_adaptive
        self._fading = 1 - 1 / (tuning.BIAS_MEMORY * max(schedule.horizon, tuning.SHORTEST_BIAS_WINDOW))

    def take_newest(self, sample: Sample) -> None:
        """A sample has passed."""
        self._state.sensors = [
            sensor._replace(
                samples_since_reading=sensor.samples_since_reading + 1,
                samples_since_first_outlier=sensor.samples_since_first_outlier + 1,
            )
            for sensor in self._state.sensors
        ]
        self.take(sample, [0.0] * len(sample.y), age=0)

    def take(self, sample: Sample, new: Sequence[float], age: int) -> None:
        """`new` is NaN for each output at which the sample, `age` samples ago, has been tested already."""
        sensors = self._state.sensors.copy()
        for output, reading in enumerate(new):
            if math.isnan(reading):
                continue
            if not math.isnan(sample.y[output]):
                sensors[output] = self._after_reading(sensors[output], sample, output, age)
            elif self._signals.has_gates and (normalised := float(self.gated(sample)[output])):
                sensors[output] = _after_gated(sensors[output], normalised)
        self._state.sensors = sensors

    def gated(self, sample: Sample) -> np.ndarray:
        """The normalised innovation of each reading that its gate has left out, and zero for the others."""
        return np.array(sample.signal[self._signals.parts["gated"]] or [0.0] * len(sample.y))

    def open_sides(self) -> list[int]:
        """For each sensor, the sign of the innovations that its gate now lets through, or zero."""
        return [int(np.sign(item.outliers_in_a_row)) if self._is_step(item) else 0 for item in self._state.sensors]

    def _is_step(self, sensor: SensorRecord) -> bool:
        are_enough = abs(sensor.outliers_in_a_row) > 1
        return are_enough and sensor.samples_since_first_outlier >= self._schedule.span

    def _after_reading(self, sensor: SensorRecord, sample: Sample, output: int, age: int) -> SensorRecord:
        sensor_std = float(sample.values.measurement_std[output])
        innovation = sample.y[output] - sample.predicted[output]
        variance = sample.predicted_variance[output] + sensor_std**2
        normalised = innovation / math.sqrt(variance)

        samples_since_reading = min(age, sensor.samples_since_reading)
        is_far = abs(innovation) > tuning.FAR_INNOVATION * sensor_std
        far_in_a_row = sensor.far_in_a_row + 1 if is_far else 0
        if self._schedule.is_adaptive and math.isfinite(innovation):
            correction = sensor.correction + sensor.gain * (innovation / sensor_std - sensor.correction)
            sensor = sensor._replace(correction=correction)
        if math.isnan(normalised):  # there was no covariance
            return sensor._replace(latest=0.0, samples_since_reading=samples_since_reading, far_in_a_row=far_in_a_row)

        side = 0
        if abs(normalised) > tuning.FAR_INNOVATION:
            side = 1 if normalised > 0 else -1
        continues_run = side * sensor.outliers_in_a_row > 0
        clipped = max(min(normalised, tuning.FAR_INNOVATION), -tuning.FAR_INNOVATION)
        of_estimate = sample.predicted_variance[output] / variance
        shared = 0.0 if self._are_independent else of_estimate
        spacing = max(sensor.samples_since_reading - age, 1)  # samples since this sensor's reading before
        on_their_way = age // spacing if self._are_independent else 0
        fading = self._fading
        return sensor._replace(
            latest=normalised,
            fading_sum=fading * sensor.fading_sum + clipped,
            independent_variance=fading**2 * sensor.independent_variance + 1 - shared + 2 * on_their_way * of_estimate,
            correlated_std=fading * sensor.correlated_std + math.sqrt(shared),
            outliers_in_a_row=sensor.outliers_in_a_row + side if continues_run else side,
            samples_since_first_outlier=sensor.samples_since_first_outlier if continues_run else 0,
            samples_since_reading=samples_since_reading,
            far_in_a_row=far_in_a_row,
        )

    def doubts(self) -> int:
        doubts = 0
        for output, sensor in enumerate(self._state.sensors):
            if abs(sensor.latest) > tuning.UNEXPECTED_INNOVATION and not self._is_excused(sensor, output):
                doubts |= int(Doubt.UNEXPECTED)
            variance_of_sum = sensor.independent_variance + sensor.correlated_std**2
            if sensor.fading_sum**2 > tuning.BIAS_LIMIT**2 * variance_of_sum:
                doubts |= int(Doubt.BIASED)
        return doubts

    def _is_excused(self, sensor: SensorRecord, output: int) -> bool:
        """Under Huber's loss one outlier is expected, unless no reading has followed it for a whole window."""
        if (
            self._loss is None
            or abs(sensor.outliers_in_a_row) > 1
            or sensor.samples_since_reading > self._schedule.span
        ):
            return False
        history = self._history
        sample = history[max(history.newest - sensor.samples_since_reading, history.oldest)]
        sensor_std = float(sample.values.measurement_std[output])
        largest_move = self._loss.threshold * math.sqrt(sample.predicted_variance[output]) / sensor_std
        return largest_move <= tuning.FAR_INNOVATION

    def stepped_output(self, sample: Sample) -> int | None:
        """An output of this sample whose outliers have lasted so long that they are a step."""
        for output, sensor in enumerate(self._state.sensors):
            rejects_outliers = self._loss or self._signals.sensors[output].gate
            if rejects_outliers and self._is_step(sensor) and not math.isnan(sample.y[output]):
                return output
        return None

    def has_drop_out(self) -> bool:
        """Whether some sensor has had no reading for longer than the window spans."""
        longest = self._schedule.span + self._schedule.stride
        return any(sensor.samples_since_reading > longest for sensor in self._state.sensors)

    def has_been_far_off(self) -> bool:
        """Whether a sensor has been far off for as many readings as a window holds, however wide the error bars."""
        return any(sensor.far_in_a_row >= self._schedule.horizon for sensor in self._state.sensors)

    def calls_for_correction(self) -> bool:
        """Whether the readings since the last solve would move an output well beyond the error bar that it had then.

        A Kalman filter that took them all would keep the variance p that the output had, at the gain k = p / R. So a
        scalar filter shadows it:  correction += k (innovation - correction).
        """
        limit = tuning.LARGE_CORRECTION
        return any(abs(sensor.correction) > limit * math.sqrt(sensor.gain) for sensor in self._state.sensors)

    def after_solve(self) -> None:
        self._state.sensors = [
            sensor._replace(far_in_a_row=0) if sensor.far_in_a_row else sensor for sensor in self._state.sensors
        ]

    def start_shadowing(self, solved: Sample) -> None:
        """After a solve. `solved` has the variance of each output that the solution leaves."""
        gains = np.nan_to_num(np.minimum(solved.predicted_variance / solved.values.measurement_std**2, 1)).tolist()
        self._state.sensors = [
            sensor._replace(gain=gain, correction=0.0) for sensor, gain in zip(self._state.sensors, gains, strict=True)
        ]

    def start_afresh(self) -> None:
        self._state.sensors = [
            SensorRecord(samples_since_reading=sensor.samples_since_reading) for sensor in self._state.sensors
        ]

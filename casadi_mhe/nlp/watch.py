"""Tests every reading against its prediction, sensor by sensor, and gathers the reasons for doubt."""

from __future__ import annotations

import math

import numpy as np

from ..core.doubt import Doubt
from ..core.plan import Plan
from .history import Sample
from .memory import Channel, Memory

_FAR = 3.0  # in std of the prediction error; a reading counts for no more than this
_TOO_FAR = 4.5  # for one reading
_TOO_ONE_SIDED = 4.0  # for the fading sum of a sensor's errors
_GROSS_MISFIT = 4.0
_LONGEST_DOUBT = 10  # windows
_STEP_READINGS = 3  # outliers in a row, on one side and over a whole window, are a step


class Watch:
    def __init__(self, plan: Plan, memory: Memory) -> None:
        self._plan, self._memory, settings = plan, memory, plan.settings
        self._fading = 1 - 1 / (2 * max(settings.horizon, 5))
        # Only when every reading goes into a Kalman update are the prediction errors independent.
        self._errors_are_white = plan.has_prior and settings.stride == 1 and settings.sampling is None

    def take_newest(self, sample: Sample) -> None:
        memory = self._memory
        memory.channels = [
            Channel(*item[:5], item.run_age + 1, item.silence + 1, item.astray) for item in memory.channels
        ]
        self.take(sample, sample.y, 0)

    def take(self, sample: Sample, new: list[float], age: int) -> None:
        """`new` is not NaN for each reading that the sample, `age` samples ago, has just been given."""
        channels = enumerate(zip(self._memory.channels, new, strict=True))
        self._memory.channels = [item if y != y else self._after(item, sample, i, age) for i, (item, y) in channels]

    def _after(self, channel: Channel, sample: Sample, output: int, age: int) -> Channel:
        std, miss = float(sample.values.measurement_std[output]), sample.y[output] - sample.predicted[output]
        variance, fading = sample.variance[output] + std**2, self._fading
        error = miss / math.sqrt(variance)
        silence, astray = min(age, channel.silence), (channel.astray + 1) * (abs(miss) > _FAR * std)
        if math.isnan(error):
            return channel._replace(surprise=0.0, silence=silence, astray=astray)
        common = 0.0 if self._errors_are_white else sample.variance[output] / variance
        side = (error > _FAR) - (error < -_FAR)
        run, run_age = (channel.run, channel.run_age) if side * channel.run > 0 else (0, 0)
        return Channel(
            error,
            fading * channel.sum + max(min(error, _FAR), -_FAR),
            fading**2 * channel.own_variance + 1 - common,
            fading * channel.common_std + math.sqrt(common),
            run + side,
            run_age,
            silence,
            astray,
        )

    def stepped_output(self, sample: Sample) -> int | None:
        """The output whose outliers have lasted so long that they are a step."""
        for output, (channel, y) in enumerate(zip(self._memory.channels, sample.y, strict=True)):
            if abs(channel.run) >= _STEP_READINGS and channel.run_age >= self._plan.span and y == y:
                return output
        return None

    def is_starved(self) -> bool:
        """Whether some sensor has had no reading for longer than the window spans."""
        return any(channel.silence > self._plan.span + self._plan.settings.stride for channel in self._memory.channels)

    def is_astray(self) -> bool:
        """Whether a sensor has been far off for as many readings as a window holds, however wide the error bars."""
        return any(channel.astray >= self._plan.settings.horizon for channel in self._memory.channels)

    def afresh(self) -> None:
        """The estimator has given up what it knew, and with it goes the evidence against that."""
        memory = self._memory
        memory.channels = [Channel(silence=channel.silence) for channel in memory.channels]
        memory.arrival_bend, memory.probes, memory.awaited = np.zeros(self._plan.n_estimates), True, 0
        self.await_support(Doubt.UNSUPPORTED, self._plan.settings.horizon)

    def await_support(self, doubt: Doubt, nodes: int = 0) -> None:
        """The doubt holds until this many nodes, and more than there are unknowns, have had readings that fit."""
        self._memory.awaited = max(nodes, self._plan.n_named + 1, self._memory.awaited)
        self._memory.awaiting |= int(doubt)

    def count_support(self, sample: Sample) -> None:
        """After a sample that was solved, or that the adaptive policy found no fault with.

        The arrival cost takes in a gross disagreement and does not show it, so that is held against the estimate for
        as long again.
        """
        memory, disagreement = self._memory, self.disagreement()
        if not any(sample.present):
            return
        is_gross = memory.misfit > _GROSS_MISFIT or disagreement & int(Doubt.BIASED)
        if self._plan.has_prior and is_gross and memory.awaited < _LONGEST_DOUBT * self._plan.settings.horizon:
            self.await_support(Doubt.UNSUPPORTED, memory.awaited + 1)
        if memory.awaited and not disagreement:
            memory.awaited -= 1
            memory.awaiting = memory.awaiting if memory.awaited else 0

    def disagreement(self) -> int:
        """The doubts that readings have raised. Under Huber's loss one outlier is expected, if the next is near."""
        doubt = Doubt.MISFIT if self._memory.misfit > 1 else 0
        for channel in self._memory.channels:
            stands = self._plan.settings.loss is None or abs(channel.run) > 1 or channel.silence > self._plan.span
            if stands and abs(channel.surprise) > _TOO_FAR:
                doubt |= Doubt.UNEXPECTED
            if channel.sum**2 > _TOO_ONE_SIDED**2 * (channel.own_variance + channel.common_std**2):
                doubt |= Doubt.BIASED
        return int(doubt)

    def doubts(self, has_covariance: bool) -> int:
        memory, is_undetermined = self._memory, self._plan.noise_is_stated and not has_covariance
        doubt = self.disagreement() | memory.awaiting | Doubt.COARSE_STEP * (memory.coarse > 0)
        return doubt | Doubt.UNCONVERGED * memory.unconverged | Doubt.UNDETERMINED * is_undetermined

"""Follows a lasting step in a reading under Huber's loss or a gate. This rule is our own.

The case that needs it is a real step of many stds in a slow state: the loss takes every reading after it for an
outlier, and a tight arrival cost would reject them for ever. So the arrival cost's covariance is inflated by the
prior's P0, and by more if that cannot hold the step d of the output h:

    P += max(1, d^2 / (H P0 H')) P0
"""

from __future__ import annotations

import numpy as np

from ...core import square_root
from ...core.plan import Plan
from ..monitor.doubts import Monitor
from ..state.parts import Recovery
from ..window.history import Sample
from ..window.measurement import OutputPredictor
from ..window.nodes import Window
from .trust import Trust


class LastingStep:
    def __init__(self, plan: Plan, state: Recovery, window: Window, outputs: OutputPredictor, monitor: Monitor) -> None:
        self._sizes = plan.sizes
        self._prior_std = plan.prior.std
        self._trust = Trust(state, plan.schedule.horizon)
        self._window = window
        self._outputs = outputs
        self._monitor = monitor

    def follow_if_any(self, sample: Sample, estimate: np.ndarray) -> None:
        output = self._monitor.innovations.stepped_output(sample)
        if output is None:
            return
        keeps_parameters = self._trust.pay_for_restart()
        std = self._prior_std.copy()
        std[self._sizes.states if keeps_parameters else self._sizes.named :] = 0

        predicted, gradients = self._outputs.linearise(estimate, sample)
        step = sample.y[output] - predicted[output]
        output_std = float(np.linalg.norm(gradients[output] * std))
        if output_std > 0:
            std *= max(abs(step) / output_std, 1)

        window = self._window
        window.set_arrival_root(square_root.widened(window.arrival_root, np.diag(std)))
        window.costate[0] = 0
        window.last_std = None
        self._monitor.after_restart()

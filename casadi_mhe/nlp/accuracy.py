"""Whether the RK4 step is fine enough.

Each prediction is also made with half steps. The differences are summed as the model carries them and as readings
correct them, which gives the bias that RK4 has left in the estimate.
"""

from __future__ import annotations

import sys

import casadi as ca
import numpy as np

from ..core import roots
from ..core.plan import Plan
from ..core.substeps import NEGLIGIBLE
from ..support.buffered import Buffered
from .history import Sample
from .memory import Memory
from .motion import Motion
from .window import Window

_GROSS, _GROSS_IN_STD = 0.05, 0.3  # one interval's error, over a state's usual largest change and over its std
_PEAK_FADING = 0.999


class Accuracy:
    def __init__(self, plan: Plan, memory: Memory, motion: Motion) -> None:
        self._plan, self._memory, self._motion = plan, memory, motion
        size, states = plan.n_estimates, plan.n_states
        start, bias, lower, upper = (ca.SX.sym(name, size) for name in ("start", "bias", "lower", "upper"))
        piece = ca.SX.sym("piece", motion.width)
        drive, step, *_, known, _ = motion.layout.split(piece)
        coarse = motion.piece(ca.vertcat(start, ca.SX.zeros(plan.n_filter_states)), piece)[:size]
        fine = plan.stage.flowed(start, drive, known, step / 2, 2 * plan.settings.substeps)
        fine = ca.vertcat(fine[:states], coarse[states:, 0])
        # Richardson's rule.
        error = 16 / 15 * (ca.fmin(ca.fmax(fine, lower), upper) - ca.fmin(ca.fmax(coarse, lower), upper))
        outputs = [coarse, ca.densify(ca.jtimes(coarse, start, bias) + error), ca.densify(error)]
        self._carry = Buffered(ca.Function("carry", [start, bias, piece, lower, upper], outputs))

    def predicted(self, before: np.ndarray, source: Sample, target: Sample) -> None:
        """The estimate has just been predicted from `before`."""
        memory, point, bias = self._memory, before, self._memory.bias
        for piece in self._motion.pieces(source, target):
            point, bias, error = self._carry(point, bias, piece[: self._motion.width], *target.values.bounds)
            memory.latest_error = memory.latest_error + error
        change = np.abs(memory.live.mean - before)
        change[self._plan.n_states :] = 0
        memory.bias, memory.peak_change = bias.copy(), np.maximum(_PEAK_FADING * memory.peak_change, change)

    def refilled(self, before: np.ndarray) -> None:
        """A refill takes in many readings at once. They leave P P0^-1 of the bias, where P0 has the root `before`."""
        memory, triangle = self._memory, roots.upper(before)
        is_uncertain = np.diag(triangle) != 0
        triangle += np.diag(~is_uncertain)
        pull = np.linalg.solve(triangle.T, is_uncertain * np.linalg.solve(triangle, memory.bias))
        if (left := memory.live.root @ (pull @ memory.live.root)) @ pull <= pull @ memory.bias:
            memory.bias = left

    def corrected(self, window: Window) -> None:
        """The newest node's readings have corrected the estimate, by the gain P H' / R."""
        plan, memory = self._plan, self._memory
        if plan.has_prior:
            rows = window.linearised_readings(window.count - 1)[0][: plan.n_outputs, : plan.n_estimates]
            memory.bias = memory.bias - memory.live.root @ (rows @ memory.live.root).T @ (rows @ memory.bias)
        elif window.count > 1:  # the window forgets, so the bias is that of about half its intervals
            memory.bias = memory.bias * max(plan.span / (2 * (window.newest - window.number[window.count - 2])), 1)

    def judge(self, sample: Sample, solved: bool, nodes: int) -> None:
        """At the end of a sample. An unstable step widens the std along with the bias, so the latest error counts too.

        The doubt lasts a window.
        """
        plan, memory, along = self._plan, self._memory, self._motion.constrained.along
        memory.bias, memory.latest_error = (
            along(sample, memory.live.mean, e) for e in (memory.bias, memory.latest_error)
        )
        rounding, std = 16 * sys.float_info.epsilon * np.abs(memory.live.mean), memory.live.std * memory.has_covariance
        is_fine = np.abs(memory.latest_error) <= np.maximum(_GROSS * memory.peak_change + rounding, _GROSS_IN_STD * std)
        if memory.has_covariance:
            is_fine &= np.abs(memory.bias) <= np.maximum(NEGLIGIBLE * memory.peak_change + rounding, std)
        # With no prior, the first windows and those that determine nothing may be anywhere.
        is_undetermined = plan.noise_is_stated and not memory.has_covariance
        is_adrift = not plan.has_prior and (nodes < plan.settings.horizon or is_undetermined)
        is_coarse, memory.latest_error = not (is_adrift or is_fine.all()), np.zeros(plan.n_estimates)
        memory.coarse = plan.span + plan.settings.stride if is_coarse else max(memory.coarse - 1, 0)
        if not memory.has_covariance or (solved and not plan.has_prior) or not np.isfinite(memory.bias).all():
            memory.bias = np.zeros(plan.n_estimates)

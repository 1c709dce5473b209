"""Goes on after a failed solve, or a model that gave NaN. These rules are our own.

The window is given up, and the next sample opens a new one from the prediction. If failures go on and the model works
at the first guess, the estimate itself is the cause, and the states go back to the guess. The case that needs it is a
glitch in an input that throws a state to where the model is undefined. Parameters that have earned trust are kept, but
only once: they may be the cause too.
"""

from __future__ import annotations

import numpy as np

from ...core import square_root, tuning
from ...core.plan import Plan
from ..state.current import first_belief
from ..state.parts import CurrentEstimate, Recovery
from ..window.history import SampleHistory
from ..window.measurement import OutputPredictor
from ..window.propagation import Belief, Propagator
from .trust import Trust


class FailureRecovery:
    def __init__(
        self, plan: Plan, state: Recovery, history: SampleHistory, propagator: Propagator, outputs: OutputPredictor
    ) -> None:
        self._plan = plan
        self._state = state
        self._history = history
        self._propagator = propagator
        self._outputs = outputs
        self._trust = Trust(state, plan.schedule.horizon)

    def after_solve(self, misfit: float) -> None:
        self._state.failures_in_a_row = 0
        self._trust.earn(misfit)

    def after_failure(self, current: CurrentEstimate) -> None:
        self._state.failures_in_a_row += 1
        current.belief = Belief(self._off_undefined_bounds(current.belief.mean), current.belief.root)
        if self._state.failures_in_a_row >= tuning.FAILURES_BEFORE_RESET:
            self._go_back_to_guess(current)

    def _go_back_to_guess(self, current: CurrentEstimate) -> None:
        plan = self._plan
        states = plan.sizes.states
        guess = first_belief(current, plan.prior, self._history.samples[-1].values).mean
        if not self._model_works_at(guess):
            return
        with_parameters = np.concatenate([guess[:states], current.belief.mean[states:]])
        are_trusted = plan.sizes.named > states and plan.prior.is_given and self._trust.is_high()
        if are_trusted and self._model_works_at(with_parameters):
            root = square_root.forgetting(current.belief.root, plan.prior.std[:states])
            current.belief = Belief(with_parameters, root)
            current.has_started = True
        else:
            current.has_started = False
        self._state.failures_in_a_row = 0
        self._state.trust = 0

    def _model_works_at(self, mean: np.ndarray) -> bool:
        samples = self._history.samples
        target = samples[-1]
        source = samples[-2] if len(samples) > 1 else target
        if self._propagator.advance(Belief(mean, np.eye(len(mean))), source, target, with_covariance=False) is None:
            return False
        outputs, _ = self._outputs.linearise(mean, target)
        return bool(np.isfinite(outputs).all())

    def _off_undefined_bounds(self, mean: np.ndarray) -> np.ndarray:
        """A model may be undefined on a bound, as a logarithm is at zero."""
        values = self._history.samples[-1].values
        mean = mean.copy()
        for (variable, sign), limit in zip(self._plan.bounds.sides, values.limits, strict=True):
            is_on_bound = sign * (mean[variable] - limit) <= 0
            if is_on_bound and not self._model_works_at(mean):
                mean[variable] += sign * tuning.OFF_BOUND * self._plan.scales.typical[variable]
        return values.clip(mean)

"""Goes on after a failed solve, or a model that gave NaN."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..core import roots
from ..core.doubt import Doubt
from .motion import Belief

if TYPE_CHECKING:
    from .algorithm import Algorithm

_FAILURES_BEFORE_RESET = 3
_OFF_BOUND = 1e-3  # of a variable's typical size


def recover(algorithm: Algorithm) -> None:
    """Give up the window; the next sample opens a new one from the prediction.

    If failures go on and the first guess would do better, the estimate itself is the cause. Then the states go back
    to the guess, and only if that fails too, the parameters.
    """
    plan, memory, states = algorithm.plan, algorithm.memory, algorithm.plan.n_states
    algorithm.window.count, memory.failures = 0, memory.failures + 1
    memory.bias = memory.latest_error = np.zeros(plan.n_estimates)
    algorithm.watch.await_support(Doubt.UNSUPPORTED)
    memory.live = Belief(_off_bounds(algorithm, memory.live.mean), memory.live.root)
    if memory.failures < _FAILURES_BEFORE_RESET:
        return
    fresh = algorithm.first_belief(algorithm.history.samples[-1].values).mean
    if plan.n_estimates > states and plan.has_prior and memory.failures < 2 * _FAILURES_BEFORE_RESET:
        fresh = np.concatenate([fresh[:states], memory.live.mean[states:]])
        if memory.failures == _FAILURES_BEFORE_RESET and _model_works_at(algorithm, fresh):
            memory.live = Belief(fresh, roots.forgetting(memory.live.root, plan.prior_std[:states]))
    elif _model_works_at(algorithm, fresh):
        memory.started, memory.failures = False, 0


def _model_works_at(algorithm: Algorithm, mean: np.ndarray) -> bool:
    samples = algorithm.history.samples
    source, target = samples[max(len(samples) - 2, 0)], samples[-1]
    moved = algorithm.motion.advance(Belief(mean, np.eye(len(mean))), source, target, with_spread=False)
    return moved is not None and bool(np.isfinite(algorithm.sense(mean, target)[0]).all())


def _off_bounds(algorithm: Algorithm, mean: np.ndarray) -> np.ndarray:
    """A model may be undefined on a bound, as a logarithm is at zero."""
    values, mean = algorithm.history.samples[-1].values, mean.copy()
    for (index, sign), limit in zip(algorithm.plan.sides, values.limits, strict=True):
        if sign * (mean[index] - limit) <= 0 and not _model_works_at(algorithm, mean):
            mean[index] += sign * _OFF_BOUND * algorithm.plan.typical[index]
    return values.clip(mean)

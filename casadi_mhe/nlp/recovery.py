"""Goes on after a failed solve, or a model that gave NaN."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..core import roots
from ..core.doubt import Doubt
from .motion import Belief
from .restart import MOST_TRUST

if TYPE_CHECKING:
    from .algorithm import Algorithm

_FAILURES_BEFORE_RESET = 3
_OFF_BOUND = 1e-3  # of a variable's typical size


def recover(algorithm: Algorithm) -> None:
    """Give up the window; the next sample opens a new one from the prediction.

    If failures go on and the first guess would do better, the estimate itself is the cause. Then the states go back
    to the guess. Parameters that have earned trust are kept, once: they may be the cause too.
    """
    plan, memory, states = algorithm.plan, algorithm.memory, algorithm.plan.n_states
    algorithm.window.count, memory.failures = 0, memory.failures + 1
    memory.bias = memory.latest_error = np.zeros(plan.n_estimates)
    algorithm.watch.await_support(Doubt.UNSUPPORTED)
    memory.live = Belief(_off_bounds(algorithm, memory.live.mean), memory.live.root)
    if memory.failures < _FAILURES_BEFORE_RESET:
        return
    fresh = algorithm.first_belief(algorithm.history.samples[-1].values).mean
    if not _model_works_at(algorithm, fresh):
        return
    kept = np.concatenate([fresh[:states], memory.live.mean[states:]])
    is_trusted = plan.n_named > states and plan.has_prior and 2 * memory.trust >= MOST_TRUST * plan.settings.horizon
    memory.started, memory.failures, memory.trust = is_trusted and _model_works_at(algorithm, kept), 0, 0
    if memory.started:
        memory.live = Belief(kept, roots.forgetting(memory.live.root, plan.prior_std[:states]))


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

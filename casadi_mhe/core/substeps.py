"""Names the states that the RK4 step is too coarse for, and finds the substeps that would do."""

from __future__ import annotations

import sys

import numpy as np

from ..support import limits
from ..support.buffered import Buffered
from .plan import Plan
from .values import Values

NEGLIGIBLE = 3e-3  # of a state's change over a sample, however small its std
_ENOUGH = 0.02  # the error over one sample, in std, that the advice aims for
_TRIALS = 50


def advice(plan: Plan, values: Values, x: np.ndarray, std: np.ndarray, u: np.ndarray) -> str:
    """From rows of estimates that were in doubt, and their inputs. `mhe_substeps_needed` is the same in C."""
    flow, own = Buffered(plan.stage.flow), plan.settings.substeps
    rows = np.unique(np.r_[np.arange(min(len(x), _TRIALS // 5)), np.linspace(0, len(x) - 1, _TRIALS).astype(int)])

    def integrated(row: int, substeps: int) -> np.ndarray:
        point = x[row].copy()
        for _ in range(substeps):
            point[: plan.n_states] = flow(
                point, u[row], values.vector[: plan.stage.n_known], plan.settings.dt / substeps
            )[0]
        return point

    def coarse_states(row: int, substeps: int) -> np.ndarray:
        fine = integrated(row, 2 * substeps)
        change = np.abs(fine - x[row])
        allowed = _ENOUGH * np.maximum(np.fmin(std[row], change), NEGLIGIBLE * change)
        return ~(np.abs(fine - integrated(row, substeps)) <= allowed + 16 * sys.float_info.epsilon * np.abs(fine))

    with np.errstate(all="ignore"):
        coarse, needed = np.any([coarse_states(row, own) for row in rows], axis=0), 2 * own
        for row in rows:
            while needed < limits.SUBSTEPS and coarse_states(row, needed).any():
                needed *= 2
    names = [name for name, is_coarse in zip(plan.names, coarse, strict=True) if is_coarse] or plan.model.states
    remedy = f"Set substeps={needed}" if needed <= limits.SUBSTEPS else "Shorten dt, or check the model"
    return f"An RK4 step of {plan.settings.dt / own:g} is too coarse for {', '.join(names)}. {remedy}."

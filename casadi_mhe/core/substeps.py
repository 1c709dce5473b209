"""Names the states that the RK4 step is too coarse for, and finds the substeps that would do."""

from __future__ import annotations

import sys

import numpy as np

from ..support import limits
from ..support.buffered import Buffered
from . import tuning
from .plan import Plan
from .results import History
from .values import Values

_TRIALS = 50
_MANY = 32  # substeps; by then Radau is about as quick


def remedy(substeps: int | None) -> str:
    """For a step that is too coarse. None if no number of substeps will do."""
    if substeps is None:
        return "If the model is stiff, set integrator=Radau(); otherwise check it"
    if substeps >= _MANY:
        return f"Set substeps={substeps}, or integrator=Radau() if the model is stiff"
    return f"Set substeps={substeps}"


def advice(plan: Plan, values: Values, doubted: History, u: np.ndarray) -> str:
    """From estimates that were in doubt, and their inputs. `mhe_substeps_needed` is the same in C."""
    flow = Buffered(plan.functions.flow)
    own = plan.settings.substeps
    x, std = (np.pad(part, [(0, 0), (0, plan.sizes.input_noise)]) for part in doubted._named())
    signals = plan.signals.table(u, doubted.t, values)
    known = plan.functions.known(values)
    dt = plan.settings.dt
    rows = np.unique(np.r_[np.arange(min(len(x), _TRIALS // 5)), np.linspace(0, len(x) - 1, _TRIALS).astype(int)])

    def integrated(row: int, substeps: int) -> np.ndarray:
        point = x[row].copy()
        for done in range(substeps):
            drive = plan.signals.drive(signals[row], signals[row], done * dt / substeps, dt)
            point[: plan.sizes.states] = flow(point, drive, known, dt / substeps)[0]
        return point

    def coarse_states(row: int, substeps: int) -> np.ndarray:
        fine = integrated(row, 2 * substeps)
        change = np.abs(fine - x[row])
        allowed = tuning.ADVISED_RK4_ERROR * np.maximum(np.fmin(std[row], change), tuning.NEGLIGIBLE_RK4_BIAS * change)
        return ~(np.abs(fine - integrated(row, substeps)) <= allowed + 16 * sys.float_info.epsilon * np.abs(fine))

    with np.errstate(all="ignore"):
        coarse = np.any([coarse_states(row, own) for row in rows], axis=0)
        needed = 2 * own
        for row in rows:
            while needed < limits.SUBSTEPS and coarse_states(row, needed).any():
                needed *= 2
    names = [name for name, is_coarse in zip(plan.model.states, coarse, strict=False) if is_coarse] or plan.model.states
    cure = remedy(needed if needed <= limits.SUBSTEPS else None)
    return f"An RK4 step of {dt / own:g} is too coarse for {', '.join(names)}. {cure}."

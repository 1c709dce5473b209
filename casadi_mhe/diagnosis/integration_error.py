"""Whether the RK4 step is fine enough."""

from __future__ import annotations

import numpy as np

from ..core.plan import Plan
from ..core.substeps import remedy
from ..study.problem import Problem
from ..study.recording import Log
from ..support import limits
from ..support.errors import InputError
from .finding import Finding, listed
from .trajectory import Trajectory


def _step_errors(plan: Plan, path: Trajectory, substeps: int) -> np.ndarray:
    """Each state's largest error over one sample, over what can be tolerated.

    That is a thousandth of its size or its process noise; and RK4 must not amplify what the model damps.
    """
    finer = 4 * max(substeps, path.substeps)
    with np.errstate(all="ignore"):
        errors = np.nan_to_num(np.abs(path.steps(substeps) - path.steps(finer)), nan=np.inf)
        worst = errors.max(axis=0) / np.maximum(1e-3 * path.scale, plan.noise.process_std)
    for index in np.unique(np.r_[np.linspace(0, len(errors) - 1, 200).astype(int), errors.argmax(axis=0)]):
        slopes = path.step(index, substeps)[1]
        fine_slopes = path.step(index, finer)[1]
        if np.isfinite(slopes + fine_slopes).all():
            growth, fine_growth = (np.abs(np.linalg.eigvals(matrix)).max() for matrix in (slopes, fine_slopes))
            if growth > 1.1 * max(fine_growth, 1):
                worst[np.abs(np.diag(slopes - fine_slopes)).argmax()] = np.inf
    return worst


def is_accurate(plan: Plan, path: Trajectory, substeps: int) -> bool:
    return bool((_step_errors(plan, path, substeps) <= 1).all())


def refine(problem: Problem, plan: Plan, log: Log | None) -> tuple[Trajectory, Finding]:
    substeps = plan.settings.substeps
    while substeps < limits.SUBSTEPS:
        substeps = min(2 * substeps, limits.SUBSTEPS)
        try:
            path = Trajectory(problem, plan, log, substeps)
        except InputError:
            continue
        if is_accurate(plan, path, substeps):
            errors = _step_errors(plan, path, plan.settings.substeps)
            names = tuple(name for name, error in zip(plan.names, errors, strict=True) if error >= min(1, errors.max()))
            step = plan.settings.dt / plan.settings.substeps
            return path, Finding(
                "step", names, f"An RK4 step of {step:g} is too coarse for {listed(names)}. {remedy(substeps)}."
            )
    raise InputError(
        f"the model does not stay finite and accurate from its starting state even with {limits.SUBSTEPS} substeps. "
        "Check its equations and the guess; if it is stiff, set integrator=Radau()"
    )

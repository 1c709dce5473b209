"""Replays a log in single and in double precision, and warns where they differ."""

from __future__ import annotations

import warnings

import numpy as np

from ..core.plan import Plan
from ..core.results import History
from ..native.replay import replay
from ..study.problem import Problem
from ..study.recording import Log
from ..study.simulation import simulate
from ..support.errors import CompilerError, InputError, Remark

_NOTICEABLE = 0.5  # std; where there is none, thousandths of the estimate's range
_TOLERATED = 0.01  # share of the samples, since rounding may tip a choice between two minima at the start


def warn_where_single_differs(problem: Problem, plan: Plan, log: Log | None) -> None:
    try:
        if log is None and problem.scenario is None:
            raise InputError("there is no scenario to replay. Give a log (--data, or log= in Python)")
        log = simulate(problem) if log is None else log
        remarks = _differences(*(replay(plan, single, log.y, log.u, log.t, log.std) for single in (False, True)))
    except (InputError, CompilerError) as error:
        remarks = [f"Single precision was not checked against double: {error}"]
    for remark in remarks:
        warnings.warn(remark, Remark, stacklevel=3)


def _differences(double: History, single: History) -> list[str]:
    advice = "Subtract an offset or change the unit, or export in double precision."
    remarks = []
    fine = double.usable & double.consistent
    lost = fine & ~(single.usable & single.consistent)
    if lost.mean() > _TOLERATED:
        remarks.append(
            f"In single precision {lost.sum()} of {len(lost)} samples, from t = {double.t[lost][0]:g}, are unusable or "
            f"in doubt that are fine in double. {advice}"
        )
    for name, ours, exact, std in zip(double.names, single.x.T, double.x.T, double.std.T, strict=True):
        allowed = _NOTICEABLE * np.where(np.isnan(std), 1e-3 * np.ptp(exact), std)
        # No float holds a value that is known exactly, so a small share of its range is always allowed.
        rounding = 1e-6 * np.ptp(exact) + np.where(std == 0, 1e-6 * np.abs(exact), 0)
        differs = fine & ~(np.abs(ours - exact) <= np.maximum(allowed, rounding))
        if differs.mean() > _TOLERATED:
            remarks.append(
                f"In single precision {name} differs from double by up to {np.abs(ours - exact)[differs].max():.3g}, "
                f"against a std of {np.median(std[differs]):.3g}, at {differs.sum()} of {len(differs)} samples from "
                f"t = {double.t[differs][0]:g}. {advice}"
            )
    return remarks

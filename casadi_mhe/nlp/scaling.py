"""The units in which a solver sees a window, so that no unit or offset of the user's changes what it does.

Each variable is counted from its start, in about its own standard deviation. `unit` is that count for the costs. It is
1 unless no noise is stated, or unless the numbers are so large that their rounding would exceed the tolerance.
"""

from __future__ import annotations

import sys

import casadi as ca

from ..core.plan import Plan
from .measurement import Measurement

_UNSTATED_NOISE = 0.01  # of the readings' range
_ABOVE_ROUNDING = 16


def scaling(plan: Plan, measurement: Measurement) -> ca.Function:
    """(nodes, readings, std of z) -> the scale of z, and the unit. Nodes and readings are columns."""
    horizon, least = plan.settings.horizon, _ABOVE_ROUNDING * sys.float_info.epsilon / plan.settings.solver.tolerance
    z, readings = ca.SX.sym("z", plan.n_variables, horizon), ca.SX.sym("readings", measurement.width, horizon)
    std = ca.SX.sym("std", plan.n_variables)
    low, high = _extremes(z)
    size = ca.fmax(high, -low)

    terms, lowest, highest = measurement.sizes.map(horizon)(z, readings)
    noise = ca.SX(1)
    if not plan.noise_is_stated:
        lowest, highest = _extremes(lowest)[0], _extremes(highest)[1]
        spread, largest = ca.mmax(highest - lowest), ca.mmax(ca.fmax(highest, -lowest))
        noise = _UNSTATED_NOISE * ca.if_else(spread > 0, spread, ca.if_else(largest > 0, largest, 1))
    unit = ca.fmax(noise, least * ca.fmin(ca.mmax(terms), 1e100))
    magnitude = ca.fmax(plan.typical_z, size)
    scale = ca.if_else(std > 1e-100, ca.fmin(magnitude, unit * std), 1e-3 * ca.fmin(magnitude, plan.typical_z))
    scale = ca.fmax(scale, ca.fmax(1e-3 * (high - low), least * size))
    return ca.Function("scaling", [z, readings, std], [scale, unit])


def _extremes(columns: ca.SX) -> tuple[ca.SX, ca.SX]:
    rows = ca.vertsplit(columns)
    return ca.vertcat(*map(ca.mmin, rows)), ca.vertcat(*map(ca.mmax, rows))

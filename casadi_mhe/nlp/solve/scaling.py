"""The units in which a solver sees a window, so that no unit or offset of the user's changes what it does.

    z = start + scale x,    the solver's cost = cost / unit^2

Each variable's scale is about its own standard deviation. `unit` is 1 unless no noise is stated, or unless the numbers
are so large that their rounding would exceed the tolerance. These choices are our own. The cases that need them are a
capacitance in farads and a position in UTM metres.
"""

from __future__ import annotations

import sys

import casadi as ca

from ...core import tuning
from ...core.plan import Plan
from ..window.measurement import Measurement


def scaling(plan: Plan, measurement: Measurement) -> ca.Function:
    """(nodes, readings, std of z) -> the scale of z, and the unit. Nodes and readings are columns."""
    horizon = plan.schedule.horizon
    typical = plan.scales.typical_z
    z = ca.SX.sym("z", plan.sizes.variables, horizon)
    readings = ca.SX.sym("readings", measurement.width, horizon)
    std = ca.SX.sym("std", plan.sizes.variables)
    # The least scale of a number, as a share of it, at which the tolerance is above its rounding.
    least_share = tuning.ABOVE_ROUNDING * sys.float_info.epsilon / plan.settings.solver.tolerance

    terms, for_least, for_most = measurement.magnitudes.map(horizon)(z, readings)
    noise = ca.SX(1)
    if not plan.noise.is_stated:
        lowest = _least(for_least)
        highest = _most(for_most)
        spread = ca.mmax(highest - lowest)
        largest = ca.mmax(ca.fmax(highest, -lowest))
        noise = tuning.UNSTATED_NOISE * ca.if_else(spread > 0, spread, ca.if_else(largest > 0, largest, 1))
    unit = ca.fmax(noise, least_share * ca.fmin(ca.mmax(terms), 1e100))

    low = _least(z)
    high = _most(z)
    size = ca.fmax(high, -low)
    magnitude = ca.fmax(typical, size)
    if_certain = tuning.LEAST_NLP_SCALE * ca.fmin(magnitude, typical)
    scale = ca.if_else(std > 1e-100, ca.fmin(magnitude, unit * std), if_certain)
    scale = ca.fmax(scale, ca.fmax(tuning.LEAST_NLP_SCALE * (high - low), least_share * size))
    return ca.Function("scaling", [z, readings, std], [scale, unit])


def _least(columns: ca.SX) -> ca.SX:
    return ca.vertcat(*map(ca.mmin, ca.vertsplit(columns)))


def _most(columns: ca.SX) -> ca.SX:
    return ca.vertcat(*map(ca.mmax, ca.vertsplit(columns)))

"""Radau IIA with three stages and its embedded error estimate (Hairer and Wanner 1996, section IV.8).

A step of length h finds the cubic x + Z(t) whose slope meets the model at three nodes c_i, of which the last is 1:

    Z'(c_i) = h f(x + Z(c_i), a_i),    0 = g(x + Z(c_i), a_i),    x+ = x + Z(1)

Newton's method runs to convergence in each step, and the sensitivities follow from the implicit function theorem.

One rule is our own: the lengths of the steps are powers of sqrt(2) times the interval. So they stay the same while the
state changes by little, as it does at the end of a solve. Without it the solver would see a function that is not
smooth, and whose derivatives are not those that it is given.
"""

from __future__ import annotations

import sys

import casadi as ca
import numpy as np

from ....support import limits
from ... import tuning
from ..equations import Equations
from . import blocks

_NODES = np.array([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1.0])
_POWERS = np.arange(1, 4)
# The slopes at the nodes of the cubic that starts at zero and has given values there.
_SLOPES = (_POWERS * _NODES[:, None] ** (_POWERS - 1)) @ np.linalg.inv(_NODES[:, None] ** _POWERS)
_SLOPE_AT_START = np.linalg.inv(_NODES[:, None] ** _POWERS)[0]
_REAL_EIGENVALUE = 3 + 3 ** (2 / 3) - 3 ** (1 / 3)  # of _SLOPES


def change(equations: Equations, system: ca.Function, point: list[ca.SX], data: ca.SX, duration: ca.SX) -> ca.SX:
    """Of the states over the duration, with its first derivatives; NaN past the limit on steps.

    `point` is (states, algebraic states, other unknowns). `system` takes those, `data` and the time from the start, and
    gives the rates and then the residuals.
    """
    states = point[0].numel()
    numerics = ca.vertcat(
        equations.tolerance, equations.max_steps, equations.typical[:states], equations.algebraic_size
    )
    arguments = [*point, data, duration, numerics]
    symbols = blocks.parts(*(part.numel() for part in arguments))
    value, jacobian = blocks.opaque(symbols, _integrate(system, symbols), *arguments)
    unknowns = ca.vertcat(point[0], point[2])
    return value + ca.mtimes(jacobian, unknowns - blocks.frozen(unknowns))


def _integrate(system: ca.Function, symbols: list[ca.SX]) -> list[ca.SX]:
    """The change of the states, and its Jacobian by the first states and the other unknowns."""
    first, first_algebraic, others, data, duration, numerics = symbols
    states = first.numel()
    size = states + first_algebraic.numel()
    width = states + others.numel()
    fixed = ca.vertcat(*symbols)
    tolerance, max_steps, typical, algebraic_size = ca.vertsplit(numerics, [0, 1, 2, 2 + states, 2 + size])

    # The loop over the steps. `done` and `share`, the next step's length, are shares of the duration.
    steps = blocks.Loop(1, 1, states, size - states, states * width)
    done, share, moved, a, sensitivity = steps.state

    # One step's equations, from (x, a) at the time `elapsed`.
    x, elapsed, step = blocks.parts(states, 1, 1)
    context = ca.vertcat(x, a, moved, elapsed, step, fixed)
    stages = ca.SX.sym("stages", size, 3)  # the increments Z(c_i)

    def mismatch(slope: ca.SX, increment: ca.SX, node: float) -> ca.SX:
        value = system(x + increment[:states], a + increment[states:, 0], others, data, elapsed + node * step)
        return ca.vertcat(slope - step * value[:states], -value[states:, 0])

    slopes = ca.mtimes(stages[:states, :], _SLOPES.T)
    residual = ca.vertcat(*(mismatch(slopes[:, index], stages[:, index], node) for index, node in enumerate(_NODES)))
    matrix = ca.jacobian(residual, ca.vec(stages))
    magnitude = ca.fmax(ca.fabs(x), ca.fabs(x + stages[:states, -1]))
    largest = ca.fmax(tuning.MOST_RADAU_SIZE * typical, ca.fabs(moved + stages[:states, -1]))
    scale = ca.vertcat(
        ca.fmin(ca.fmax(magnitude, tuning.LEAST_RADAU_SIZE * typical), largest),
        ca.fabs(a) + ca.fabs(stages[states:, -1]) + 1e-6 * algebraic_size,
    )
    allowed = tolerance * scale[:states] + 200 * sys.float_info.epsilon * magnitude

    # Newton's method on them. It gives up once its steps grow.
    newton = blocks.Loop(1, 3 * size)
    distance_before, iterate = newton.state
    newton_step = blocks.solved(matrix, residual, ca.repmat(scale, 3, 1))
    converged = ca.vertcat(tuning.RADAU_CONVERGED * allowed, tuning.RADAU_ALGEBRAIC_CONVERGED * scale[states:, 0])
    distance = blocks.largest(newton_step / ca.repmat(converged, 3, 1))
    distance, following = ca.substitute([distance, ca.vec(stages) - newton_step], [ca.vec(stages)], [iterate])
    diverges = distance > ca.if_else(newton.iteration > 1, distance_before, 1e100)
    solve = newton.repeat(
        context,
        following=[distance, following],
        has_succeeded=distance <= 1,
        has_failed=ca.logic_or(diverges, newton.iteration >= tuning.RADAU_ITERATIONS),
        most=tuning.RADAU_ITERATIONS + 1,
    )

    # The error estimate is the defect at the start of the step, filtered so that stiff states do not inflate it.
    increment = ca.SX.sym("increment", size)
    zero = ca.SX.zeros(size)
    damping = ca.jacobian(mismatch(_REAL_EIGENVALUE * increment[:states], increment, 0), increment)
    defect = mismatch(ca.mtimes(stages[:states, :], _SLOPE_AT_START), zero, 0)
    error = blocks.largest(blocks.solved(ca.substitute(damping, increment, zero), defect, scale)[:states] / allowed)

    # The implicit function theorem gives what the step adds to the sensitivity.
    so_far = ca.reshape(sensitivity, states, width) + ca.SX.eye(width)[:states, :]
    direct = ca.horzcat(ca.SX(3 * size, states), ca.jacobian(residual, others))
    by_unknowns = ca.mtimes(ca.jacobian(residual, x), so_far) + direct
    added = -blocks.solved(matrix, by_unknowns, ca.repmat(scale, 3, 1))[2 * size : 2 * size + states, :]
    assess = ca.Function("assess", [context, stages, sensitivity], [error, ca.vec(ca.densify(added))], {"cse": True})

    # Try a step, and choose the length of the next: 0.9 error^-1/4 times this one, rounded down to the ladder.
    length = ca.fmin(share, 1 - done)
    here = ca.vertcat(first + moved, a, moved, done * duration, length * duration, fixed)
    solved = solve([0, ca.SX.zeros(3 * size)], here)
    _, found = solved.state
    error, added = assess(here, ca.reshape(found, size, 3), sensitivity)
    error = ca.if_else(ca.logic_and(solved.has_succeeded, blocks.is_finite(added)), error, 1e9)
    rungs = ca.floor(2 * ca.log(0.9 / ca.fmax(error, 1e-9) ** 0.25) / np.log(2))
    next_share = length * 2 ** (ca.fmin(ca.fmax(rungs, -6), 6) / 2)
    is_taken = error <= 1
    is_too_short = ca.logic_and(ca.logic_not(is_taken), next_share < tuning.SHORTEST_RADAU_STEP)
    integrate = steps.repeat(
        fixed,
        following=[
            done + ca.if_else(is_taken, length, 0),
            ca.fmax(next_share, ca.if_else(is_taken, tuning.SHORTEST_RADAU_STEP, 0)),
            ca.vertcat(moved, a, sensitivity) + ca.if_else(is_taken, ca.vertcat(found[2 * size :], added), 0),
        ],
        has_succeeded=ca.logic_and(is_taken, share >= 1 - done),
        has_failed=ca.logic_or(steps.iteration + 1 >= max_steps, is_too_short),
        most=limits.RADAU_STEPS,
    )
    end = integrate([0, 1, ca.SX.zeros(states), first_algebraic, ca.SX.zeros(states * width)], fixed)
    _, _, moved, _, sensitivity = end.state
    return [ca.if_else(end.has_succeeded, moved, np.nan), ca.reshape(sensitivity, states, width)]

"""Radau IIA with three stages and its embedded error estimate, as in Hairer and Wanner, Solving ODEs II, IV.8.

Newton's method runs to convergence in each step, and the sensitivities follow from the implicit function theorem.
Steps come from a fixed ladder of lengths. So they stay the same while the state changes by little, as it does at the
end of a solve, and the solver sees a smooth function with exact derivatives.
"""

from __future__ import annotations

import sys

import casadi as ca
import numpy as np

from ...support import limits
from ..equations import Equations
from . import blocks

_NODES = np.array([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1.0])
_POWERS = np.arange(1, 4)
# The slopes at the nodes of the cubic that starts at zero and has given values there.
_SLOPES = (_POWERS * _NODES[:, None] ** (_POWERS - 1)) @ np.linalg.inv(_NODES[:, None] ** _POWERS)
_SLOPE_AT_START = np.linalg.inv(_NODES[:, None] ** _POWERS)[0]
_REAL_EIGENVALUE = 3 + 3 ** (2 / 3) - 3 ** (1 / 3)  # of _SLOPES

_ITERATIONS = 12
_CONVERGED = 0.03  # a Newton step, over the error that is allowed
_ALGEBRAIC_CONVERGED = 1e-4
_SHORTEST = 1e-14  # of the interval
_LEAST_SIZE, _MOST_SIZE = 1e-4, 100  # of a state's typical size; the second keeps an offset from hiding errors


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
    value, slopes = blocks.opaque(symbols, _integrate(system, symbols), *arguments)
    unknowns = ca.vertcat(point[0], point[2])
    return value + ca.mtimes(slopes, unknowns - blocks.frozen(unknowns))


def _integrate(system: ca.Function, symbols: list[ca.SX]) -> list[ca.SX]:
    first, first_algebraic, others, data, duration, numerics = symbols
    states, size = first.numel(), first.numel() + first_algebraic.numel()
    width, fixed = states + others.numel(), ca.vertcat(*symbols)
    tolerance, max_steps, typical, algebraic_size = ca.vertsplit(numerics, [0, 1, 2, 2 + states, 2 + size])

    state = _, tries, done, share, moved, a, response = blocks.parts(1, 1, 1, 1, states, size - states, states * width)
    x, elapsed, step = blocks.parts(states, 1, 1)
    stages = ca.SX.sym("stages", size, 3)  # increments from (x, a)

    def mismatch(slope: ca.SX, increment: ca.SX, node: float) -> ca.SX:
        value = system(x + increment[:states], a + increment[states:, 0], others, data, elapsed + node * step)
        return ca.vertcat(slope - step * value[:states], -value[states:, 0])

    slopes = ca.mtimes(stages[:states, :], _SLOPES.T)
    residual = ca.vertcat(*(mismatch(slopes[:, index], stages[:, index], node) for index, node in enumerate(_NODES)))
    matrix = ca.jacobian(residual, ca.vec(stages))
    reach = ca.fmax(ca.fabs(x), ca.fabs(x + stages[:states, -1]))
    most = ca.fmax(_MOST_SIZE * typical, ca.fabs(moved + stages[:states, -1]))
    scale = ca.vertcat(
        ca.fmin(ca.fmax(reach, _LEAST_SIZE * typical), most),
        ca.fabs(a) + ca.fabs(stages[states:, -1]) + 1e-6 * algebraic_size,
    )
    allowed = tolerance * scale[:states] + 200 * sys.float_info.epsilon * reach

    outcome, iteration, before = blocks.parts(1, 1, 1)
    newton_step = blocks.solved(matrix, residual, ca.repmat(scale, 3, 1))
    distance = blocks.largest(
        newton_step / ca.repmat(ca.vertcat(_CONVERGED * allowed, _ALGEBRAIC_CONVERGED * scale[states:, 0]), 3, 1)
    )
    has_failed = ca.logic_or(distance > ca.if_else(iteration > 1, before, 1e100), iteration >= _ITERATIONS)
    context = ca.vertcat(x, a, moved, elapsed, step, fixed)
    newton = blocks.repeated(
        ca.vertcat(outcome, iteration, before, ca.vec(stages)),
        context,
        ca.vertcat(ca.if_else(distance <= 1, 1, -has_failed), iteration + 1, distance, ca.vec(stages) - newton_step),
        _ITERATIONS + 1,
    )

    # The defect at the start of the step, filtered so that stiff states do not inflate it.
    probe, none = ca.SX.sym("probe", size), ca.SX.zeros(size)
    damping = ca.substitute(ca.jacobian(mismatch(_REAL_EIGENVALUE * probe[:states], probe, 0), probe), probe, none)
    defect = mismatch(ca.mtimes(stages[:states, :], _SLOPE_AT_START), none, 0)
    error = blocks.largest(blocks.solved(damping, defect, scale)[:states] / allowed)
    so_far = ca.reshape(response, states, width) + ca.SX.eye(width)[:states, :]
    pushes = ca.mtimes(ca.jacobian(residual, x), so_far) + ca.horzcat(
        ca.SX(3 * size, states), ca.jacobian(residual, others)
    )
    more = -blocks.solved(matrix, pushes, ca.repmat(scale, 3, 1))[2 * size : 2 * size + states, :]
    review = ca.Function("review", [context, stages, response], [error, ca.vec(ca.densify(more))], {"cse": True})

    length = ca.fmin(share, 1 - done)
    context = ca.vertcat(first + moved, a, moved, done * duration, length * duration, fixed)
    end = newton(ca.SX.zeros(3 + 3 * size), context)
    error, more = review(context, ca.reshape(end[3:], size, 3), response)
    error = ca.if_else((end[0] > 0) * blocks.is_finite(more), error, 1e9)
    rungs = ca.floor(2 * ca.log(0.9 / ca.fmax(error, 1e-9) ** 0.25) / np.log(2))
    next_share, is_taken = length * 2 ** (ca.fmin(ca.fmax(rungs, -6), 6) / 2), error <= 1
    is_across = is_taken * (share >= 1 - done)
    has_failed = ca.logic_or(tries + 1 >= max_steps, ca.logic_not(is_taken) * (next_share < _SHORTEST))
    following = ca.vertcat(
        ca.if_else(is_across, 1, -has_failed),
        tries + 1,
        done + is_taken * length,
        ca.fmax(next_share, is_taken * _SHORTEST),
        ca.vertcat(moved, a, response) + ca.if_else(is_taken, ca.vertcat(end[3 + 2 * size :], more), 0),
    )
    steps = blocks.repeated(ca.vertcat(*state), fixed, following, limits.RADAU_STEPS)
    last = steps(ca.vertcat(0, 0, 0, 1, ca.SX.zeros(states), first_algebraic, ca.SX.zeros(states * width)), fixed)
    return [ca.if_else(last[0] > 0, last[4 : 4 + states], np.nan), ca.reshape(last[4 + size :], states, width)]

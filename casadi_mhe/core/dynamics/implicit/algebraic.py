"""Solves the algebraic equations g(a) = 0, by a damped Newton's method from one start after another.

A step a+ = a - length * J^-1 g(a) is taken if the next one, by the same Jacobian J, would be shorter:
|J^-1 g(a+)| < |J^-1 g(a)|. That is Deuflhard's natural monotonicity test, which no scaling of the equations changes.
The derivatives follow from the implicit function theorem.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi as ca

from ... import tuning
from ..equations import Equations
from . import blocks


def consistent(equations: Equations, estimate: ca.SX, start: ca.SX, u: ca.SX, t: ca.SX) -> ca.SX:
    """The algebraic states, with their first derivatives; NaN if there is no solution.

    They follow on from `start`. If that fails or ends outside their bounds, the guess is tried, and then its multiples.
    """
    if not start.numel():
        return start
    symbols = blocks.parts(*(part.numel() for part in (estimate, start, u, t, equations.known)))
    found, inverse = blocks.opaque(symbols, _search(equations, *symbols), estimate, start, u, t, equations.known)
    return found - ca.mtimes(inverse, equations.residuals(estimate, found, u, t, equations.known))


def _search(equations: Equations, estimate: ca.SX, start: ca.SX, u: ca.SX, t: ca.SX, known: ca.SX) -> list[ca.SX]:
    """A solution, and the inverse of the equations' Jacobian there."""
    count = start.numel()
    data = ca.vertcat(estimate, start, u, t, known)
    guess, size, lower, upper, typical = ca.substitute(
        [equations.guess, equations.algebraic_size, *equations.algebraic_bounds, equations.typical],
        [equations.known],
        [known],
    )
    trial = ca.SX.sym("trial", count)
    residual = equations.residuals(estimate, trial, u, t, known)
    term_sizes = ca.mtimes(
        ca.fabs(ca.jacobian(residual, ca.vertcat(trial, estimate, u))),
        ca.vertcat(ca.fabs(trial), ca.fabs(estimate) + 1e-3 * typical, ca.fabs(u)),
    )
    newton = _damped_newton(trial, residual, term_sizes, size, data)

    # The starts are `start`, the guess, and then the guess times 10 to the power 0, 1, -1, 2...
    loop = blocks.Loop(count + count**2)
    (best,) = loop.state  # a solution, and the inverse there
    attempt = loop.iteration
    decade = ca.ceil(attempt / 2 - 1) * (2 * ca.fmod(attempt, 2) - 1)
    multiple = size * ca.if_else(ca.logic_or(guess < 0, upper <= 0), -1, 1) * 10**decade
    begin = ca.if_else(attempt == 0, start, ca.fmin(ca.fmax(ca.if_else(attempt == 1, guess, multiple), lower), upper))
    end = newton([1, begin, ca.SX.zeros(count), ca.SX.zeros(count**2)], data)
    _, solution, _, inverse = end.state
    is_inside = ca.logic_and(end.has_succeeded, ca.mmin(ca.logic_and(solution >= lower, solution <= upper)))
    is_first = ca.logic_and(end.has_succeeded, ca.logic_not(blocks.is_finite(best)))
    last_attempt = 2 + 2 * tuning.ALGEBRAIC_DECADES
    attempts = loop.repeat(
        data,
        following=[ca.if_else(ca.logic_or(is_inside, is_first), ca.vertcat(solution, inverse), best)],
        has_succeeded=is_inside,
        has_failed=attempt >= last_attempt,
        most=last_attempt + 1,
    )
    (found,) = attempts([ca.SX.nan(count + count**2)], data).state
    return [found[:count], ca.reshape(found[count:], count, count)]


def _damped_newton(
    trial: ca.SX, residual: ca.SX, term_sizes: ca.SX, size: ca.SX, data: ca.SX
) -> Callable[[list[Any], ca.SX], blocks.LoopEnd]:
    """A loop over (length of the step, a, Newton's step at a, J^-1 at a). `residual` is g at the symbol `trial`."""
    count = trial.numel()
    loop = blocks.Loop(1, count, count, count**2)
    length, a, step, inverse = loop.state
    new_inverse = blocks.solved(ca.jacobian(residual, trial), ca.SX.eye(count), ca.fabs(trial) + 1e-6 * size)
    residual, term_sizes, new_inverse = ca.substitute([residual, term_sizes, new_inverse], [trial], [a + length * step])
    new_step = -ca.mtimes(new_inverse, residual)
    scale = ca.fabs(a) + size
    step_before = blocks.largest(step / scale)
    step_after = blocks.largest(ca.mtimes(ca.reshape(inverse, count, count), residual) / scale)

    is_start = loop.iteration == 0
    is_solved = ca.mmin(ca.fabs(residual) <= tuning.ALGEBRAIC_SOLVED * term_sizes)
    is_taken = ca.logic_and(blocks.is_finite(new_step), blocks.any_of(is_start, is_solved, step_after < step_before))
    is_negligible = ca.logic_and(ca.logic_not(is_start), step_before < tuning.ALGEBRAIC_NEGLIGIBLE)
    cannot_start = ca.logic_and(is_start, ca.logic_not(is_taken))
    taken = ca.vertcat(ca.fmin(1, 16 * length), a + length * step, new_step, ca.vec(ca.densify(new_inverse)))
    shortened = ca.vertcat(length / 4, a, step, inverse)
    return loop.repeat(
        data,
        following=[ca.if_else(is_taken, taken, shortened)],
        has_succeeded=ca.if_else(is_taken, is_solved, is_negligible),
        has_failed=ca.logic_or(loop.iteration >= tuning.ALGEBRAIC_ITERATIONS, cannot_start),
        most=tuning.ALGEBRAIC_ITERATIONS + 1,
    )

"""Makes algebraic states consistent, by a damped Newton's method from one start after another."""

from __future__ import annotations

import casadi as ca

from ..equations import Equations
from . import blocks

_ITERATIONS = 100
_DECADES = 8  # to each side of the guess
_SOLVED = 1e-12  # a residual over the size of its terms
_NEGLIGIBLE = 1e-10  # a step, over the state's size, of which rounding may hide the gain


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
    count, data = start.numel(), ca.vertcat(estimate, start, u, t, known)
    guess, size, lower, upper, typical = ca.substitute(
        [equations.guess, equations.algebraic_size, *equations.algebraic_bounds, equations.typical],
        [equations.known],
        [known],
    )

    # Deuflhard's test: a step is taken if the next, by the same Jacobian, would be shorter.
    state = _, iteration, length, a, step, inverse = blocks.parts(1, 1, 1, count, count, count**2)
    trial = ca.SX.sym("trial", count)
    residual = equations.residuals(estimate, trial, u, t, known)
    terms = ca.mtimes(
        ca.fabs(ca.jacobian(residual, ca.vertcat(trial, estimate, u))),
        ca.vertcat(ca.fabs(trial), ca.fabs(estimate) + 1e-3 * typical, ca.fabs(u)),
    )
    new_inverse = blocks.solved(ca.jacobian(residual, trial), ca.SX.eye(count), ca.fabs(trial) + 1e-6 * size)
    residual, terms, new_inverse = ca.substitute([residual, terms, new_inverse], [trial], [a + length * step])
    new_step, scale = -ca.mtimes(new_inverse, residual), ca.fabs(a) + size
    before, after = (blocks.largest(v / scale) for v in (step, ca.mtimes(ca.reshape(inverse, count, count), residual)))
    is_solved = ca.mmin(ca.fabs(residual) <= _SOLVED * terms)
    is_taken = blocks.is_finite(new_step) * ca.logic_or(ca.logic_or(iteration == 0, is_solved), after < before)
    has_ended = ca.if_else(is_taken, is_solved, (iteration > 0) * (before < _NEGLIGIBLE))
    has_failed = ca.logic_or(iteration >= _ITERATIONS, (iteration == 0) * ca.logic_not(is_taken))
    following = ca.if_else(
        is_taken,
        ca.vertcat(ca.fmin(1, 16 * length), a + length * step, new_step, ca.vec(ca.densify(new_inverse))),
        ca.vertcat(length / 4, a, step, inverse),
    )
    outcome = ca.if_else(has_ended, 1, -has_failed)
    newton = blocks.repeated(ca.vertcat(*state), data, ca.vertcat(outcome, iteration + 1, following), _ITERATIONS + 1)

    state = _, attempt, best = blocks.parts(1, 1, count + count**2)
    decade = ca.ceil(attempt / 2 - 1) * (2 * ca.fmod(attempt, 2) - 1)  # 0, 1, -1, 2... from the third attempt on
    multiple = size * ca.if_else(ca.logic_or(guess < 0, upper <= 0), -1, 1) * 10**decade
    begin = ca.if_else(attempt == 0, start, ca.fmin(ca.fmax(ca.if_else(attempt == 1, guess, multiple), lower), upper))
    end = newton(ca.vertcat(0, 0, 1, begin, ca.SX.zeros(count + count**2)), data)
    root = end[3 : 3 + count]
    is_inside = (end[0] > 0) * ca.mmin(ca.logic_and(root >= lower, root <= upper))
    is_best = ca.logic_or(is_inside, (end[0] > 0) * ca.logic_not(blocks.is_finite(best)))
    is_over = ca.logic_or(is_inside, attempt >= 2 + 2 * _DECADES)
    following = ca.vertcat(is_over, attempt + 1, ca.if_else(is_best, ca.vertcat(root, end[3 + 2 * count :]), best))
    attempts = blocks.repeated(ca.vertcat(*state), data, following, 3 + 2 * _DECADES)
    result = attempts(ca.vertcat(0, 0, ca.SX.nan(count + count**2)), data)
    return [result[2 : 2 + count], ca.reshape(result[2 + count :], count, count)]

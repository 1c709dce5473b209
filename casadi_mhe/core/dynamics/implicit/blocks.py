"""Loops, linear solves and given derivatives, as CasADi functions that also become plain C."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca

_WAYS = 4  # parts of a block of iterations
_LARGEST_WRITTEN_OUT = 12  # rows of a linear system
_WHOLE = 2.0**200  # times this, any double above 1e-45 is a whole number


class LoopEnd(NamedTuple):
    has_succeeded: ca.SX
    state: list[ca.SX]


class Loop:
    """A while loop. Write one iteration in the symbols `iteration` and `state`, and give that to `repeat`."""

    def __init__(self, *sizes: int) -> None:
        """`sizes` are those of the vectors in the state."""
        self._outcome = ca.SX.sym("outcome")  # 0 while it goes on, 1 after success and -1 after failure
        self.iteration = ca.SX.sym("iteration")  # from 0
        self.state = parts(*sizes)

    def repeat(
        self, data: ca.SX, following: list[ca.SX], has_succeeded: ca.SX, has_failed: ca.SX, most: int
    ) -> Callable[[list[Any], ca.SX], LoopEnd]:
        """(first state, data) -> the state once either condition has held, or after at least `most` iterations."""
        outcome = ca.if_else(has_succeeded, 1, ca.if_else(has_failed, -1, 0))
        before = ca.vertcat(self._outcome, self.iteration, *self.state)
        after = ca.vertcat(outcome, self.iteration + 1, *following)
        function = _until_done(ca.Function("iteration", [before, data], [ca.densify(after)], {"cse": True}), most)
        offsets = list(itertools.accumulate((part.numel() for part in self.state), initial=2))

        def run(first: list[Any], data: ca.SX) -> LoopEnd:
            end = function(ca.vertcat(0, 0, *first), data)
            return LoopEnd(end[0] > 0, [end[start:stop, 0] for start, stop in itertools.pairwise(offsets)])

        return run


def _until_done(iteration: ca.Function, most: int) -> ca.Function:
    """CasADi has no loop that ends early. So these are ever longer blocks of iterations, each skipped once the first
    entry of the state is not zero."""
    state = ca.MX.sym("state", iteration.numel_in(0))
    data = ca.MX.sym("data", iteration.numel_in(1))
    done = ca.Function("done", [state, data], [state])

    def chain(first: ca.Function, *later: ca.Function) -> ca.Function:
        result = first(state, data)
        for function in later:
            result = ca.Function.if_else("unless_done", done, function)(result[0], result, data)
        return ca.Function("iterations", [state, data], [result], {"never_inline": True})

    blocks = [iteration]
    while _WAYS ** (len(blocks) - 1) < most:
        blocks.append(chain(*[blocks[-1]] * _WAYS))
    loop = blocks.pop()
    while blocks:
        loop = chain(blocks.pop(), loop)
    return loop


def only_if(condition: ca.SX, function: ca.Function, arguments: list[ca.SX]) -> ca.SX:
    """The function's result, or zeros without the cost of calling it. `casadi.if_else` would call it either way."""
    chosen = ca.MX.sym("chosen")
    symbols = function.mx_in()
    zeros = ca.Function("zeros", symbols, [ca.MX.zeros(function.numel_out(0))])
    result = ca.Function.if_else("either", function, zeros)(chosen, *symbols)
    return ca.Function("only_if", [chosen, *symbols], [result], {"never_inline": True})(condition, *arguments)


def solved(matrix: ca.SX, right: ca.SX, sizes: ca.SX) -> ca.SX:
    """By Householder's QR, with the rows scaled for unknowns of about these sizes. If it is singular, not finite."""
    count = matrix.size1()
    if count == 1:
        return right / matrix
    scaling = ca.diag(1 / ca.mtimes(ca.fabs(matrix), sizes))
    matrix = ca.mtimes(scaling, matrix)
    right = ca.densify(ca.mtimes(scaling, right))
    if count > _LARGEST_WRITTEN_OUT:
        a = ca.MX.sym("a", matrix.sparsity())
        b = ca.MX.sym("b", *right.shape)
        return ca.Function("solved", [a, b], [ca.solve(a, b, "qr", {"eps": 0.0})], {"never_inline": True})(
            matrix, right
        )
    rest = ca.horzcat(matrix, right)
    rows = []
    for _ in range(count - 1):
        mirror = rest[:, 0]
        others = rest[:, 1:]
        if mirror[1:].nnz():
            length = ca.copysign(ca.norm_2(mirror), ca.densify(mirror[0]))
            mirror[0] += length
            others -= ca.mtimes(mirror, ca.mtimes(mirror.T, others) / (length * mirror[0]))
        rows.append(others[0, :] / (-length if mirror[1:].nnz() else mirror[0]))
        rest = others[1:, :]
    result = rest[:, 1:] / rest[0]
    for row in reversed(rows):
        result = ca.vertcat(row[:, result.size1() :] - ca.mtimes(row[:, : result.size1()], result), result)
    return result


def frozen(value: ca.SX) -> ca.SX:
    """The same value, with no derivative."""
    return ca.floor(value * _WHOLE) / _WHOLE


def opaque(inputs: list[ca.SX], outputs: list[ca.SX], *arguments: ca.SX) -> list[ca.SX]:
    """The outputs at these arguments, with no derivatives. The caller supplies those by the implicit function theorem.

    CasADi 3.8 leaves stale numbers in the forward derivatives of such a call, which `frozen` keeps out.
    """
    options = {"never_inline": True, "is_diff_in": [False] * len(inputs), "is_diff_out": [False] * len(outputs)}
    inner = ca.Function("inner", inputs, list(map(ca.densify, outputs)), options)
    symbols = inner.mx_in()
    return list(
        map(frozen, ca.Function("opaque", symbols, inner.call(symbols), {"never_inline": True}).call(arguments))
    )


def any_of(*conditions: Any) -> ca.SX:
    return functools.reduce(ca.logic_or, conditions)


def is_finite(value: ca.SX) -> ca.SX:
    return ca.sum1(ca.vec(ca.fabs(value))) < 1e200


def largest(value: ca.SX) -> ca.SX:
    """In size; huge if any is NaN."""
    return ca.if_else(is_finite(value), ca.mmax(ca.vertcat(0, ca.fabs(value))), 1e200)


def parts(*sizes: int) -> list[ca.SX]:
    return [ca.SX.sym("part", size) for size in sizes]

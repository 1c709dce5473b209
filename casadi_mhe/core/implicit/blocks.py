"""Loops, linear solves and given derivatives, as CasADi functions that also become plain C."""

from __future__ import annotations

import casadi as ca

_WAYS = 4  # parts of a block of iterations
_LARGEST_WRITTEN_OUT = 12  # rows of a linear system
_WHOLE = 2.0**200  # times this, any double above 1e-45 is a whole number


def repeated(state: ca.SX, data: ca.SX, following: ca.SX, most: int) -> ca.Function:
    """(state, data) -> the state once its first entry is not zero, or after at least `most` iterations.

    CasADi has no loop that ends early. So these are ever longer blocks of iterations, each skipped once it is done.
    """
    arguments = now, fixed = [ca.MX.sym("argument", part.numel()) for part in (state, data)]
    done = ca.Function("done", arguments, [now])

    def chain(first: ca.Function, *later: ca.Function) -> ca.Function:
        result = first(now, fixed)
        for function in later:
            result = ca.Function.if_else("unless_done", done, function)(result[0], result, fixed)
        return ca.Function("iterations", arguments, [result], {"never_inline": True})

    blocks = [ca.Function("iteration", [state, data], [ca.densify(following)], {"cse": True})]
    while _WAYS ** (len(blocks) - 1) < most:
        blocks.append(chain(*[blocks[-1]] * _WAYS))
    loop = blocks.pop()
    while blocks:
        loop = chain(blocks.pop(), loop)
    return loop


def solved(matrix: ca.SX, right: ca.SX, sizes: ca.SX) -> ca.SX:
    """By Householder's QR, with the rows scaled for unknowns of about these sizes. If it is singular, not finite."""
    count = matrix.size1()
    if count == 1:
        return right / matrix
    scaling = ca.diag(1 / ca.mtimes(ca.fabs(matrix), sizes))
    matrix, right = ca.mtimes(scaling, matrix), ca.densify(ca.mtimes(scaling, right))
    if count > _LARGEST_WRITTEN_OUT:
        a, b = ca.MX.sym("a", matrix.sparsity()), ca.MX.sym("b", *right.shape)
        return ca.Function("solved", [a, b], [ca.solve(a, b, "qr", {"eps": 0.0})], {"never_inline": True})(
            matrix, right
        )
    rest, rows = ca.horzcat(matrix, right), []
    for _ in range(count - 1):
        mirror, others = rest[:, 0], rest[:, 1:]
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


def is_finite(value: ca.SX) -> ca.SX:
    return ca.sum1(ca.vec(ca.fabs(value))) < 1e200


def largest(value: ca.SX) -> ca.SX:
    """In size; huge if any is NaN."""
    return ca.if_else(is_finite(value), ca.mmax(ca.vertcat(0, ca.fabs(value))), 1e200)


def parts(*sizes: int) -> list[ca.SX]:
    return [ca.SX.sym("part", size) for size in sizes]

"""The process noise of one piece of length h, where it is more than a std for each state.

White noise G w on the rates reaches the other states through the model. With A the Jacobian of the rates at the
piece's start, that is Van Loan's (1978) integral:

    Q(h) = integral from 0 to h of  exp(A s) G G' exp(A' s) ds

We take it by Gauss's quadrature over a short time, with Taylor's series for exp(A s), so that each point gives
columns of a root of Q. A time that is short against the model's fastest mode is then doubled up to h:

    Q(2 s) = Q(s) + exp(A s) Q(s) exp(A' s)

A hidden state of augmented.py has G = sqrt(2 / tau). If it drives no other state, the integral is 1 - exp(-2 h / tau).
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import casadi as ca
import numpy as np

from .. import square_root

_TAYLOR_TERMS = 6  # two more than RK4 has, so that this is never the larger error
_GAUSS_POINTS = 3


class NoiseShape(NamedTuple):
    """What the settings add to the stds of the process noise. Each key is an entry of the estimate."""

    densities: Mapping[int, str]  # the name of its level
    correlation_root: np.ndarray  # of process_std, on the named entries
    doublings: int

    @property
    def is_correlated(self) -> bool:
        return bool(np.tril(self.correlation_root, -1).any())


def columns(
    shape: NoiseShape, jacobian: ca.SX, std: ca.SX, densities: Mapping[int, ca.SX], hidden: range, length: ca.SX
) -> ca.SX:
    """A root of Q, on the named entries. `std` is the process_std of this piece, and `jacobian` is A."""
    size = jacobian.size1()
    root = ca.mtimes(ca.diag(std), ca.sparsify(ca.DM(shape.correlation_root)))
    sources = dict(densities)
    for index in hidden:
        rate = -jacobian[index, index]
        if rate.is_zero():  # a constant
            continue
        if jacobian[:, index].nnz() > 1:
            sources[index] = ca.sqrt(2 * rate)
        else:
            root[index, index] = ca.sqrt(-ca.expm1(-2 * rate * length))
    if sources:
        gains = ca.SX(size, len(sources))
        for column, (index, gain) in enumerate(sources.items()):
            gains[index, column] = gain
        root = ca.horzcat(root, _van_loan(jacobian, gains, length, shape.doublings))
    root = ca.sparsify(root)
    return root[:, sorted(set(root.sparsity().get_col()))]


def _van_loan(jacobian: ca.SX, gains: ca.SX, length: ca.SX, doublings: int) -> ca.SX:
    short = length / 2.0**doublings
    terms = _taylor_terms(jacobian * short, gains)
    nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
    points = [
        ca.sqrt(short * weight / 2) * sum(term * ((node + 1) / 2) ** power for power, term in enumerate(terms))
        for node, weight in zip(nodes.tolist(), weights.tolist(), strict=True)
    ]
    root = ca.horzcat(*points)
    if not doublings:
        return root

    reached = _reached(jacobian, gains)
    change = sum(_taylor_terms(jacobian[reached, reached] * short, ca.SX.eye(len(reached)))[1:])
    triangle = square_root.symbolic_triangular(root[reached, :])
    doubled = _doubling(len(reached))
    for _ in range(doublings):
        triangle, change = doubled(triangle, change)
    root = ca.SX(jacobian.size1(), len(reached))
    root[reached, :] = ca.tril(triangle)
    return root


def _taylor_terms(exponent: ca.SX, start: ca.SX) -> list[ca.SX]:
    """Of exp(exponent) start."""
    terms = [start]
    for power in range(1, _TAYLOR_TERMS + 1):
        terms.append(ca.mtimes(exponent, terms[-1]) / power)
    return terms


def _reached(jacobian: ca.SX, gains: ca.SX) -> list[int]:
    """The entries that the noise gets to."""
    reached = set(gains.sparsity().row())
    while more := set(jacobian[:, sorted(reached)].sparsity().row()) - reached:
        reached |= more
    return sorted(reached)


def _doubling(size: int) -> ca.Function:
    """(a root of Q, exp(A s) - I) -> the same for 2 s. Leaving out I keeps the slow modes from being rounded away."""
    root = ca.SX.sym("root", size, size)
    change = ca.SX.sym("change", size, size)
    lower = ca.tril(root)
    doubled = square_root.symbolic_triangular(ca.horzcat(lower, lower + ca.mtimes(change, lower)))
    results = [ca.densify(doubled), 2 * change + ca.mtimes(change, change)]
    return ca.Function("doubling", [root, change], results, {"never_inline": True})

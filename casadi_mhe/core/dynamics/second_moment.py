"""What the slope leaves out of a derived quantity's error bar.

Near its minimum an energy has no slope, so G P G' calls it certain. With its Hessian H, the mean square of g(x) -
g(mean) for a Gaussian x is

    G P G' + tr(H P H P) / 2 + (tr(H P) / 2)^2.

Each column of H is the change of the gradient across the error bar of one variable, so that a corner counts too.
"""

from __future__ import annotations

import casadi as ca

from .implicit import blocks

_REACH = 3**0.5  # stds, as for sigma points


def beyond_the_slope(quantity: ca.SX, variables: ca.SX, covariance: ca.SX, lower: ca.SX, upper: ca.SX) -> ca.SX:
    """The last two terms, for an expression of the symbols `variables`. Zero where they are not finite."""
    gradient = ca.gradient(quantity, variables)
    entries = variables.elements()
    curved = sorted(set(ca.jacobian_sparsity(gradient, variables).get_col()))
    if not curved:
        return ca.SX(0)
    gradient = gradient[curved]
    columns = []
    for index in curved:
        reach = _REACH * ca.sqrt(covariance[index, index])
        below = ca.fmax(entries[index] - reach, lower[index])
        above = ca.fmin(entries[index] + reach, upper[index])
        column = ca.SX(len(curved), 1)
        for row in ca.jacobian_sparsity(gradient, entries[index]).row():
            low, high = (ca.substitute(gradient[row], entries[index], end) for end in (below, above))
            column[row] = ca.if_else(above > below, (high - low) / (above - below), 0)
        columns.append(column)
    hessian = ca.horzcat(*columns)
    product = ca.mtimes((hessian + hessian.T) / 2, covariance[curved, curved])
    terms = ca.fabs(ca.dot(product, product.T)) / 2 + (ca.trace(product) / 2) ** 2
    return ca.if_else(blocks.is_finite(terms), terms, 0)

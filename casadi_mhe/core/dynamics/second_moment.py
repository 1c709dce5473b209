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


def beyond_the_slope(
    gradients: ca.SX, estimate: ca.SX, covariance: ca.SX, bounds: list[ca.SX], is_opaque: bool
) -> ca.SX:
    """The last two terms for each column of `gradients`, which are expressions of `estimate`; zero if not finite.

    If they come from Newton's method, they are opaque: their sparsity does not show what they depend on.
    """
    size = estimate.numel()
    lower, upper = bounds
    patterns = [
        ca.Sparsity.dense(size, size) if is_opaque else ca.jacobian_sparsity(gradient, estimate)
        for gradient in ca.horzsplit(gradients)
    ]
    hessians = [ca.SX(size, size) for _ in patterns]
    for index in sorted({index for pattern in patterns for index in pattern.get_col()}):
        reach = _REACH * ca.sqrt(covariance[index, index])
        below = ca.fmax(estimate[index] - reach, lower[index])
        above = ca.fmin(estimate[index] + reach, upper[index])
        change = ca.substitute(gradients, estimate[index], above) - ca.substitute(gradients, estimate[index], below)
        for quantity, hessian in enumerate(hessians):
            hessian[:, index] = ca.if_else(above > below, change[:, quantity] / (above - below), 0)

    results = []
    for hessian, pattern in zip(hessians, patterns, strict=True):
        product = ca.mtimes(ca.project(hessian + hessian.T, pattern) / 2, covariance)
        terms = ca.fabs(ca.sum1(ca.sum2(product * product.T))) / 2 + (ca.trace(product) / 2) ** 2
        results.append(ca.if_else(blocks.is_finite(terms), terms, 0))
    return ca.vertcat(*results)

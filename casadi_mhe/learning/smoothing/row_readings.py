"""The readings of one row of a time grid, as CasADi expressions."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import casadi as ca

from ...core.plan.noise import Noise


@dataclass
class RowReadings:
    noise: Noise
    y: ca.MX  # zero where there is none
    std: ca.MX
    present: ca.MX

    @cached_property
    def whitening(self) -> ca.MX:
        """The inverse Cholesky factor of the covariance of just the outputs that were read."""
        if self.noise.is_diagonal:
            return ca.diag(self.present / self.std)
        present = ca.SX.sym("present", self.y.numel())
        factor = ca.chol(self.noise.output_correlation[-1] * ca.mtimes(present, present.T) + ca.diag(1 - present)).T
        inverse = ca.Function("inverse", [present], [ca.solve(factor, ca.diag(present))])
        return ca.mtimes(inverse(self.present), ca.diag(1 / self.std))

    @cached_property
    def log_std(self) -> ca.MX:
        """Of each reading's noise, given that of the ones before it; zero if there is none."""
        return -ca.log(ca.diag(self.whitening) + (1 - self.present))

    def residuals(self, predicted: ca.MX) -> ca.MX:
        """With unit noise; zero for a missing reading."""
        return ca.mtimes(self.whitening, ca.if_else(self.present, self.y - predicted, 0))

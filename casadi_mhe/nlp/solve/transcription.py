"""The NLP of a window, by multiple shooting (Bock and Plitt 1984).

    minimise    sum_j  loss(W_j^1/2 (y_j - h(z_j))) + |w_j|^2
    subject to  z_0 = arrival + S w_0,    z_j = F(z_j-1) + L_j w_j,    lower <= z_j <= upper,    g(z_j) >= 0 or = 0

Everything that changes from window to window is a parameter. F crosses a fixed number of pieces, of which
some may be padding, so a few NLPs serve every pattern of nodes. A growing window is padded at its end.
The solver sees all this in the units of scaling.py.
"""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from ...core.plan import Plan
from ..window.measurement import Measurement, Rows
from ..window.pieces import Pieces, with_jacobian

_LARGEST_EXPANDED = 20_000  # operations; a flat graph runs faster, and takes longer to differentiate


class IntervalParameters(NamedTuple):
    """Of one interval, or with a column for each."""

    paths: ca.MX
    noise: ca.MX
    affine: ca.MX


class Transcription:
    """The variables x are w_0, z_0, w_1, z_1 and so on. `block` has the parts of the parameters p.

    Each F crosses `length` pieces. With `affine` it has a further term A z + b, which stands in for a path that is too
    long for any NLP.
    """

    def __init__(self, plan: Plan, pieces: Pieces, measurement: Measurement, length: int, affine: bool) -> None:
        self.plan = plan
        self.pieces = pieces
        self.measurement = measurement
        self.length = length
        self.affine = affine
        self._lay_out_variables()
        self._lay_out_parameters()
        self._formulate()

        operations_per_interval = length * pieces.function.n_instructions()
        if affine:
            operations_per_interval += plan.sizes.variables**2
        self.operations = plan.schedule.horizon * operations_per_interval
        # The NLP with diagonal noise runs at every sample, so it repays a longer build.
        self.is_small = self.operations <= _LARGEST_EXPANDED * (3 if self.has_diagonal_noise else 1)

    def _lay_out_variables(self) -> None:
        sizes = self.plan.sizes
        horizon = self.plan.schedule.horizon
        # Over a single piece the noise is diagonal, and the filter states need no w.
        is_mixed = self.affine or sizes.equalities or self.plan.noise.is_shaped
        self.has_diagonal_noise = self.length == 1 and not is_mixed
        self.n_w = 0
        if self.plan.noise.is_disturbed:
            self.n_w = sizes.estimates if self.has_diagonal_noise else sizes.variables
        node_width = self.n_w + sizes.variables
        self.x = ca.MX.sym("x", sizes.estimates + sizes.variables + (horizon - 1) * node_width)
        # Where each node's z, and each later node's w, lie in x.
        starts = sizes.estimates + node_width * np.arange(horizon)[:, None]
        self.z_index = starts + np.arange(sizes.variables)
        self.w_index = starts[1:] + np.arange(-self.n_w, 0)

    def _lay_out_parameters(self) -> None:
        sizes = self.plan.sizes
        size = sizes.variables
        horizon = self.plan.schedule.horizon
        self.shapes = {  # in NumPy's order
            "arrival": (1, size),
            "arrival_root": (size, sizes.estimates),
            "arrival_weight": (1, sizes.estimates),
            "readings": (horizon, self.measurement.width),
            "paths": (horizon - 1, self.length * self.pieces.width),
            "noise": (horizon - 1, self.n_w if self.has_diagonal_noise else self.n_w * size),
            "affine": (horizon - 1, (size + 1) * size if self.affine else 0),
            "reweighting": (horizon, self.measurement.cost.numel_in(2)),
            "start": (1, self.x.numel()),
            "scale": (1, size),
            "unit": (1, 1),
            "margin_scale": (horizon, sizes.constraints),
        }
        self.offsets = np.cumsum([0, *(rows * columns for rows, columns in self.shapes.values())]).tolist()
        self.p = ca.MX.sym("p", self.offsets[-1])
        self.block = {}
        for (name, (rows, columns)), part in zip(self.shapes.items(), ca.vertsplit(self.p, self.offsets), strict=True):
            self.block[name] = ca.reshape(part, columns, rows)
        self.intervals = IntervalParameters(*(self.block[name] for name in IntervalParameters._fields))

    def _formulate(self) -> None:
        sizes = self.plan.sizes
        horizon = self.plan.schedule.horizon
        block = self.block
        scale = block["scale"]
        unit = block["unit"]

        # From the solver's x to the user's units. With no prior, w_0 is a change of z_0 and has its scale.
        first_w_scale = ca.vertcat(scale[: sizes.diffuse, 0], ca.repmat(unit, sizes.estimates - sizes.diffuse, 1))
        later_scale = ca.repmat(ca.vertcat(ca.repmat(unit, self.n_w, 1), scale), horizon - 1, 1)
        self.x_scale = ca.vertcat(first_w_scale, scale, later_scale)
        self.point = block["start"] + self.x_scale * self.x
        first_end = sizes.estimates + sizes.variables
        first_w, first_z, rest = ca.vertsplit(self.point, [0, sizes.estimates, first_end, self.x.numel()])
        node_width = self.n_w + sizes.variables
        later_w, later_z = ca.vertsplit(ca.reshape(rest, node_width, horizon - 1), [0, self.n_w, node_width])
        self.z = ca.horzcat(first_z, later_z)

        reading_cost = ca.sum2(self.measurement.cost.map(horizon)(self.z, block["readings"], block["reweighting"]))
        cost = reading_cost + ca.dot(block["arrival_weight"], first_w**2) + ca.sumsqr(later_w)

        gaps = [first_z - block["arrival"] - ca.mtimes(block["arrival_root"].T, first_w)]
        if horizon > 1:
            propagated = self._propagation().map(horizon - 1)(self.z[:, :-1], later_w, *self.intervals)
            gaps.append(ca.vec(later_z - propagated))
        conditions = [ca.vertcat(*gaps) / ca.repmat(scale, horizon, 1)]
        if sizes.constraints:
            margins = self.measurement.margins.map(horizon)(self.z, block["readings"])
            conditions.append(ca.vec(margins / block["margin_scale"]))
        self.nlp = {"x": self.x, "p": self.p, "f": cost / unit**2, "g": ca.vertcat(*conditions)}

        # The upper limits of g, whose lower ones are zero.
        is_inequality = np.tile(np.arange(sizes.constraints) >= sizes.equalities, horizon)
        self.g_limits = np.append(np.zeros(sizes.variables * horizon), np.where(is_inequality, np.inf, 0))

    def interval_symbols(self) -> IntervalParameters:
        return IntervalParameters(*(ca.MX.sym(name, self.shapes[name][1]) for name in IntervalParameters._fields))

    def noise_root(self, interval: IntervalParameters) -> ca.MX:
        """L."""
        size = self.plan.sizes.variables
        if not self.n_w:
            return ca.MX(size, 0)
        if self.has_diagonal_noise:
            return ca.mtimes(ca.DM.eye(size)[:, : self.n_w], ca.diag(interval.noise))
        return ca.tril(ca.reshape(interval.noise, size, size).T)

    def transition(self, z: ca.MX, interval: IntervalParameters) -> ca.MX:
        """The Jacobian of F."""
        size = self.plan.sizes.variables
        crossing = with_jacobian(self.pieces.function).mapaccum(self.length)
        _, jacobians = crossing(z, ca.reshape(interval.paths, -1, self.length))
        transition, *later = ca.horzsplit(jacobians, size)
        for jacobian in later:
            transition = ca.mtimes(jacobian, transition)
        if self.affine:
            transition += ca.reshape(interval.affine, size + 1, size).T[:, :size]
        return transition

    def _propagation(self) -> ca.Function:
        """(z, w, the interval's parameters) -> F(z) + L w."""
        size = self.plan.sizes.variables
        piece = self.pieces.function
        z = ca.MX.sym("z", size)
        w = ca.MX.sym("w", self.n_w)
        interval = self.interval_symbols()
        end = piece.fold(self.length)(z, ca.reshape(interval.paths, -1, self.length))
        if self.affine:
            end += ca.mtimes(ca.reshape(interval.affine, size + 1, size).T, ca.vertcat(z, 1))
        if self.n_w:
            end += ca.mtimes(self.noise_root(interval), w)
        function = ca.Function("propagation", [z, w, *interval], [end])
        return function.expand() if self.length * piece.n_instructions() <= _LARGEST_EXPANDED / 4 else function

    def gauss_newton_hessian(self, upper_only: bool) -> ca.Function:
        """2 J'J, for the residuals' Jacobian J, in place of the Lagrangian's. A trace of damping keeps it regular."""
        z, reading = self.measurement.weighted_rows.sx_in()
        gradients = Rows(*self.measurement.weighted_rows(z, reading)).gradients
        of_node = ca.Function("curvature", [z, reading], [ca.mtimes(gradients.T, gradients)])
        of_nodes = of_node.map(self.plan.schedule.horizon)(self.z, self.block["readings"])
        first, *later = ca.horzsplit(of_nodes, self.plan.sizes.variables)
        blocks = [ca.diag(self.block["arrival_weight"]), first]
        for curvature in later:
            blocks += [ca.MX.eye(self.n_w), curvature]
        weight = ca.MX.sym("lam_f")
        multipliers = ca.MX.sym("lam_g", self.nlp["g"].numel())
        scales = ca.diag(self.x_scale / self.block["unit"])
        hessian = 2 * weight * (ca.mtimes([scales, ca.diagcat(*blocks), scales]) + 1e-12 * ca.MX.eye(self.x.numel()))
        if upper_only:
            hessian = ca.triu(hessian)
        return ca.Function("nlp_hess_l", [self.x, self.p, weight, multipliers], [hessian])

    def margin_scale(self, nodes: ca.MX, readings: ca.MX, scale: ca.MX) -> ca.MX:
        """How much a step of that scale changes each constraint, at each node."""
        horizon = self.plan.schedule.horizon
        gradients = self.measurement.margin_gradient_sizes.map(horizon)(nodes, readings)
        changes = ca.mtimes(gradients, ca.kron(ca.DM.eye(horizon), scale[: self.plan.sizes.estimates]))
        return ca.if_else(changes > 1e-100, changes, 1)

    def optimality(self) -> ca.Function:
        """(x, p, lam_g, lam_x, lbg, ubg) -> the largest gap and gradient of the Lagrangian, as the solver sees them."""
        g = self.nlp["g"]
        on_gaps = ca.MX.sym("lam_g", g.numel())
        on_bounds = ca.MX.sym("lam_x", self.x.numel())
        lower = ca.MX.sym("lbg", g.numel())
        upper = ca.MX.sym("ubg", g.numel())
        gap = g - ca.fmin(ca.fmax(g, lower), upper)
        gradient = ca.gradient(self.nlp["f"] + ca.dot(on_gaps, g), self.x) + on_bounds
        inputs = [self.x, self.p, on_gaps, on_bounds, lower, upper]
        return ca.Function("optimality", inputs, [ca.norm_inf(gap), ca.norm_inf(gradient)])

"""The multiple-shooting NLP of a window.

    minimise    sum_j  loss(W_j^1/2 (y_j - h(z_j))) + |w_j|^2
    subject to  z_0 = arrival + S w_0,    z_j = F(z_j-1) + L_j w_j,    lower <= z_j <= upper,    g(z_j) >= 0 or = 0

Everything that changes from window to window is a parameter. F crosses a fixed number of pieces, of which
some may be padding, so a few NLPs serve every pattern of nodes. A growing window is padded at its end.
The solver sees all this in the units of scaling.py.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from ..core import roots
from ..core.plan import Plan
from .measurement import Measurement
from .motion import Pieces, with_jacobian

_LARGEST_EXPANDED = 20_000  # operations; a flat graph runs faster, and takes longer to differentiate


class Transcription:
    """The variables are w_0, z_0, w_1, z_1 and so on.

    With `affine`, each F has a further term A z + b, which stands in for a path too long for any NLP.
    """

    def __init__(self, plan: Plan, layout: Pieces, measurement: Measurement, pieces: int, affine: bool) -> None:
        self.layout, piece = layout, layout.function
        self.plan, self.pieces, self.affine, self._measurement = plan, pieces, affine, measurement
        size, estimates, horizon = plan.n_variables, plan.n_estimates, plan.settings.horizon
        # Over a single piece the noise is diagonal, and the filter states need no w.
        self.diagonal = pieces == 1 and not affine and not plan.n_equalities
        self.noisy = np.arange((estimates if self.diagonal else size) * plan.is_disturbed)
        stage_width = len(self.noisy) + size
        self.x = ca.MX.sym("x", estimates + size + (horizon - 1) * stage_width)
        # Where each node's z, and each later node's w, lie in x.
        starts = estimates + stage_width * np.arange(horizon)[:, None]
        self.z_index, self.w_index = starts + np.arange(size), starts[1:] + np.arange(-len(self.noisy), 0)

        self.shapes = {  # of the blocks of p, in NumPy's order
            "arrival": (1, size),
            "arrival_root": (size, estimates),
            "arrival_weight": (1, estimates),
            "readings": (horizon, measurement.width),
            "paths": (horizon - 1, pieces * piece.numel_in(1)),
            "noise": (horizon - 1, len(self.noisy) * (1 if self.diagonal else size)),
            "affine": (horizon - 1, (size + 1) * size * affine),
            "reweighting": (horizon, measurement.cost.numel_in(2)),
            "start": (1, self.x.numel()),
            "scale": (1, size),
            "unit": (1, 1),
            "margin_scale": (horizon, plan.n_constraints),
        }
        self.offsets = np.cumsum([0, *(rows * columns for rows, columns in self.shapes.values())]).tolist()
        self.p = ca.MX.sym("p", self.offsets[-1])
        parts = zip(self.shapes.items(), ca.vertsplit(self.p, self.offsets), strict=True)
        self._block = block = {name: ca.reshape(part, shape[1], shape[0]) for (name, shape), part in parts}

        scale, unit = block["scale"], block["unit"]
        later = ca.repmat(ca.vertcat(ca.repmat(unit, len(self.noisy), 1), scale), horizon - 1, 1)
        self.x_scale = ca.vertcat(scale[: plan.n_free, 0], ca.repmat(unit, estimates - plan.n_free, 1), scale, later)
        self.point = block["start"] + self.x_scale * self.x
        first_w, first_z, rest = ca.vertsplit(self.point, [0, estimates, estimates + size, self.x.numel()])
        self._w, later_z = ca.vertsplit(ca.reshape(rest, stage_width, horizon - 1), [0, len(self.noisy), stage_width])
        self._z = ca.horzcat(first_z, later_z)

        self.piece = piece
        gaps = [first_z - block["arrival"] - ca.mtimes(block["arrival_root"].T, first_w)]
        if horizon > 1:
            landing = self._landing().map(horizon - 1)
            gaps.append(ca.vec(later_z - landing(self._z[:, :-1], self._w, *self._interval_blocks())))
        fit = ca.sum2(measurement.cost.map(horizon)(self._z, block["readings"], block["reweighting"]))
        cost = fit + ca.dot(block["arrival_weight"], first_w**2) + ca.sumsqr(self._w)
        conditions = [ca.vertcat(*gaps) / ca.repmat(scale, horizon, 1)]
        if plan.n_constraints:
            margins = measurement.margins.map(horizon)(self._z, block["readings"])
            conditions.append(ca.vec(margins / block["margin_scale"]))
        self.nlp = {"x": self.x, "p": self.p, "f": cost / unit**2, "g": ca.vertcat(*conditions)}
        # The upper limits of g, whose lower ones are zero.
        is_inequality = np.tile(np.arange(plan.n_constraints) >= plan.n_equalities, horizon)
        self.g_limits = np.append(np.zeros(size * horizon), np.where(is_inequality, np.inf, 0))
        self.operations = operations = horizon * (pieces * piece.n_instructions() + affine * size * size)
        self.is_small = operations <= _LARGEST_EXPANDED * (3 if self.diagonal else 1)  # that one runs at every sample

    def _interval_blocks(self) -> list[ca.MX]:
        return [self._block[name] for name in ("paths", "noise", "affine")]

    def _noise_root(self, noise: ca.MX) -> ca.MX:
        size = self.plan.n_variables
        if self.diagonal:
            return (
                ca.mtimes(ca.DM.eye(size)[:, self.noisy.tolist()], ca.diag(noise))
                if len(self.noisy)
                else ca.MX(size, 0)
            )
        return ca.tril(ca.reshape(noise, size, size).T) if len(self.noisy) else ca.MX(size, 0)

    def _interval_symbols(self) -> list[ca.MX]:
        return [ca.MX.sym(name, self.shapes[name][1]) for name in ("paths", "noise", "affine")]

    def _landing(self) -> ca.Function:
        """(z, w, path, noise, affine) -> F(z) + L w."""
        size = self.plan.n_variables
        z, w = ca.MX.sym("z", size), ca.MX.sym("w", len(self.noisy))
        path, noise, affine = self._interval_symbols()
        end = self.piece.fold(self.pieces)(z, ca.reshape(path, -1, self.pieces))
        if self.affine:
            end += ca.mtimes(ca.reshape(affine, size + 1, size).T, ca.vertcat(z, 1))
        if len(self.noisy):
            end += ca.mtimes(self._noise_root(noise), w)
        landing = ca.Function("landing", [z, w, path, noise, affine], [end])
        return landing.expand() if self.pieces * self.piece.n_instructions() <= _LARGEST_EXPANDED / 4 else landing

    def gauss_newton_hessian(self, upper_only: bool) -> ca.Function:
        """Stands in for the Hessian of the Lagrangian. A trace of damping keeps it regular."""
        plan, horizon = self.plan, self.plan.settings.horizon
        z, reading = self._measurement.weighted_rows.sx_in()
        gradients = self._measurement.weighted_rows(z, reading)[0]
        square = ca.mtimes(gradients.T, gradients)
        node = ca.Function("curvature", [z, reading], [square])
        squares = ca.horzsplit(node.map(horizon)(self._z, self._block["readings"]), plan.n_variables)
        blocks = [ca.diag(self._block["arrival_weight"]), squares[0]]
        for square in squares[1:]:
            blocks += [ca.MX.eye(len(self.noisy)), square]
        weight, multipliers = ca.MX.sym("lam_f"), ca.MX.sym("lam_g", self.nlp["g"].numel())
        scales = ca.diag(self.x_scale / self._block["unit"])
        hessian = 2 * weight * (ca.mtimes([scales, ca.diagcat(*blocks), scales]) + 1e-12 * ca.MX.eye(self.x.numel()))
        return ca.Function(
            "nlp_hess_l", [self.x, self.p, weight, multipliers], [ca.triu(hessian) if upper_only else hessian]
        )

    def review(self) -> ca.Function:
        """(x, p) -> what the solution implies, node by node, from a Kalman filter on its linearisation.

        The outputs are the std of z for scaling, the residuals, the fitted outputs, the root of the filtered
        covariance, and, with no prior, the response of the filtered mean and of the innovations to the first node.
        """
        plan, size, horizon = self.plan, self.plan.n_variables, self.plan.settings.horizon
        free = plan.n_free
        root, response = ca.MX.sym("root", size, size), ca.MX.sym("response", size, max(free, 1))
        z, reading = ca.MX.sym("z", size), ca.MX.sym("reading", self._measurement.width)
        gradients, _, residuals, fitted = self._measurement.weighted_rows(z, reading)
        if plan.n_equalities:
            gradients = ca.vertcat(gradients, self._measurement.pinned(z, reading)[0])
        filtered, moved, innovations = roots.observe(root, response, gradients, ca.MX(gradients.size1(), max(free, 1)))
        report = [residuals, fitted, filtered, *([moved, innovations] if free else [])]
        update = roots.matrix_function("update", [root, response, z, reading], report, size)

        block = self._block
        prior = ca.horzcat(ca.MX(size, free), block["arrival_root"].T[:, free:], ca.MX(size, plan.n_filter_states))
        start = [ca.densify(prior), ca.MX(ca.DM.eye(size)[:, : max(free, 1)])]
        results: list[Any] = update(*start, self._z[:, 0], block["readings"][:, 0])
        if horizon > 1:
            before, symbols = ca.MX.sym("before", size), self._interval_symbols()
            transition = self._transition(before, symbols[0], symbols[2])
            predicted = (
                roots.predict(root, transition, self._noise_root(symbols[1]))
                if len(self.noisy)
                else ca.mtimes(transition, root)
            )
            report = update(predicted, ca.mtimes(transition, response), z, reading)
            carried = [report[2], report[3] if free else response]
            inputs = [root, response, before, *symbols, z, reading]
            step = ca.Function("step", inputs, [*carried, *report])
            step = step.expand() if self.is_small and size <= roots.LARGEST_SCALAR_GRAPH else step
            arguments = [self._z[:, :-1], *self._interval_blocks(), self._z[:, 1:], block["readings"][:, 1:]]
            later = step.mapaccum("steps", horizon - 1, 2)(results[2], results[3] if free else start[1], *arguments)
            results = [ca.horzcat(first, others) for first, others in zip(results, later[2:], strict=True)]
        std = ca.sqrt(ca.sum2(results[2][:, -size:] ** 2))
        if free:  # each on its own; a variable that no reading sees has no limit
            squares = ca.sum2(ca.reshape(ca.sum1(results[4][: plan.n_channels, :] ** 2), free, horizon))
            std = ca.vertcat(1 / ca.sqrt(ca.fmax(squares, 1e-200)), ca.DM(plan.typical_z[free:]))
        if plan.n_equalities:  # a variable that they all but fix must still be able to follow the others
            typical = plan.typical_z
            std = ca.fmax(std, ca.fmin(ca.mmax(std * plan.in_equality / typical), 1) * typical * plan.in_equality)
        return ca.Function("review", [self.x, self.p], [std, *(ca.vec(result) for result in results)])

    def linearisation(self) -> ca.Function:
        """(x, p) -> the residuals and fitted outputs; and the prior's root, the gradients, transitions and noise."""
        block, horizon, size = self._block, self.plan.settings.horizon, self.plan.n_variables
        z, symbols = ca.MX.sym("z", size), self._interval_symbols()
        gradients, _, residuals, fitted = self._measurement.weighted_rows.map(horizon)(self._z, block["readings"])
        noise = self._noise_root(symbols[1]) if len(self.noisy) else ca.MX(size, 1)
        interval = ca.Function("interval", [z, *symbols], [self._transition(z, symbols[0], symbols[2]), noise])
        gradients = ca.horzcat(*(part.T for part in ca.horzsplit(gradients, size)))
        later = interval.map(horizon - 1)(self._z[:, :-1], *self._interval_blocks())
        results = residuals, fitted, block["arrival_root"].T, gradients, *later
        return ca.Function("linearisation", [self.x, self.p], [ca.vec(ca.densify(result)) for result in results])

    def margin_scale(self, nodes: ca.MX, readings: ca.MX, scale: ca.MX) -> ca.MX:
        """How much a step of that scale changes each constraint, at each node."""
        plan, horizon = self.plan, self.plan.settings.horizon
        slopes = self._measurement.margin_slopes.map(horizon)(nodes, readings)
        changes = ca.mtimes(slopes, ca.kron(ca.DM.eye(horizon), scale[: plan.n_estimates]))
        return ca.if_else(changes > 1e-100, changes, 1)

    def optimality(self) -> ca.Function:
        """(x, p, lam_g, lam_x, lbg, ubg) -> the largest gap and gradient of the Lagrangian, as the solver sees them."""
        on_gaps, on_bounds = ca.MX.sym("lam_g", self.nlp["g"].numel()), ca.MX.sym("lam_x", self.x.numel())
        gradient = ca.gradient(self.nlp["f"] + ca.dot(on_gaps, self.nlp["g"]), self.x) + on_bounds
        g, limits = self.nlp["g"], [ca.MX.sym(name, on_gaps.numel()) for name in ("lbg", "ubg")]
        sizes = [ca.norm_inf(g - ca.fmin(ca.fmax(g, limits[0]), limits[1])), ca.norm_inf(gradient)]
        return ca.Function("optimality", [self.x, self.p, on_gaps, on_bounds, *limits], sizes)

    def _transition(self, z: ca.MX, path: ca.MX, affine: ca.MX) -> ca.MX:
        size = self.plan.n_variables
        _, jacobians = with_jacobian(self.piece).mapaccum(self.pieces)(z, ca.reshape(path, -1, self.pieces))
        transition, *later = ca.horzsplit(jacobians, size)
        for jacobian in later:
            transition = ca.mtimes(jacobian, transition)
        return transition + ca.reshape(affine, size + 1, size).T[:, :size] if self.affine else transition

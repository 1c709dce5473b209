"""One built NLP solver: copies a window in, solves, and copies the solution out."""

from __future__ import annotations

import functools

import casadi as ca
import numpy as np

from ..core.status import Status
from ..spec.solvers import Ipopt, NlpSolver
from ..support.buffered import Buffered
from . import backends
from .review import reviewer
from .transcription import Transcription
from .window import Window

_FAR_OFF = 2.0  # std from the optimum, as a gap or as half a gradient
_NEAR_ENOUGH = 1e-5  # for a solver that has stalled, since a cost cannot resolve much smaller steps


class Program:
    def __init__(self, transcription: Transcription, solver: NlpSolver, scaling: Buffered) -> None:
        self.transcription, self._options, self._scaling = transcription, solver, scaling
        self.solver = backends.runnable(transcription, solver)
        self.review = reviewer(transcription)
        function = self.solver.function
        self.given = dict(zip(function.name_in(), self.solver.inputs, strict=True))
        self.found = dict(zip(function.name_out(), self.solver.outputs, strict=True))
        blocks = zip(transcription.shapes.items(), np.split(self.given["p"], transcription.offsets[1:-1]), strict=True)
        self.block = {name: part.reshape(shape) for (name, shape), part in blocks}
        self._z, self._w = transcription.z_index, transcription.w_index
        self._limits = np.full((2, transcription.x.numel()), [[-np.inf], [np.inf]])
        self._scale = np.ones(transcription.x.numel())
        self.point = self.block["start"][0].copy()  # the last solution, in the user's units
        self.cost, self.unconverged = np.nan, False
        # Views of the gaps' part and the constraints' part, one row a node.
        self._n_gaps, horizon = self._z.size, len(self._z)
        self._force, self._lower, self._upper = (
            self.given[name][self._n_gaps :].reshape(horizon, transcription.plan.n_constraints)
            for name in ("lam_g0", "lbg", "ubg")
        )

    def load(self, window: Window, hold: np.ndarray, weights: slice) -> None:
        """`hold` weighs the first node's distance from its start where there is no prior."""
        transcription, block, count = self.transcription, self.block, window.count
        plan, noisy = transcription.plan, transcription.noisy
        estimates = plan.n_estimates
        block["arrival"][0] = window.arrival
        block["arrival_root"][:] = (
            window.root[0, :, :estimates] if plan.has_prior else np.eye(plan.n_variables, estimates)
        )
        block["arrival_weight"][0] = 1
        block["arrival_weight"][0, : plan.n_free] = hold
        block["readings"][:count] = window.reading[:count]
        roots = window.root[1:count]
        if len(noisy):
            block["noise"][: count - 1] = (
                roots[:, noisy, noisy] if transcription.diagonal else roots.reshape(count - 1, plan.n_variables**2)
            )
        self._load_paths(window)

        x, pull = block["start"][0], window.pull[:count]
        w = np.einsum("jik,ji->jk", window.root[:count], pull)
        x[:estimates], x[self._w[: count - 1]], x[self._z[:count]] = w[0, :estimates], w[1:, noisy], window.z[:count]
        self.given["lam_g0"][: pull.size] = 2 * pull.ravel()
        self.given["lam_x0"][self._z[:count]] = window.push[:count, : plan.n_variables]
        if count < len(self._z):
            block["readings"][count:] = window.reading[count - 1]
            block["readings"][count:, weights] = block["noise"][count - 1 :] = 0
            x[self._w[count - 1 :]], x[self._z[count:]] = 0, window.z[count - 1]
            self.given["lam_g0"][pull.size :] = self.given["lam_x0"][self._z[count:]] = 0
        self._load_bounds(window)
        if plan.n_constraints:
            self._force[:count], self._lower[:], block["margin_scale"][:] = (
                window.push[:count, plan.n_variables :],
                0,
                1,
            )
            self.given["ubg"][:], self._lower[count:], self._upper[count:] = transcription.g_limits, -np.inf, np.inf
        block["reweighting"][:], block["scale"][:], block["unit"][:] = 0, 1, 1

    def review_start(self) -> list[np.ndarray]:
        return self.review(0, self.given["p"])

    def start_cost(self) -> float:
        """Of the point that was loaded, under least squares and whatever its gaps."""
        return float((self.review_start()[1] ** 2).sum()) + self.disturbance_cost(self.block["start"][0])

    def rescale(self, std: np.ndarray) -> None:
        """After `load`."""
        plan, block, start = self.transcription.plan, self.block, self.block["start"][0]
        nodes, readings = (
            part.reshape(array.shape)
            for part, array in zip((start[self._z], block["readings"]), self._scaling.inputs, strict=False)
        )
        scale, (unit,) = self._scaling(nodes, readings, std)
        block["scale"][0], block["unit"][0], self._scale[:], self._scale[self._z] = scale, unit, unit, scale
        self._scale[: plan.n_free] = scale[: plan.n_free]
        self.given["lbx"][:], self.given["ubx"][:] = (self._limits - start) / self._scale
        self.given["lam_x0"] *= self._scale / unit**2
        self.given["lam_g0"][: self._n_gaps].reshape(-1, len(scale))[:] *= scale / unit**2
        if plan.n_constraints:
            block["margin_scale"][:] = self._margin_scale(nodes, readings, scale)[0].reshape(self._force.shape)
            self._force *= block["margin_scale"] / unit**2

    @functools.cached_property
    def _margin_scale(self) -> Buffered:
        nodes, readings, scale = self._scaling.function.mx_in()
        changes = self.transcription.margin_scale(nodes, readings, scale)
        return Buffered(ca.Function("margin_scale", [nodes, readings, scale], [ca.densify(changes)]))

    def _load_bounds(self, window: Window) -> None:
        transcription, count = self.transcription, window.count
        for side, (limits, unbounded) in enumerate(zip(self._limits, (-np.inf, np.inf), strict=True)):
            if len(transcription.plan.bounded):
                limits[self._z[:count, : transcription.plan.n_estimates]] = window.bounds[:count, side]
                limits[self._z[count:]] = unbounded
            if transcription.diagonal and isinstance(self._options, Ipopt):
                # Any noise may be switched on later, so each has a w. IPOPT drops those that are fixed.
                limits[self._w] = np.where(self.block["noise"] == 0, 0, unbounded)

    def _load_paths(self, window: Window) -> None:
        """Padding repeats real inputs and values, where the model is known to be finite, with a step of zero."""
        transcription = self.transcription
        width, moving = transcription.layout.width, transcription.layout.moving
        paths = self.block["paths"].reshape(len(self._w), transcription.pieces, width)
        if sum(map(len, window.paths)) == paths.shape[0] * paths.shape[1] > 0 and not transcription.affine:
            paths.reshape(-1, width)[:] = np.concatenate(window.paths)[:, :width]
            return
        paths[:] = window.last_piece()[:width]
        paths[:, :, moving] = 0
        for padded, path in zip(paths, window.paths, strict=False):
            padded[:] = path[-1, :width]
            padded[:, moving] = 0
            if len(path) <= transcription.pieces:
                padded[: len(path)] = path[:, :width]

    def solve(self, window: Window) -> tuple[Status, int]:
        try:
            status, iterations = backends.outcome(self.solver.solve(), self._options)
        except RuntimeError:
            return Status.SOLVER_FAILED, 0
        found, count, plan, unit = self.found, window.count, self.transcription.plan, self.block["unit"][0, 0]
        if not status.usable or not np.isfinite(found["x"].sum() + found["f"][0] + found["lam_g"].sum()):
            return Status.SOLVER_FAILED, iterations
        self.unconverged = False
        if status is not Status.CONVERGED and not (status := self._judged(status)).usable:
            return status, iterations
        self.point, self.cost = self.block["start"][0] + self._scale * found["x"], float(found["f"][0] * unit**2)
        window.z[:count] = self.point[self._z[:count]]
        size, (pull, force) = plan.n_variables, (found["lam_g"][: self._n_gaps], found["lam_g"][self._n_gaps :])
        window.pull[:count] = pull.reshape(-1, size)[:count] * (unit**2 / 2 / self.block["scale"])
        if plan.sides:
            estimates = window.z[:count, : plan.n_estimates]
            np.clip(estimates, window.bounds[:count, 0], window.bounds[:count, 1], out=estimates)
            window.push[:count, :size] = found["lam_x"][self._z[:count]] * (unit**2 / self.block["scale"])
        if plan.n_constraints:
            window.push[:count, size:] = (force.reshape(self._force.shape) * unit**2 / self.block["margin_scale"])[
                :count
            ]
            for index in range(count):
                window.confine(index)
            if status is not Status.CONVERGED and not self._is_feasible(window):
                return Status.SOLVER_FAILED, iterations
        return status, iterations

    def _is_feasible(self, window: Window) -> bool:
        margins = np.array([window.margins(index) for index in range(window.count)])
        equalities = margins[:, : self.transcription.plan.n_equalities]
        equalities[:] = -np.abs(equalities)
        return bool((margins >= -_NEAR_ENOUGH * self.block["margin_scale"][: window.count]).all())

    @functools.cached_property
    def _optimality(self) -> Buffered:
        return Buffered(self.transcription.optimality())

    def _judged(self, status: Status) -> Status:
        """By the conditions for an optimum, since the solver stopped before it had met its own."""
        found, unit, near = self.found, self.block["unit"][0, 0], max(_NEAR_ENOUGH, self._options.tolerance)
        limits = self.given["lbg"], self.given["ubg"]
        (gap,), (gradient,) = self._optimality(found["x"], self.given["p"], found["lam_g"], found["lam_x"], *limits)
        self.unconverged = bool(
            self.transcription.plan.noise_is_stated and not max(gap, gradient / 2) * unit <= _FAR_OFF
        )
        if status is Status.STALLED and gap <= near and gradient <= near * max(1, np.abs(found["lam_g"]).max()):
            return Status.CONVERGED
        return Status.SOLVER_FAILED if status is Status.STALLED and not gap <= _FAR_OFF else status

    def disturbance_cost(self, point: np.ndarray | None = None) -> float:
        """By default of the solution."""
        plan, point = self.transcription.plan, self.point if point is None else point
        later, first = point[self._w.ravel()], point[plan.n_free : plan.n_estimates]
        return float(later @ later + first @ first)

"""Solves a window with the smallest NLP that holds it, and judges the fit."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from ..core.plan import Plan
from ..core.roots import square_root
from ..core.status import Status
from ..spec.solvers import NlpSolver
from ..support.buffered import Buffered
from .measurement import Measurement
from .motion import Motion
from .program import Program
from .scaling import scaling
from .transcription import Transcription
from .window import Window

_HOLD_WIDTH = 100  # a window with fewer readings than unknowns is held to its start by a prior this many scales wide
_RANK_TOLERANCE = 1e-18  # a column that adds less of its square than this to those before it is not determined
_NORMAL_QUANTILE = 3.0902  # 99.9%
_OUTLIER_CAP = 3.0  # under Huber's loss outliers are expected, so each counts as this many sigma
_RELINEARISATIONS = 30
_FAR_WORSE = 2.0  # a solution's cost over that of its start


@dataclass(slots=True)
class Fit:
    status: Status
    iterations: int
    cost: float = math.nan
    misfit: float = math.nan  # the chi-square over its 99.9% limit
    unconverged: bool = False  # it stopped far from the optimum
    fitted: np.ndarray | None = None  # the outputs at each node
    root: np.ndarray | None = None  # of the newest estimate's covariance, if the window determines it


class Fitter:
    def __init__(self, plan: Plan, motion: Motion, measurement: Measurement) -> None:
        self._plan, self._motion, self._measurement = plan, motion, measurement
        assert isinstance(plan.settings.solver, NlpSolver)
        self._solver, stride = plan.settings.solver, plan.settings.stride
        self._sizes = [stride]  # pieces per interval, doubling until the adaptive policy's widest fits
        while self._sizes[-1] < max(plan.max_gap - 1, 2 * stride, 4):
            self._sizes.append(2 * self._sizes[-1])
        self.programs: dict[tuple[int, bool, bool], Program] = {}
        self.build_time = 0.0
        self._scaling = Buffered(scaling(plan, measurement))

    def program(self, pieces: int, affine: bool = False, convex: bool = False) -> Program:
        """`convex` asks for the Gauss-Newton Hessian."""
        if (key := (pieces, affine, convex)) not in self.programs:
            start, solver = time.perf_counter(), self._solver
            transcription = Transcription(self._plan, self._motion.layout, self._measurement, pieces, affine)
            solver = replace(solver, hessian="gauss-newton") if convex else solver
            self.programs[key] = Program(transcription, solver, self._scaling)
            self.build_time += time.perf_counter() - start
        return self.programs[key]

    def fit(self, window: Window) -> Fit:
        """Solve from the nodes' present values.

        Huber's loss has no curvature where it is linear, and from there a Newton step can go anywhere. So reweighted
        least squares first takes the nodes near the optimum, and is the answer if Newton's method does worse.
        """
        window.reweigh()
        if not starts_reweighted(self._plan):
            return self._descend(window)
        near = self._fit(window, reweighted=True)
        if near.status is not Status.CONVERGED:
            return near
        nodes, std, exact = window.nodes.copy(), window.std, self._fit(window, reweighted=False)
        near.status, near.iterations = Status.ITERATION_LIMIT, near.iterations + exact.iterations
        if exact.status.usable and exact.cost <= near.cost + 1e-6 * (1 + near.cost):
            exact.iterations = near.iterations
            return exact
        window.nodes[:], window.std = nodes, std
        return near

    def _descend(self, window: Window) -> Fit:
        """Where the exact Hessian is nearly singular, a step can leap to a far worse minimum. Gauss-Newton's do not."""
        solver, start = self._solver, (window.nodes.view(np.uint8).copy(), window.std)
        fit = self._fit(window, reweighted=False)
        if not fit.misfit > 1 or solver.hessian != "exact" or "gauss-newton" not in solver.hessians:
            return fit
        if fit.status is not Status.CONVERGED or not fit.cost > _FAR_WORSE * self._latest.start_cost():
            return fit
        leapt = window.nodes.view(np.uint8).copy(), window.std
        window.nodes.view(np.uint8)[:], window.std = start
        again = self._fit(window, reweighted=False, convex=True)
        again.iterations = fit.iterations = fit.iterations + again.iterations
        if again.status.usable and again.cost < fit.cost / _FAR_WORSE:
            return again
        window.nodes.view(np.uint8)[:], window.std = leapt
        return fit

    def _fit(self, window: Window, reweighted: bool, convex: bool = False) -> Fit:
        hold = self._hold(window)
        lengths = [len(path) for path in window.paths]
        long = [index for index, length in enumerate(lengths) if length > self._sizes[-1]]
        widest = max((length for length in lengths if length <= self._sizes[-1]), default=1)
        program = self._latest = self.program(next(size for size in self._sizes if size >= widest), bool(long), convex)
        iterations = 0
        for _ in range(_RELINEARISATIONS):
            program.load(window, hold, self._measurement.weights)
            before = self._linearise_long_paths(program, window, long) if long else None
            if not np.isfinite(program.given["p"].sum()):
                return Fit(Status.SOLVER_FAILED, iterations)
            self._prepare(program, window, reweighted)
            status, used = program.solve(window)
            iterations += used
            if not status.usable:
                return Fit(status, iterations)
            if (
                before is None
                or reweighted
                or np.allclose(window.z[long], before, rtol=0, atol=1e-5 * program.block["scale"])
            ):
                break
            status = Status.ITERATION_LIMIT
            if iterations >= self._plan.settings.solver.max_iterations:
                break
        return self._review(program, window, Fit(status, iterations, program.cost, unconverged=program.unconverged))

    def _prepare(self, program: Program, window: Window, reweighted: bool) -> None:
        """The last solve of a full window is near enough to set the scale."""
        std, loss = window.std, self._plan.settings.loss
        if std is None or window.count < self._plan.settings.horizon or reweighted:
            std, residuals, *_ = program.review_start()
            if reweighted and loss:
                program.block["reweighting"].reshape(-1)[:] = loss.threshold / np.fmax(
                    np.abs(residuals), loss.threshold
                )
        program.rescale(std)

    def _hold(self, window: Window) -> np.ndarray:
        plan, estimates = self._plan, self._plan.n_free
        if plan.has_prior:
            return np.zeros(0)
        window.arrival[:estimates] = window.z[0, :estimates]
        read = ~np.isnan(window.y[: window.count])
        # At the first node a filtered reading only repeats the reading.
        readings = read[0].sum() + read[1:, plan.channel_output].sum() + plan.n_equalities
        sizes = np.maximum(np.abs(window.z[0, :estimates]), plan.hold_size[:estimates])
        return (readings < estimates) / (_HOLD_WIDTH * sizes) ** 2

    def _linearise_long_paths(self, program: Program, window: Window, long: list[int]) -> np.ndarray:
        program.block["affine"][:] = 0
        for index in long:
            z = window.z[index]
            end, transition = window.linearised_path(index)
            program.block["affine"][index] = np.column_stack(
                [transition - np.eye(len(z)), end - transition @ z]
            ).ravel()
        return window.z[long]

    def _review(self, program: Program, window: Window, fit: Fit) -> Fit:
        plan, count, size = self._plan, window.count, self._plan.n_variables
        std, *results = program.review(program.found["x"], program.given["p"])
        window.std = std.copy()
        residuals, fitted, roots, *free = (result.reshape(plan.settings.horizon, -1)[:count] for result in results)
        fit.fitted = fitted.copy()
        root: np.ndarray | None = roots[-1].reshape(size, size).T[: plan.n_estimates]
        if free:
            root = self._widen(roots[-1].reshape(size, size).T, *free)
        if root is not None:
            if not np.abs(root).max() < 1e150:
                return Fit(Status.SOLVER_FAILED, fit.iterations)
            fit.root = root.copy() if root.shape[1] == len(root) else square_root(root)
        if loss := plan.settings.loss:  # the solver's cost may be that of the weights
            sizes = np.abs(residuals)
            fit.cost = (
                float(np.where(sizes > loss.threshold, loss.threshold * (2 * sizes - loss.threshold), sizes**2).sum())
                + program.disturbance_cost()
            )
        if plan.covariance_kind:
            readings = np.count_nonzero(~np.isnan(window.y[:count]), axis=0)
            fit.misfit = self._misfit(residuals[:, : plan.n_outputs], program.disturbance_cost(), readings)
        return fit

    def _widen(self, root: np.ndarray, responses: np.ndarray, innovations: np.ndarray) -> np.ndarray | None:
        """With no prior, add what the first node's uncertainty leaves at the newest (de Jong's diffuse filter)."""
        estimates = self._plan.n_free
        by_node = innovations.reshape(len(innovations), estimates, -1).transpose(0, 2, 1)
        rows, squares = by_node.reshape(-1, estimates), (by_node[:, : self._plan.n_channels] ** 2).sum(axis=(0, 1))
        if not self._plan.covariance_kind or len(rows) < estimates:
            return None
        triangle = square_root(rows.T).T
        if not (np.diag(triangle) ** 2 > _RANK_TOLERANCE * squares).all():
            return None
        spread = np.linalg.solve(triangle.T, responses[-1].reshape(estimates, -1)).T
        return np.hstack([root, spread])[: self._plan.n_estimates]

    def _misfit(self, residuals: np.ndarray, disturbance_cost: float, readings: np.ndarray) -> float:
        """The window's, or a sensor's own if that is worse: a fast sensor would hide a slow one.

        Filtered channels repeat the readings, so they are left out, and the fit is then not the best for those alone.
        """
        plan, squares = self._plan, residuals**2
        if plan.settings.loss:
            squares = np.minimum(squares, max(plan.settings.loss.threshold, _OUTLIER_CAP) ** 2)
        own, counts = squares.sum(axis=0).tolist(), readings.tolist()
        freedom = (
            sum(counts) + plan.n_named * bool(plan.n_filter_states) - plan.n_free + plan.n_equalities * len(residuals)
        )
        misfit = (sum(own) + disturbance_cost) / _limit(freedom)
        sensors = [square / _limit(count) for square, count in zip(own, counts, strict=True)] if len(own) > 1 else []
        return float(max([misfit, *sensors]))


def starts_reweighted(plan: Plan) -> bool:
    """The Gauss-Newton Hessian is that of the reweighting already."""
    solver = plan.settings.solver
    return plan.settings.loss is not None and isinstance(solver, NlpSolver) and solver.hessian != "gauss-newton"


def _limit(freedom: int) -> float:
    """Of a chi-square, by Wilson and Hilferty's approximation."""
    count = max(freedom, 1)
    variance = 2 / (9 * count)
    return count * (1 - variance + _NORMAL_QUANTILE * math.sqrt(variance)) ** 3

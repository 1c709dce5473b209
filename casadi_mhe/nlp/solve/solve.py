"""Solves a window with the smallest NLP that holds it, and finds the covariance and the misfit of the solution."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...core import square_root, tuning
from ...core.plan import Plan
from ...core.status import Status
from ...definition.solvers import NlpSolver
from ...support.buffered import Buffered
from ..monitor.misfit import misfit
from ..window.measurement import Measurement
from ..window.nodes import Window
from ..window.pieces import Pieces
from ..window.propagation import LARGEST_STD
from . import diffuse
from .program import Program
from .scaling import scaling
from .transcription import Transcription


@dataclass(slots=True)
class Solution:
    """The nodes themselves are left in the window."""

    status: Status
    iterations: int
    cost: float = math.nan
    misfit: float = math.nan  # see monitor/misfit.py
    is_unconverged: bool = False  # it stopped far from the optimum
    outputs: np.ndarray | None = None  # at each node
    root: np.ndarray | None = None  # of the newest estimate's covariance, if the window determines it


class Shape(NamedTuple):
    """What tells one NLP from another."""

    length: int  # pieces in an interval
    affine: bool = False  # see Transcription
    gauss_newton: bool = False  # it has that Hessian, whatever the settings say


class WindowSolver:
    def __init__(self, plan: Plan, pieces: Pieces, measurement: Measurement) -> None:
        assert isinstance(plan.settings.solver, NlpSolver)
        self._plan = plan
        self._pieces = pieces
        self._measurement = measurement
        self._options = plan.settings.solver
        self._scaling = Buffered(scaling(plan, measurement))
        stride = plan.schedule.stride
        self._lengths = [stride]  # doubling until the adaptive policy's widest interval fits
        while self._lengths[-1] < max(plan.schedule.max_gap - 1, 2 * stride, 4):
            self._lengths.append(2 * self._lengths[-1])
        self._latest = self._build(Shape(stride))
        self.programs = {Shape(stride): self._latest}
        self.build_time = 0.0  # seconds spent on those that were needed later

    def _build(self, shape: Shape) -> Program:
        transcription = Transcription(self._plan, self._pieces, self._measurement, shape.length, shape.affine)
        options = replace(self._options, hessian="gauss-newton") if shape.gauss_newton else self._options
        return Program(transcription, options, self._scaling)

    def _program(self, shape: Shape) -> Program:
        if shape not in self.programs:
            start = time.perf_counter()
            self.programs[shape] = self._build(shape)
            self.build_time += time.perf_counter() - start
        return self.programs[shape]

    def solve(self, window: Window) -> Solution:
        """From the nodes' present values."""
        window.reweigh()
        if starts_reweighted(self._plan):
            return self._solve_huber(window)
        return self._solve_guarding_against_leaps(window)

    def solve_from_afar(self, window: Window) -> Solution:
        """The same from a far start, for which a limit of one or two iterations would not do."""
        solution = self.solve(window)
        iterations = solution.iterations
        for _ in range(tuning.RESTART_ITERATIONS // self._options.max_iterations - 1):
            if solution.status is not Status.ITERATION_LIMIT:
                break
            solution = self.solve(window)
            iterations += solution.iterations
        return replace(solution, iterations=iterations)

    def _solve_huber(self, window: Window) -> Solution:
        """Huber's loss has no curvature where it is linear, and from there a Newton step can go anywhere.

        So reweighted least squares first takes the nodes near the optimum, and is the answer if Newton does worse.
        """
        near = self._solve_once(window, reweighted=True)
        if near.status is not Status.CONVERGED:
            return near
        near_nodes = window.copy_nodes()
        near_std = window.last_std
        exact = self._solve_once(window)
        iterations = near.iterations + exact.iterations
        if exact.status.usable and exact.cost <= near.cost + 1e-6 * (1 + near.cost):
            return replace(exact, iterations=iterations)
        window.restore_nodes(near_nodes)
        window.last_std = near_std
        return replace(near, status=Status.ITERATION_LIMIT, iterations=iterations)

    def _solve_guarding_against_leaps(self, window: Window) -> Solution:
        """Where the exact Hessian is nearly singular, a step can leap to a far worse minimum. Gauss-Newton's do not.

        This rule is our own. The case that needs it is a sensor's unknown gain, which has a mirror image.
        """
        start_nodes = window.copy_nodes()
        start_std = window.last_std
        first = self._solve_once(window)
        has_other_hessian = self._options.hessian == "exact" and "gauss-newton" in self._options.hessians
        may_have_leapt = has_other_hessian and first.status is Status.CONVERGED and first.misfit > 1
        if not (may_have_leapt and first.cost > tuning.FAR_WORSE * self._latest.start_cost()):
            return first

        first_nodes = window.copy_nodes()
        first_std = window.last_std
        window.restore_nodes(start_nodes)
        window.last_std = start_std
        second = self._solve_once(window, gauss_newton=True)
        iterations = first.iterations + second.iterations
        if second.status.usable and second.cost < first.cost / tuning.FAR_WORSE:
            return replace(second, iterations=iterations)
        window.restore_nodes(first_nodes)
        window.last_std = first_std
        return replace(first, iterations=iterations)

    def _solve_once(self, window: Window, reweighted: bool = False, gauss_newton: bool = False) -> Solution:
        """A path that is too long for any NLP is linearised, and the NLP is solved again until its node rests."""
        weak_prior = np.zeros(0) if self._plan.prior.is_given else diffuse.weak_prior(self._plan, window)
        lengths = [len(path) for path in window.paths]
        long_paths = [index for index, length in enumerate(lengths) if length > self._lengths[-1]]
        longest_other = max((length for length in lengths if length <= self._lengths[-1]), default=1)
        length = min(length for length in self._lengths if length >= longest_other)
        program = self._program(Shape(length, bool(long_paths), gauss_newton))
        self._latest = program

        iterations = 0
        for _ in range(tuning.LONG_PATH_ROUNDS):
            program.load(window, weak_prior)
            linearised_at = self._linearise_long_paths(program, window, long_paths) if long_paths else None
            if not np.isfinite(program.given["p"].sum()):
                return Solution(Status.SOLVER_FAILED, iterations)
            self._scale_and_weigh(program, window, reweighted)
            status, used = program.solve(window)
            iterations += used
            if not status.usable:
                return Solution(status, iterations)
            if linearised_at is None or reweighted:
                break
            moved = np.abs(window.z[long_paths] - linearised_at)
            if (moved <= tuning.NEAR_OPTIMUM * program.block["scale"]).all():
                break
            status = Status.ITERATION_LIMIT
            if iterations >= self._options.max_iterations:
                break
        return self._assess(program, window, status, iterations)

    def _linearise_long_paths(self, program: Program, window: Window, long_paths: list[int]) -> np.ndarray:
        """The NLP holds only padding for each, so F(z) = z + A z + b. Returns the nodes that they start from."""
        program.block["affine"][:] = 0
        for index in long_paths:
            z = window.z[index]
            end, transition = window.linearised_path(index)
            affine = np.column_stack([transition - np.eye(len(z)), end - transition @ z])
            program.block["affine"][index] = affine.ravel()
        return window.z[long_paths]

    def _scale_and_weigh(self, program: Program, window: Window, reweighted: bool) -> None:
        """The last solve of a full window is near enough to set the scale."""
        if window.last_std is not None and window.is_full and not reweighted:
            program.rescale(window.last_std)
            return
        at_start = program.posterior_at_start()
        loss = self._plan.settings.loss
        if reweighted and loss:
            weights = loss.threshold / np.fmax(np.abs(at_start.residuals), loss.threshold)
            program.block["reweighting"].reshape(-1)[:] = weights
        program.rescale(at_start.std)

    def _assess(self, program: Program, window: Window, status: Status, iterations: int) -> Solution:
        plan = self._plan
        sizes = plan.sizes
        posterior = program.posterior()
        window.last_std = posterior.std.copy()

        def by_node(entries: np.ndarray) -> np.ndarray:
            return entries.reshape(plan.schedule.horizon, -1)[: window.count]

        solution = Solution(status, iterations, program.cost, is_unconverged=program.is_unconverged)
        solution.outputs = by_node(posterior.outputs).copy()
        root = by_node(posterior.roots)[-1].reshape(sizes.variables, sizes.variables).T
        if plan.prior.is_given:
            solution.root = root.copy() if not sizes.filter_states else square_root.triangular(root[: sizes.estimates])
        elif plan.noise.is_stated:
            response = by_node(posterior.responses)[-1]
            solution.root = diffuse.widened_root(sizes, root, response, by_node(posterior.innovations))
        if solution.root is not None and not np.abs(solution.root).max() < LARGEST_STD:
            return Solution(Status.SOLVER_FAILED, iterations)

        residuals = by_node(posterior.residuals)
        disturbance_cost = program.disturbance_cost(program.point)
        loss = plan.settings.loss
        if loss:  # the solver's cost may be that of the weights
            size = np.abs(residuals)
            costs = np.where(size > loss.threshold, loss.threshold * (2 * size - loss.threshold), size**2)
            solution.cost = float(costs.sum()) + disturbance_cost
        if plan.noise.is_stated:
            readings = np.count_nonzero(~np.isnan(window.y[: window.count]), axis=0)
            solution.misfit = misfit(sizes, loss, residuals[:, : sizes.outputs], readings, disturbance_cost)
        return solution


def starts_reweighted(plan: Plan) -> bool:
    """The Gauss-Newton Hessian is that of the reweighting already."""
    solver = plan.settings.solver
    return plan.settings.loss is not None and isinstance(solver, NlpSolver) and solver.hessian != "gauss-newton"

"""Tries a bad fit that rests on a bound again, from one standard deviation inside. This rule is our own.

A model is often flat at a bound, and no gradient then leads away. The case that needs it is the batch reactor from its
far guess: the rate is zero at zero concentration, and so is its slope.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...core import tuning
from ...core.plan import Plan
from ...core.status import Status
from ..solve.solve import Solution, WindowSolver
from ..window.nodes import Window


class OffBounds:
    def __init__(self, plan: Plan, window: Window, solver: WindowSolver) -> None:
        self._plan = plan
        self._window = window
        self._solver = solver
        self._is_real_time = plan.settings.solver.max_iterations == 1

    def solve_again_if_stuck(self, solution: Solution, guess: np.ndarray) -> Solution:
        """Returns the better solution. With no prior there is no std, and the second try is from the guess."""
        window = self._window
        has_ended = solution.status in (Status.CONVERGED, Status.STALLED)
        if self._is_real_time or not (has_ended and solution.misfit > 1):
            return solution
        inside = self._one_std_inside()
        if inside is None:
            return solution
        stuck_nodes = window.copy_nodes()
        if not self._plan.prior.is_given:
            window.start_all_nodes(guess)
        elif not window.simulate_from(inside):
            window.restore_nodes(stuck_nodes)
            return solution
        trial = self._solver.solve(window)
        iterations = solution.iterations + trial.iterations
        if trial.status is Status.CONVERGED and trial.cost < solution.cost:
            return replace(trial, iterations=iterations)
        window.restore_nodes(stuck_nodes)
        return replace(solution, iterations=iterations)

    def start_inside_if_stuck(self, last_status: int) -> None:
        """Before a solve, while the readings disagree with the estimate.

        A solver that has used up its iterations had none for a second try, so this solve starts from inside.
        """
        if not (self._is_real_time or last_status == Status.ITERATION_LIMIT):
            return
        inside = self._one_std_inside()
        if inside is None:
            return
        stuck_nodes = self._window.copy_nodes()
        if not self._window.simulate_from(inside):
            self._window.restore_nodes(stuck_nodes)

    def _one_std_inside(self) -> np.ndarray | None:
        """The first node, moved inside each bound that it is on; or None if it is on none."""
        plan = self._plan
        first = self._window.estimate(0)
        lower, upper = self._window.bounds[0]
        std = plan.scales.typical
        if plan.prior.is_given:
            std = np.linalg.norm(self._window.noise_root[0, : plan.sizes.estimates], axis=1)
        up = np.where(first - lower < tuning.ON_BOUND * std, std, 0)
        down = np.where(upper - first < tuning.ON_BOUND * std, std, 0)
        move = up - down
        return first + move if move.any() else None

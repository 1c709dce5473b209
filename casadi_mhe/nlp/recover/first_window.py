"""Looks for the best minimum of a window that is still growing from a wide prior. This rule is our own.

Such a window has few readings, so a wrong minimum fits them too, and no misfit calls for a restart. While NONLINEAR
says that the prior is too wide for one linearisation, the window is therefore also solved from each start of
`Multistart`. Nothing is forgotten, so the least cost wins.

The case that needs it is a cold start of the double pendulum, whose unmeasured arm may be anywhere.
"""

from __future__ import annotations

from dataclasses import replace

from ...core.doubt import Doubt
from ...core.plan import Plan
from ..monitor.doubts import Monitor
from ..solve.solve import Solution, WindowSolver
from ..window.nodes import Window


class FirstWindow:
    def __init__(self, plan: Plan, window: Window, solver: WindowSolver, monitor: Monitor) -> None:
        self._sizes = plan.sizes
        self._prior = plan.prior
        self._window = window
        self._solver = solver
        self._latch = monitor.latch

    def search_if_unsure(self, solution: Solution) -> Solution:
        """After a usable solve. Returns the best solution."""
        window = self._window
        if window.is_full or not self._latch.doubts & Doubt.NONLINEAR:
            return solution
        best_nodes = window.copy_nodes()
        least_cost = solution.cost
        iterations = solution.iterations
        for draw in self._prior.draws:
            if not window.simulate_from(window.arrival[: self._sizes.estimates] + draw):
                continue
            trial = self._solver.solve_from_afar(window)
            iterations += trial.iterations
            if trial.status.usable and not trial.is_unconverged and trial.cost < least_cost:
                best_nodes = window.copy_nodes()
                least_cost = trial.cost
        window.restore_nodes(best_nodes)
        window.last_std = None
        final = self._solver.solve(window)
        return replace(final, iterations=final.iterations + iterations)

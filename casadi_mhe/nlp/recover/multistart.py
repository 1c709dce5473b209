"""Escapes a local minimum: a window that has a misfit for long is solved again from other starts.

The starts are a Latin hypercube of the prior (core/plan/prior.py), and the arrival cost gives up what it knew of the
states. Multistart is a standard method. When to restart and which result to take are our own rules, and the case that
needs them is a cold start of the double pendulum, whose unmeasured arm may be anywhere.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...core import square_root, tuning
from ...core.plan import Plan
from ..monitor.doubts import Monitor
from ..solve.solve import Solution, WindowSolver
from ..state.parts import Recovery
from ..window.nodes import Window
from .trust import Trust


@dataclass
class _Search:
    """One restart, and its best window so far."""

    iterations: int
    nodes: np.ndarray
    arrival: np.ndarray
    cost: float
    fits: bool = False  # one start has led to a window with no misfit


class Restarts:
    def __init__(self, plan: Plan, state: Recovery, window: Window, solver: WindowSolver, monitor: Monitor) -> None:
        assert plan.settings.recovery is not None
        self._sizes = plan.sizes
        self._prior = plan.prior
        self._first_patience = plan.settings.recovery.patience
        self._state = state
        self._trust = Trust(state, plan.schedule.horizon)
        self._window = window
        self._solver = solver
        self._monitor = monitor

    def restart_if_lost(self, solution: Solution, guess: np.ndarray) -> Solution | None:
        """After a usable solve. Returns None if there was no restart."""
        state = self._state
        if solution.misfit <= 1:
            state.misfits_in_a_row = 0
            state.patience = self._first_patience
            return None
        state.misfits_in_a_row += 1
        patience = state.patience
        if solution.misfit <= tuning.MILD_MISFIT and self._trust.can_pay():  # wait out a burst of noise
            patience += self._trust.price
        if state.misfits_in_a_row < patience:
            return None
        state.misfits_in_a_row = 0
        return self._restart(solution, guess)

    def _restart(self, solution: Solution, guess: np.ndarray) -> Solution:
        """First with what is known of the parameters, and then, if they have lost their trust, without."""
        window = self._window
        has_parameters = self._sizes.named > self._sizes.states
        is_paid_for = self._trust.pay_for_restart()
        search = _Search(solution.iterations, window.copy_nodes(), window.arrival, solution.cost)
        old_arrival = window.arrival
        centres = [guess, window.estimate(0).copy()]  # the second is for a state that has travelled since the start

        self._search(search, centres, old_arrival, forgotten=self._sizes.states)
        if has_parameters and not is_paid_for:
            self._search(search, centres, old_arrival, forgotten=self._sizes.named)

        window.restore_nodes(search.nodes)
        window.arrival = search.arrival
        window.last_std = None
        if search.fits:
            self._monitor.after_restart()
        self._set_patience(has_helped=search.fits)
        final = self._solver.solve(window)
        return replace(final, iterations=final.iterations + search.iterations)

    def _search(self, search: _Search, centres: list[np.ndarray], old_arrival: np.ndarray, forgotten: int) -> None:
        """The first `forgotten` entries of the estimate get the prior's std again, around each centre in turn."""
        window = self._window
        window.set_arrival_root(square_root.forgetting(window.arrival_root, self._prior.std[:forgotten]))
        for centre in centres:
            window.start_node(0, centre)
            window.arrival = window.z[0].copy()
            window.arrival[forgotten : self._sizes.estimates] = old_arrival[forgotten : self._sizes.estimates]
            for draw in self._prior.draws:
                start = window.arrival[: self._sizes.estimates].copy()
                start[:forgotten] += draw[:forgotten]
                self._try_start(search, start)
            if search.fits:
                return

    def _try_start(self, search: _Search, start: np.ndarray) -> None:
        window = self._window
        if not window.simulate_from(start):
            return
        trial = self._solver.solve_from_afar(window)
        search.iterations += trial.iterations
        if trial.status.usable and trial.misfit <= 1 and trial.cost < search.cost:
            search.nodes = window.copy_nodes()
            search.arrival = window.arrival
            search.cost = trial.cost
            search.fits = True

    def _set_patience(self, has_helped: bool) -> None:
        """When restarts do not help, the model is at fault, and they are tried less often."""
        if has_helped:
            self._state.patience = self._first_patience
            return
        self._state.patience = min(2 * self._state.patience, tuning.LONGEST_WAIT * self._first_patience)

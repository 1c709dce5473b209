"""Escapes local minima: refits a window that disagrees with the noise from other starts."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core import roots
from ..core.plan import Plan
from ..core.status import Status
from .fitting import Fit, Fitter
from .memory import Memory
from .watch import Watch
from .window import Window

_ON_BOUND = 1e-3  # of the arrival cost's standard deviation
_LONGEST_WAIT = 16  # between restarts, in units of the patience
_MILD_MISFIT = 2.0
_CLEARLY_BETTER = 4.0  # in cost
# Each solve that fits earns one point of trust in the parameters, and each restart spends some, in horizons. They are
# given up only when restarts that kept them did not last.
_TRUST_SPENT, MOST_TRUST = 3, 12


@dataclass
class _Best:
    nodes: np.ndarray
    arrival: np.ndarray
    cost: float
    agrees: bool = False
    is_new: bool = False


class Restarts:
    def __init__(self, plan: Plan, memory: Memory, window: Window, fitter: Fitter, watch: Watch) -> None:
        self._plan, self._memory, self._window, self._fitter, self._watch = plan, memory, window, fitter, watch

    def leave_bounds_if_stuck(self, fit: Fit) -> Fit:
        """A model is often flat at a bound, as a rate is at zero concentration, and no gradient leads away.

        So a bad fit there is tried again: from one standard deviation inside or, with no prior, from the guess.
        """
        plan, window = self._plan, self._window
        if fit.status not in (Status.CONVERGED, Status.STALLED) or not fit.misfit > 1:
            return fit
        if plan.settings.solver.max_iterations == 1 or (inside := self._off_bounds()) is None:
            return fit
        before = window.nodes.copy()
        for index in range(0 if plan.has_prior else window.count):
            window.start_node(index, self._memory.guess)
        started = not plan.has_prior or self._simulate_from(inside)
        trial = self._fitter.fit(window) if started else Fit(Status.SOLVER_FAILED, 0)
        trial.iterations = fit.iterations = fit.iterations + trial.iterations
        if trial.status is Status.CONVERGED and trial.cost < fit.cost:
            return trial
        window.nodes[:] = before
        return fit

    def start_inside_if_stuck(self) -> None:
        """A solver that has used up its iterations has none for a second try. Its next solve starts from inside."""
        was_cut_short = self._memory.status == Status.ITERATION_LIMIT or self._plan.settings.solver.max_iterations == 1
        if was_cut_short and self._watch.disagreement() and (inside := self._off_bounds()) is not None:
            before = self._window.nodes.copy()
            if not self._simulate_from(inside):
                self._window.nodes[:] = before

    def follow_step(self, gradient: np.ndarray, step: float) -> None:
        """Huber's loss would reject a lasting step for ever. So widen the arrival cost until it can hold the step."""
        plan, window, size = self._plan, self._window, self._plan.n_estimates
        wide = plan.prior_std * (np.arange(size) < (plan.n_named if self._spend_trust() else plan.n_states))
        if (reach := float(np.linalg.norm(gradient * wide))) > 0:
            wide = wide * max(abs(step) / reach, 1)
        window.set_prior_root(roots.widened(window.root[0, :size, :size], np.diag(wide)))
        window.pull[0], window.std = 0, None
        self._watch.afresh()

    def restart_if_lost(self, fit: Fit) -> Fit | None:
        """After a good solve. When restarts do not help, the model is at fault, and they are tried less often.

        That is not known while the parameters have been kept.
        """
        memory, recovery = self._memory, self._plan.settings.recovery
        assert recovery is not None
        if fit.misfit <= 1:
            memory.disagreements, memory.patience = 0, recovery.patience
            return None
        memory.disagreements += 1
        # Real noise has bursts. An estimator that has long fitted waits them out.
        long = _TRUST_SPENT * self._plan.settings.horizon
        if memory.disagreements < memory.patience + long * (fit.misfit <= _MILD_MISFIT and memory.trust >= long):
            return None
        has_parameters = self._plan.n_named > self._plan.n_states
        may_forget = self._spend_trust() and has_parameters
        fit, agrees = self._restart(fit, may_forget)
        memory.disagreements, longest = 0, 2 if has_parameters and not may_forget else _LONGEST_WAIT
        memory.patience = recovery.patience if agrees else min(2 * memory.patience, longest * recovery.patience)
        return fit

    def _restart(self, fit: Fit, may_forget: bool) -> tuple[Fit, bool]:
        """First with what is known of the parameters, and then, if they have lost their trust, without.

        The states' prior is centred first on the guess, then, for a state that has travelled since, on the estimate.
        """
        plan, window, size, states = self._plan, self._window, self._plan.n_estimates, self._plan.n_states
        best, arrival = _Best(window.nodes.copy(), window.arrival, fit.cost), window.arrival
        centres, iterations = (self._memory.guess, window.z[0, :size].copy()), fit.iterations
        for forgets in (False, True) if may_forget else (False,):
            ceiling, fresh = best.cost - forgets * _CLEARLY_BETTER, plan.n_named if forgets else states
            window.set_prior_root(roots.forgetting(window.root[0, :size, :size], plan.prior_std[:fresh]))
            for centre in centres:
                window.start_node(0, centre)
                window.arrival = np.concatenate([window.z[0, :fresh], arrival[fresh:size], window.z[0, size:]])
                for draw in plan.draws * (np.arange(size) < fresh):
                    if not self._simulate_from(window.arrival[:size] + draw):
                        continue
                    trial = self._fitter.fit(window)
                    iterations, fits = iterations + trial.iterations, trial.misfit <= 1
                    # A new fit must halve the cost or agree with the noise, since it gives up what was known.
                    if (
                        trial.status.usable
                        and trial.cost < min(best.cost, ceiling)
                        and (fits or trial.cost < fit.cost / 2)
                    ):
                        best = _Best(window.nodes.copy(), window.arrival, trial.cost, fits, is_new=True)
                if best.agrees:
                    break
        window.nodes[:], window.arrival, window.std = best.nodes, best.arrival, None
        if best.is_new:
            self._watch.afresh()
        final = self._fitter.fit(window)
        final.iterations += iterations
        return final, best.agrees

    def _spend_trust(self) -> bool:
        """Returns whether the parameters may be given up."""
        left = self._memory.trust - _TRUST_SPENT * self._plan.settings.horizon
        self._memory.trust = max(left, 0)
        return left < 0

    def _off_bounds(self) -> np.ndarray | None:
        """The first node, one standard deviation inside each bound that it is on; or None if it is on none."""
        plan, window = self._plan, self._window
        first, (lower, upper) = window.z[0, : plan.n_estimates], window.bounds[0]
        std = np.linalg.norm(window.root[0, : plan.n_estimates], axis=1) if plan.has_prior else plan.typical
        push = std * (first - lower < _ON_BOUND * std) - std * (upper - first < _ON_BOUND * std)
        return first + push if push.any() else None

    def _simulate_from(self, start: np.ndarray) -> bool:
        """Returns whether the simulation stayed finite."""
        window = self._window
        window.start_node(0, start)
        for index in range(1, window.count):
            mean = window.predicted(index - 1, int(window.number[index]))
            if mean is None:
                return False
            window.start_node(index, mean)
        return True

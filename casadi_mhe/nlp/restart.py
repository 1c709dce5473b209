"""Escapes local minima: refits a window that disagrees with the noise from other starts."""

from __future__ import annotations

import numpy as np

from ..core.plan import Plan
from ..core.status import Status
from .fitting import Fit, Fitter
from .window import Window

_ON_BOUND = 1e-3  # of the arrival cost's standard deviation


def leave_bounds_if_stuck(plan: Plan, window: Window, fitter: Fitter, fit: Fit, guess: np.ndarray) -> Fit:
    """A model is often flat at a bound, as a rate is at zero concentration, and no gradient leads away.

    So a bad fit there is tried again: from one standard deviation inside or, with no prior, from the guess.
    """
    if (
        fit.status not in (Status.CONVERGED, Status.STALLED)
        or not fit.misfit > 1
        or plan.settings.solver.max_iterations == 1
    ):
        return fit
    first = window.z[0, : plan.n_estimates]
    std = np.linalg.norm(window.root[0, : plan.n_estimates], axis=1) if plan.has_prior else plan.typical
    lower, upper = window.bounds[0]
    push = std * (first - lower < _ON_BOUND * std) - std * (upper - first < _ON_BOUND * std)
    if not push.any():
        return fit
    before = window.nodes.copy()
    for index in range(0 if plan.has_prior else window.count):
        window.start_node(index, guess)
    started = not plan.has_prior or _simulate_from(window, first + push)
    trial = fitter.fit(window) if started else Fit(Status.SOLVER_FAILED, 0)
    trial.iterations = fit.iterations = fit.iterations + trial.iterations
    if trial.status is Status.CONVERGED and trial.cost < fit.cost:
        return trial
    window.nodes[:] = before
    return fit


def restart(plan: Plan, window: Window, fitter: Fitter, fit: Fit, guess: np.ndarray) -> tuple[Fit, bool]:
    """The best fit, and whether it agrees with the noise.

    A new fit must halve the cost or agree with the noise, since it gives up all that the arrival cost knew.
    The prior is centred first on the guess, then, for a state that has travelled since, on the estimate.
    """
    best, best_cost = (window.nodes.copy(), window.arrival), fit.cost
    iterations, agrees = fit.iterations, False
    centres = guess, window.z[0, : plan.n_estimates].copy()
    window.set_prior_root(np.diag(plan.prior_std))
    for centre in centres:
        window.start_node(0, centre)
        window.arrival = window.z[0].copy()
        for draw in plan.draws:
            if not _simulate_from(window, window.arrival[: plan.n_estimates] + draw):
                continue
            trial = fitter.fit(window)
            iterations += trial.iterations
            fits = trial.misfit <= 1
            if (
                trial.status <= Status.ITERATION_LIMIT
                and trial.cost < best_cost
                and (fits or trial.cost < fit.cost / 2)
            ):
                best, best_cost, agrees = (window.nodes.copy(), window.arrival), trial.cost, fits
        if agrees:
            break
    window.nodes[:], window.arrival = best
    final = fitter.fit(window)
    final.iterations += iterations
    return final, agrees


def _simulate_from(window: Window, start: np.ndarray) -> bool:
    """Returns whether the simulation stayed finite."""
    window.start_node(0, start)
    for index in range(1, window.count):
        mean = window.predicted(index - 1, int(window.number[index]))
        if mean is None:
            return False
        window.start_node(index, mean)
    return True

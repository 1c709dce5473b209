"""`fit`: noise levels and constant parameters from logs, by marginal likelihood."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from ...core import tuning
from ...core.values import Values
from ...diagnosis.finding import Finding
from ...reporting import innovations
from ...study.problem import Problem
from ...study.recording import Log
from ...support import validation
from ...support.errors import InputError, Interrupted
from ...support.interrupts import HeldInterrupt
from ..smoothing.kalman import Kalman
from ..smoothing.smooth import whole_log_plan
from ..smoothing.time_grid import TimeGrid, checked
from . import uncertainty
from .fit_file import Fitted
from .initialisation import Initialisation, Start
from .likelihood import Likelihood
from .result import Fit
from .search import Search
from .unknowns import NOISES, Unknowns

METHODS = ("prediction", "simulation")


def fit(
    problem: Problem,
    logs: Log | Sequence[Log],
    *,
    noise: bool = True,
    method: str = "prediction",
    progress: Callable[[int], object] | None = None,
) -> Fit:
    """Fit the parameters in `estimate` and, with `noise`, every noise level that is not zero.

    The logs share those, and each has its own first state. `progress` is told how many more passes over them are
    done. Ctrl-C raises `Interrupted`, whose `partial` is the best fit so far.
    """
    validation.instance("problem", problem, Problem, "a Problem, such as Problem(model, settings)")
    validation.flag("noise", noise)
    validation.one_of("method", method, METHODS)
    given = [logs] if isinstance(logs, Log) else validation.sequence("logs", logs, "[read_log(path, problem)]")
    plan = whole_log_plan(problem)
    if not given:
        raise InputError("logs is empty, but fit needs at least one")
    if not noise and not plan.settings.estimate:
        raise InputError("there is nothing to fit: name parameters in estimate, or let it fit the noise")
    if not noise and not plan.noise.is_stated and method == "prediction":
        raise InputError("the noise is to be kept, but the settings state none: give measurement_std")
    with HeldInterrupt() as interrupt, np.errstate(all="ignore"):
        fitting = Fitting(problem, [checked(plan, log) for log in given], noise, method, interrupt, progress)
        try:
            fitting.run()
        except KeyboardInterrupt:
            if not math.isfinite(fitting.search.cost):
                raise
            fitting.search.has_converged = False
            interrupt.pending = False
            raise Interrupted(fitting.result()) from None
        return fitting.result()


class Fitting:
    """`search` is the one that the parameters come from, and `noise_search` the one that the noise comes from."""

    def __init__(
        self,
        problem: Problem,
        logs: list[Log],
        noise: bool,
        method: str,
        interrupt: HeldInterrupt,
        progress: Callable[[int], object] | None,
    ) -> None:
        def on_pass() -> None:
            if interrupt.pending:
                raise KeyboardInterrupt
            if progress:
                progress(1)

        self._problem = problem
        self._method = method
        self._noise = ["noises"] if noise else []
        self._unknowns = unknowns = Unknowns(problem, logs)
        self._kalman = Kalman(unknowns.plan)
        self._grids = [TimeGrid(unknowns.plan, log) for log in logs]
        self._predicted, self._simulated = (
            Likelihood(unknowns, self._kalman, self._grids, simulates, on_pass) for simulates in (False, True)
        )
        self._initialisation = Initialisation(unknowns, len(logs))
        self.search = self.noise_search = Search(
            self._predicted, unknowns.start, unknowns.chosen("parameters", *self._noise)
        )

    def run(self) -> None:
        self._by_prediction(self.search)
        if self._method == "simulation":
            self._by_simulation()
        if not math.isfinite(self.search.cost):
            raise InputError("the model does not stay finite on the log: check the guess, the inputs and substeps")

    def _by_prediction(self, search: Search) -> None:
        """A filter may be lost from a far guess, where the estimator is not. So each round also tries its start."""
        for count in range(tuning.FIT_ROUNDS):
            before = search.point
            has_changed = self._restart_filter(search.point)
            if count:
                has_changed |= self._trust_the_model(search) | self._allow_for_input_noise(search)
                if not has_changed:
                    return
            search.run()
            if count and abs(self._predicted(before) - search.cost) < tuning.FIT_SAME:
                return

    def _restart_filter(self, point: np.ndarray) -> bool:
        """Returns whether the filter is now linearised elsewhere."""
        likelihood = self._predicted
        old = self._predicted.linearisation_points
        likelihood.linearise_at([points[:0] for points in old])
        own = likelihood(point)
        likelihood.linearise_at([self._start_of(point, grid).points for grid in self._grids])
        had_points = any(map(len, old))
        if likelihood(point) < (own if had_points else own - tuning.FIT_CLEARLY_BETTER):
            return True
        likelihood.linearise_at([points[:0] for points in old])
        return had_points

    def _trust_the_model(self, search: Search) -> bool:
        """Process noise can cover up for a start in the wrong minimum. So try one with far less."""
        unknowns = self._unknowns
        likelihood = self._predicted
        old = self._predicted.linearisation_points
        is_process = np.isin(np.arange(len(search.point)), unknowns.of_kind("process_std")) & search.chosen
        if not is_process.any():
            return False
        cost = likelihood(search.point)
        process_levels = np.where(is_process, 1.0, 0.0)
        trusting = search.point - process_levels * math.log(100)
        log_starts = [self._start_of(trusting, grid) for grid in self._grids]
        likelihood.linearise_at([start.points for start in log_starts])
        learnt = trusting.copy()
        learnt[unknowns.parts["parameters"]] = log_starts[0].parameters
        starts = trusting, np.where(search.chosen, learnt, trusting)
        points = [
            np.clip(start + process_levels * math.log(k), unknowns.lower, unknowns.upper)
            for start in starts
            for k in (1, 10, 100)
        ]
        costs = list(map(likelihood, points))
        if min(costs) < cost - tuning.FIT_CLEARLY_BETTER:
            search.point = points[int(np.argmin(costs))]
            return True
        likelihood.linearise_at(old)
        return False

    def _start_of(self, point: np.ndarray, grid: TimeGrid) -> Start:
        return self._initialisation.of(self._fitted(point, {}).applied(self._problem), grid)

    def _allow_for_input_noise(self, search: Search) -> bool:
        """The likelihood takes the logged input as given, which shrinks any gain that multiplies its noise.

        The true input is an unknown, not a random number. So the parameters must not be charged for how far they pass
        its noise on. Where the input is steady, its instruments see to that, and they follow the fit so far.
        """
        unknowns = self._unknowns
        likelihood = self._predicted
        chosen = search.chosen & unknowns.chosen("parameters")
        quiet = search.point.copy()
        if not (len(noisy := unknowns.of_kind("input_std")) and chosen.any()):
            return False
        values = unknowns.values(search.point)
        likelihood.values_before = values
        self._simulated.values_before = values
        size = unknowns.plan.sizes.estimates
        for grid, results in zip(self._grids, likelihood.results(search.point), strict=True):
            std, x = np.hsplit(results[grid.ends, -2 * size :], 2)
            grid.set_signals(Values(unknowns.plan.slots, values), x, std)
        quiet[noisy] -= 20
        with_noise, without = (
            likelihood.derivatives(point, chosen).of_log_std.sum(axis=0) for point in (search.point, quiet)
        )
        likelihood.linear_term[chosen] = without - with_noise
        return True

    def _by_simulation(self) -> None:
        """From the filter's fit and from the guess. Then the noise is fitted again, for the parameters that won."""
        unknowns = self._unknowns
        predicted = self.search
        chosen = unknowns.chosen("parameters", "first")
        sensors = unknowns.of_kind("measurement_std")
        chosen[sensors] = unknowns.is_free[sensors]
        informed = predicted.point.copy()
        firsts = [self._start_of(informed, grid).points[0, : unknowns.plan.sizes.named] for grid in self._grids]
        informed[unknowns.parts["first"]] = np.concatenate(firsts)
        best = None
        for start in (informed, unknowns.start):
            search = Search(self._simulated, np.clip(start, unknowns.lower, unknowns.upper), chosen)
            self.search = best or search
            search.run()
            if best is None or search.cost < best.cost - 0.01:
                best = search
            self.search = best
        point = np.where(unknowns.chosen("parameters"), self.search.point, predicted.point)
        self.noise_search = Search(self._predicted, point, unknowns.chosen(*self._noise))
        self._by_prediction(self.noise_search)

    def _fitted(self, point: np.ndarray, std: dict[str, float]) -> Fitted:
        unknowns = self._unknowns
        plan = self._unknowns.plan
        values = unknowns.values(point)
        names = (plan.model.output_names, plan.names, plan.slots.noisy_inputs)
        noise = {
            kind: dict(zip(group, values[plan.slots.parts[kind]].tolist(), strict=False))
            for kind, group in zip(NOISES, names, strict=True)
        }
        noise["process_std"] = {name: level for name, level in noise["process_std"].items() if level}
        parameters = dict(zip(unknowns.parameters, point[unknowns.parts["parameters"]].tolist(), strict=True))
        return Fitted(parameters, std, noise, plan.settings.dt)

    def result(self) -> Fit:
        unknowns = self._unknowns
        search = self.search
        plan = self._unknowns.plan
        point = np.where(unknowns.chosen("noises"), self.noise_search.point, search.point)
        std = np.zeros(len(point))
        findings = list[Finding]()
        if search.chosen.any():
            derivatives = search.likelihood.derivatives(search.point, search.chosen)
            std[search.chosen] = uncertainty.standard_deviations(
                derivatives, unknowns.scale[search.chosen], search.likelihood.series()
            )
            findings += uncertainty.blind_parameters(search, derivatives)
        if self._noise and (chosen := self.noise_search.chosen).any():
            derivatives = (
                derivatives
                if self.noise_search is search
                else self._predicted.derivatives(self.noise_search.point, chosen)
            )
            findings += uncertainty.blind_noises(self.noise_search, derivatives)
        for index, name in enumerate(unknowns.parameters):
            if (
                std[index]
                and min(point[index] - unknowns.lower[index], unknowns.upper[index] - point[index]) < 0.01 * std[index]
            ):
                findings.append(Finding("bound", (name,), f"{name} rests on its bound, so its std means little."))

        fitted = self._fitted(point, dict(zip(unknowns.parameters, std.tolist(), strict=False)))
        results = [rows[grid.ends] for rows, grid in zip(self._predicted.results(point), self._grids, strict=True)]
        predicted, spread = (self._kalman.innovations[name] for name in ("predicted", "predicted_std"))
        errors = [
            (grid.log.y - rows[:, predicted]) / rows[:, spread] for rows, grid in zip(results, self._grids, strict=True)
        ]
        verdicts = {
            name: innovations.verdict([part[:, index] for part in errors], plan.settings.loss is not None)
            for index, name in enumerate(plan.model.output_names)
        }
        logs = [grid.log for grid in self._grids]
        has_converged = search.has_converged and self.noise_search.has_converged
        return Fit(self._problem, logs, fitted, self._method, has_converged, findings, verdicts)

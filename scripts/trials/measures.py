"""How often an estimator's error bars hold the truth, and its error beside an extended Kalman filter's."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from casadi_mhe import Estimator, History, Log, Settings, Status
from casadi_mhe.comparison.ekf import ExtendedKalmanFilter
from casadi_mhe.definition.solvers import solver_named

from .plant import Plant

SETTLING = 0.2  # the share of a run that counts only towards `undetected`


@dataclass(frozen=True)
class Figures:
    """Shares of the samples, but `error` is the worst estimate's RMS error over the filter's."""

    undetected: float
    state_coverage: float
    parameter_coverage: float
    in_doubt: float
    error: float
    error_target: float = 1.1

    def missed(self) -> Iterator[str]:
        """The targets that are not met. NaN is a figure that does not apply."""
        if self.undetected >= 0.005:
            yield "undetected errors"
        for name in ("state_coverage", "parameter_coverage"):
            if getattr(self, name) < 0.88 or getattr(self, name) > 0.99:
                yield name.replace("_", " ")
        if self.in_doubt >= 0.02:
            yield "in doubt"
        if self.error > self.error_target:
            yield "error"


def measure(plant: Plant, solver: str, seeds: Iterable[int]) -> Figures:
    model, own = plant.problem.model, plant.problem.settings
    settings = replace(own, solver=solver_named(solver, own.solver))
    ours, baseline, stds, fine, wrong = [], [], [], [], []
    # With no prior the estimator forgets on purpose, where the filter keeps every reading.
    kalman = ExtendedKalmanFilter(model, settings) if settings.prior_std else None
    for seed in list(seeds)[: plant.most_seeds]:
        log = plant.log(seed)
        history, used = _run(plant.estimator(solver, seed), settings, log)
        used = used | (plant.error_target is not None)
        truth = np.column_stack([log.truth[name] for name in history.names])
        ours.append(history.x - truth)
        if plant.spikes:  # the filter has no gate, so it is told which they are
            used = used & (history.status != Status.GATED_READING)
        baseline.append(
            kalman.run(np.where(used[:, None], log.y, np.nan), log.u, log.t).x - truth if kalman else truth * np.nan
        )
        stds.append(history.std)
        fine.append(history.usable & history.consistent)
        is_far = [
            np.abs(history[name] - log.truth[name]) > 5 * history.std_of(name) for name in _judged(history, plant)
        ]
        wrong.append(np.any(is_far, axis=0))
    errors, is_fine, settled = np.abs(ours), np.array(fine), slice(int(SETTLING * len(fine[0])), None)
    held, states = (errors <= 1.96 * np.array(stds))[:, settled], len(model.states)
    lost = np.nan_to_num(np.abs(baseline), nan=np.inf if kalman else np.nan).clip(max=1e100)
    return Figures(
        undetected=float((is_fine & np.array(wrong)).mean()),
        state_coverage=float(held[..., :states].mean()),
        parameter_coverage=float(held[..., states:].mean()) if settings.estimate else np.nan,
        in_doubt=float(1 - is_fine[:, settled].mean()),
        error=float(
            np.sqrt((errors[:, settled] ** 2).mean(axis=(0, 1)) / (lost[:, settled] ** 2).mean(axis=(0, 1))).max()
        ),
        error_target=plant.error_target or Figures.error_target,
    )


def _judged(history: History, plant: Plant) -> list[str]:
    """The estimates and what is derived, but for what a bound fixes."""
    bounds = plant.problem.settings.bounds
    fixed = {name for name, (lower, upper) in bounds.items() if np.array_equal(lower, upper)}
    return [name for name in history.keys() if name not in fixed]  # noqa: SIM118


def _run(estimator: Estimator, settings: Settings, log: Log) -> tuple[History, np.ndarray]:
    """The estimates, and which samples were ever nodes. The adaptive policy takes some of them afterwards."""
    if settings.sampling is None:
        history = estimator.run(log.y, log.u, log.t)
        return history, history.solved
    rows, nodes = [], set[float]()
    for sample in zip(log.y, log.u, log.t, strict=True):
        rows.append(now := estimator.step(*sample))
        nodes.update(estimator.window().t if now.solved else ())
    return History(now._layout, np.array([row._rows for row in rows])), np.isin(log.t, list(nodes))

"""Applies the bounds on derived quantities to numbers. mhe_constraints.c explains what is done with them."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..core import roots
from ..core.plan import Plan
from ..support.buffered import Buffered
from .history import Sample


class Constrained:
    """Where there are none, each method returns what it was given."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan

    @cached_property
    def _functions(self) -> dict[str, Buffered]:
        names = "correction", "margins", "rows", *("slack", "tangent") * bool(self._plan.n_equalities)
        return {name: Buffered(getattr(self._plan.stage.constraints, name)) for name in names}

    def _call(self, name: str, sample: Sample, z: np.ndarray, *more: np.ndarray | bool) -> list[np.ndarray]:
        known = sample.values.vector[: self._plan.stage.n_known]
        return self._functions[name](z[: self._plan.n_estimates], sample.u, known, *more)

    def confine(self, sample: Sample, estimate: np.ndarray) -> np.ndarray:
        """The estimate, within all of its bounds."""
        estimate = sample.values.clip(estimate)
        if not self._plan.n_constraints:
            return estimate
        return sample.values.clip(estimate + self._call("correction", sample, estimate)[0])

    def margins(self, sample: Sample, z: np.ndarray) -> np.ndarray:
        return self._call("margins", sample, z)[0].copy()

    def equalities(self, sample: Sample, z: np.ndarray) -> np.ndarray:
        """Their gradients by z, as rows with unit noise."""
        plan, rows = self._plan, np.zeros((self._plan.n_equalities, self._plan.n_variables))
        if plan.n_equalities:
            rows[:, : plan.n_estimates] = self._call("rows", sample, z)[1].reshape(-1, plan.n_estimates)[: len(rows)]
        return rows

    def with_slack(
        self, sample: Sample, z: np.ndarray, std: np.ndarray, releases: bool, root: np.ndarray
    ) -> np.ndarray:
        """The root, widened at z where `std` leaves an equality no freedom."""
        if not self._plan.n_equalities:
            return root
        columns = self._call("slack", sample, z, std, releases)[0].reshape(self._plan.n_equalities, -1)
        columns = columns[np.isfinite(columns).all(axis=1)].T
        return roots.widened(root, np.pad(columns, [(0, len(root) - len(columns)), (0, 0)]))

    def along(self, sample: Sample, z: np.ndarray, error: np.ndarray) -> np.ndarray:
        """What the equalities would not take away of an error at z."""
        return self._call("tangent", sample, z, error)[0].copy() if self._plan.n_equalities else error

"""Applies the bounds on derived quantities to numbers. core/dynamics/constraints.py explains the method."""

from __future__ import annotations

import numpy as np

from ...core import square_root
from ...core.plan import Plan
from ...support.buffered import Buffered
from .history import Sample


class Constraints:
    """Where there are none, each method returns what it was given."""

    def __init__(self, plan: Plan) -> None:
        self._sizes = plan.sizes
        self._functions = plan.functions
        self._buffered: dict[str, Buffered] = {}

    def _call(self, name: str, sample: Sample, z: np.ndarray, *more: np.ndarray | bool) -> list[np.ndarray]:
        if name not in self._buffered:
            self._buffered[name] = Buffered(getattr(self._functions.constraints, name))
        known = self._functions.known(sample.values)
        return self._buffered[name](z[: self._sizes.estimates], sample.signal, known, *more)

    def confine(self, sample: Sample, estimate: np.ndarray) -> np.ndarray:
        """The estimate, within all of its bounds."""
        estimate = sample.values.clip(estimate)
        if not self._sizes.constraints:
            return estimate
        (correction,) = self._call("correction", sample, estimate)
        return sample.values.clip(estimate + correction)

    def margins(self, sample: Sample, z: np.ndarray) -> np.ndarray:
        margins, _ = self._call("margins", sample, z)
        return margins.copy()

    def equality_rows(self, sample: Sample, z: np.ndarray) -> np.ndarray:
        """The gradients of the equalities by z, as rows with unit noise."""
        sizes = self._sizes
        rows = np.zeros((sizes.equalities, sizes.variables))
        if sizes.equalities:
            _, gradients = self._call("rows", sample, z)
            rows[:, : sizes.estimates] = gradients.reshape(-1, sizes.estimates)[: sizes.equalities]
        return rows

    def with_slack(
        self, sample: Sample, z: np.ndarray, std: np.ndarray, releases: bool, root: np.ndarray
    ) -> np.ndarray:
        """The root, widened at z where `std` leaves an equality no freedom. If it `releases`, also where one curves."""
        if not self._sizes.equalities:
            return root
        (columns,) = self._call("slack", sample, z, std, releases)
        columns = columns.reshape(self._sizes.equalities, -1)
        columns = columns[np.isfinite(columns).all(axis=1)].T
        return square_root.widened(root, np.pad(columns, [(0, len(root) - len(columns)), (0, 0)]))

    def along_equalities(self, sample: Sample, z: np.ndarray, error: np.ndarray) -> np.ndarray:
        """What the equalities would not take away of an error at z."""
        if not self._sizes.equalities:
            return error
        (rest,) = self._call("tangent", sample, z, error)
        return rest.copy()

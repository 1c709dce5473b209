"""A window with no prior, by the diffuse Kalman filter (de Jong 1991).

The filter runs as if the first node were known. Its innovations E and its newest mean are linear in the error d of that
node:  E d  and  X d.  So the readings give d the information E'E = R'R, and the newest node has the covariance

    P + X (R'R)^-1 X'

The window determines the state if R has full rank.
"""

from __future__ import annotations

import numpy as np

from ...core import square_root, tuning
from ...core.plan import Plan
from ...core.plan.sizes import Sizes
from ..window.nodes import Window


def weak_prior(plan: Plan, window: Window) -> np.ndarray:
    """Centre the arrival cost on the first node. Returns its weights, which are zero if there are enough readings."""
    sizes = plan.sizes
    first = window.z[0, : sizes.diffuse]
    window.arrival[: sizes.diffuse] = first
    is_read = ~np.isnan(window.y[: window.count])
    # At the first node a filtered reading only repeats the reading.
    readings = np.count_nonzero(is_read[0]) + np.count_nonzero(is_read[1:, plan.noise.channel_output])
    if readings + sizes.equalities >= sizes.diffuse:
        return np.zeros(sizes.diffuse)
    width = tuning.WEAK_PRIOR_WIDTH * np.maximum(np.abs(first), plan.scales.diffuse_size[: sizes.diffuse])
    return 1 / width**2


def widened_root(sizes: Sizes, root: np.ndarray, response: np.ndarray, innovations: np.ndarray) -> np.ndarray | None:
    """A root of that covariance, or None if R is singular. `innovations` has a row for each node."""
    by_node = innovations.reshape(len(innovations), sizes.diffuse, -1).transpose(0, 2, 1)
    rows = by_node.reshape(-1, sizes.diffuse)
    if len(rows) < sizes.diffuse:
        return None
    triangle = square_root.triangular(rows.T)  # R'
    squares = (by_node[:, : sizes.channels] ** 2).sum(axis=(0, 1))
    if not (np.diag(triangle) ** 2 > tuning.RANK_TOLERANCE.double * squares).all():
        return None
    from_first_node = np.linalg.solve(triangle, response.reshape(sizes.diffuse, -1)).T
    return square_root.triangular(np.hstack([root, from_first_node])[: sizes.estimates])

"""The covariance of every node, given all the window's readings. mhe_smooth.c explains the two passes."""

from __future__ import annotations

import numpy as np

from ..core import roots
from ..core.plan import Plan
from .shared import SharedNoise
from .window import Window


def smoothed(
    plan: Plan, window: Window, with_spread: bool, shared: SharedNoise | None
) -> tuple[np.ndarray, np.ndarray]:
    """Each node's fitted outputs, and a root of its covariance, which is zero unless it is asked for."""
    count, size, estimates = window.count, plan.n_variables, plan.n_estimates
    gradients, fitted, _ = zip(*map(window.linearised_readings, range(count)), strict=True)
    result = np.zeros((count, size, size))
    if not with_spread:
        return np.array(fitted), result
    transitions = [window.linearised_path(index)[1] for index in range(count - 1)]

    later = np.zeros((count, size, size))  # what the readings from each node on say of it, as rows with unit noise
    for index in reversed(range(count)):
        rows = np.zeros((size, size))
        if index + 1 < count:
            joint = [[np.eye(size), rows], [later[index + 1] @ window.root[index + 1], later[index + 1]]]
            rows = roots.square_root(np.block(joint).T).T[size:, size:] @ transitions[index]
        if not index and not plan.has_prior:  # input noise always has a prior
            rows = np.vstack([rows, np.eye(size)[plan.n_named : estimates]])
        later[index] = roots.square_root(np.hstack([gradients[index][::-1].T, rows.T])).T

    for index in range(count):
        own, carried = window.root[index], transitions[index - 1] @ result[index - 1] if index else result[0]
        for row in later[index]:  # Potter's update
            spread = row @ own
            variance = 1 + spread @ spread
            gain = own @ spread / variance
            own, carried = own - np.outer(gain / (1 + variance**-0.5), spread), carried - np.outer(gain, row @ carried)
        result[index] = own
        if index:
            result[index] = roots.square_root(np.hstack([carried, own]))
        elif not plan.has_prior:
            result[0, :estimates, :estimates] = np.linalg.pinv(later[0, :estimates, :estimates], 0)
    if shared:  # the newest node gets its own covariance, and the others are stretched as that one was
        newest = shared.root(roots.square_root(result[-1, :estimates]))
        ratios = np.linalg.norm(newest, axis=1) / np.linalg.norm(result[-1, :estimates], axis=1)
        result[:, :estimates] *= np.where(np.isfinite(ratios), ratios, 1)[:, None]
        result[-1], result[-1, :estimates, :estimates] = 0, newest
    return np.array(fitted), result

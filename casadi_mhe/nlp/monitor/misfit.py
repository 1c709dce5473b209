"""The chi-square test of a solved window.

If the model and the noise are right, the optimal cost is chi-square distributed. Its degrees of freedom n are the
readings less the unknowns that have no prior. The misfit is that cost over its 99.9% limit, so MISFIT is misfit > 1.
The limit is Wilson and Hilferty's (1931) approximation, with the normal quantile q:

    limit = n (1 - 2 / (9 n) + q sqrt(2 / (9 n)))^3

Each sensor is also tested by itself, because a fast sensor would hide a slow one.
"""

from __future__ import annotations

import math

import numpy as np

from ...core import tuning
from ...core.plan.sizes import Sizes
from ...definition.robust import Huber


def misfit(
    sizes: Sizes, loss: Huber | None, residuals: np.ndarray, readings: np.ndarray, disturbance_cost: float
) -> float:
    """`residuals` is nodes x outputs, and `readings` counts those of each output.

    Filtered channels repeat the readings' noise, so they are left out. The fit is then not the best for the readings
    alone, and the unknowns take no degrees of freedom away.
    """
    squares = residuals**2
    if loss:
        squares = np.minimum(squares, max(loss.threshold, tuning.FAR_INNOVATION) ** 2)
    costs = squares.sum(axis=0).tolist()
    counts = readings.tolist()

    freedom = sum(counts) + sizes.equalities * len(residuals) - sizes.diffuse
    if sizes.filter_states:
        freedom += sizes.named
    ratios = [(sum(costs) + disturbance_cost) / chi_square_limit(freedom)]
    if sizes.outputs > 1:
        ratios += [cost / chi_square_limit(count) for cost, count in zip(costs, counts, strict=True)]
    return float(max(ratios))


def chi_square_limit(freedom: int) -> float:
    count = max(freedom, 1)
    variance = 2 / (9 * count)
    return count * (1 - variance + tuning.MISFIT_QUANTILE * math.sqrt(variance)) ** 3

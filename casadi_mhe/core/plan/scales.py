"""The typical size of each variable, which the solvers use so that no unit changes the answer."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..dynamics.functions import ModelFunctions
from .bounds import Bounds
from .noise import Noise
from .prior import Prior


@dataclass(frozen=True, slots=True)
class Scales:
    typical: np.ndarray  # of each entry of the estimate: the size below which a value counts as zero
    typical_z: np.ndarray  # the same, followed by the filter states
    diffuse_size: np.ndarray  # with no prior, what the width of a weak one is counted in
    in_equality: np.ndarray  # for each entry of z, whether an equality depends on it


def resolve_scales(functions: ModelFunctions, bounds: Bounds, prior: Prior, noise: Noise) -> Scales:
    """The size is the first of these that is not zero. Only a variable of which nothing is known has the size 1."""
    is_measured = (prior.measured_by >= 0) & noise.is_stated
    sensor_std = np.where(is_measured, noise.output_std[prior.measured_by], 0)
    width = bounds.upper - bounds.lower
    candidates = [
        prior.std,
        np.maximum(np.abs(prior.guess), sensor_std),
        np.where(np.isfinite(width), width, 0),
        noise.process_std,
    ]
    typical = np.select([size > 0 for size in candidates], candidates, default=1.0)

    filters = [noise.output_std[channel.output] for channel in functions.filtered for _ in channel.filter._start()]
    typical_z = np.append(typical, filters)
    in_equality = np.zeros(len(typical_z), bool)
    if functions.slots.n_equalities:
        in_equality[functions.constraints.in_equality] = True
    # A guess says little of how far off it is. So within three decades of 1, the user's unit is the better size.
    is_near_one = (typical >= 1e-3) & (typical <= 1e3)
    return Scales(typical, typical_z, np.where(is_near_one, 1.0, typical), in_equality)

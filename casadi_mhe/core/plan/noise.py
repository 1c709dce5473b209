"""The process noise, and the noise of each channel. These are the first values; each sample keeps its own stds."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ...definition import covariance as covariances
from ...definition.filters import OutputFilter
from ...definition.model import Model
from ...definition.settings import Settings
from ...support import validation
from ...support.errors import InputError
from ..dynamics import augmented
from ..dynamics.functions import ModelFunctions
from ..dynamics.process_noise import NoiseShape
from ..status import CovarianceKind
from .entries import for_each
from .sizes import Sizes

_STIFF_DOUBLINGS = 30  # enough for a mode that is a billion times faster than dt
_STEPS_IN_TAU = 4  # the quadrature in process_noise.py needs steps that are short beside a time constant


@dataclass(frozen=True, slots=True)
class Noise:
    has_process_noise: bool
    is_shaped: bool  # it is more than a std for each entry: see dynamics/process_noise.py
    is_disturbed: bool  # anything but the model moves the estimate from one node to the next
    process_std: np.ndarray  # over one dt, for each entry of the estimate

    is_stated: bool  # the sensors' noise; otherwise every std is 1, and there are no error bars
    is_diagonal: bool  # and the same at every position in the window
    covariance_kind: CovarianceKind
    output_covariance: np.ndarray  # the paper's W_j^-1: one for all positions in the window, or one for each
    output_std: np.ndarray  # of the last of those
    output_correlation: np.ndarray  # each sample's own std scales this, so a change of noise keeps the correlations

    channel_output: np.ndarray  # the output that each channel comes from
    channel_gain: np.ndarray
    channel_own_std: np.ndarray

    @property
    def differs_by_position(self) -> bool:
        return len(self.output_covariance) > 1

    def channel_std(self, output_std: np.ndarray) -> np.ndarray:
        """Of the outputs, then of the filtered outputs."""
        return self.channel_gain * output_std[self.channel_output] + self.channel_own_std


def resolve_noise(model: Model, settings: Settings, sizes: Sizes, functions: ModelFunctions, span: int) -> Noise:
    slots = functions.slots
    process = settings.process_std or {}
    if not isinstance(process, Mapping):
        process = dict.fromkeys(model.states[: slots.hidden.start], process)

    covariance = _output_covariance(settings, model.output_names)
    output_std = np.sqrt(np.diag(covariance[-1]))
    is_uniform = len(covariance) == 1
    if not slots.has_sensor_noise:
        kind = CovarianceKind.NONE
    elif is_uniform and not settings.filters:
        kind = CovarianceKind.LINEARISED
    else:
        kind = CovarianceKind.APPROXIMATE

    outputs = list(range(sizes.outputs))
    gains = [1.0] * sizes.outputs
    own_stds = [0.0] * sizes.outputs
    for channel in functions.filtered:
        outputs.append(channel.output)
        gains.append(0.0 if channel.filter.std else _noise_gain(channel.filter, settings.dt, span))
        own_stds.append(channel.filter.std or 0.0)

    return Noise(
        has_process_noise=slots.has_process_noise,
        is_shaped=functions.noise_is_shaped,
        is_disturbed=bool(
            slots.has_process_noise or functions.noise_is_shaped or sizes.input_noise or sizes.equalities
        ),
        process_std=sizes.padded([process.get(name, 0.0) for name in slots.estimates]),
        is_stated=slots.has_sensor_noise,
        is_diagonal=is_uniform and np.count_nonzero(covariance) == sizes.outputs,
        covariance_kind=kind,
        output_covariance=covariance,
        output_std=output_std,
        output_correlation=covariance / np.outer(output_std, output_std),
        channel_output=np.array(outputs),
        channel_gain=np.array(gains),
        channel_own_std=np.array(own_stds),
    )


def resolve_noise_shape(
    settings: Settings, names: Sequence[str], inputs: Sequence[str], is_implicit: bool, fitted: Sequence[str]
) -> NoiseShape:
    levels = augmented.levels(settings)
    densities = {index: key for index, name in enumerate(names) if (key := augmented.density_key(name)) in levels}
    taus = [
        shortest_tau(settings.dt, item.process.tau) if f"{item.key}.tau" in fitted else item.process.tau
        for item in augmented.hidden_states(settings)
        if item.process.tau and (item.is_disturbance or item.of in inputs)
    ]
    steps = max([settings.substeps, *(_STEPS_IN_TAU * settings.dt / tau for tau in taus)])
    return NoiseShape(
        densities=densities,
        correlation_root=covariances.root(covariances.correlation(settings.process_std, names)),
        doublings=_STIFF_DOUBLINGS if is_implicit else math.ceil(math.log2(steps)),
    )


def shortest_tau(dt: float, given: float) -> float:
    """That `fit` may find. A faster error is white noise to the samples."""
    return min(given, dt / 2)


def _output_covariance(settings: Settings, outputs: Sequence[str]) -> np.ndarray:
    if settings.measurement_weights is None:
        if isinstance(settings.measurement_std, Mapping):
            validation.known("measurement_std", settings.measurement_std, outputs, "an output")
        std = for_each("measurement_std", settings.measurement_std, outputs, default=1.0)
        correlation = covariances.correlation(settings.measurement_std, outputs)
        if not np.diag(covariances.root(correlation)).all():
            raise InputError("measurement_std is a Covariance in which some outputs' noise determines another's")
        return (correlation * np.outer(std, std))[None]
    weights = np.array(settings.measurement_weights, ndmin=3)
    if weights.shape[-1] != len(outputs):
        raise InputError(
            f"measurement_weights has {weights.shape[-1]} rows, but needs one for each output of {list(outputs)}"
        )
    if (weights == weights[0]).all():
        weights = weights[:1]
    covariance = np.linalg.inv(weights)
    return (covariance + covariance.transpose(0, 2, 1)) / 2


def _noise_gain(item: OutputFilter, dt: float, span: int) -> float:
    """The std that white noise of std 1 builds up in a filter's output over one window.

    That is sqrt(sum of h_k^2), for the impulse response h of the filter, linearised at its start.
    """
    start = np.array(item._start())
    state = ca.SX.sym("state", len(start))
    y = ca.SX.sym("y")
    response = ca.vertcat(*item._advance(state, y, ca.SX(dt)))
    jacobian = ca.Function("jacobian", [state, y], [ca.jacobian(response, ca.vertcat(state, y))])
    system = jacobian(start, 0.0).full()  # [[A, B], [C, D]]
    impulse = system[:, -1]  # the next state, then the output
    variance = 0.0
    with np.errstate(all="ignore"):
        for _ in range(span + 1):
            variance += impulse[-1] ** 2
            impulse = system[:, :-1] @ impulse[:-1]
    return math.sqrt(variance) if 0 < variance < math.inf else 1.0

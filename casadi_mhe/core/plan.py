"""A model and its settings, checked against each other and resolved into the arrays the engines use."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from statistics import NormalDist

import casadi as ca
import numpy as np

from ..spec.model import Model
from ..spec.settings import Settings, Spread
from ..support import limits, validation
from ..support.errors import InputError
from .stage import Stage
from .status import CovarianceKind
from .values import Slots, Values


class Plan:
    """`adjustable` names the known parameters that may change later, by default all. The rest become constants."""

    def __init__(self, model: Model, settings: Settings, adjustable: Sequence[str] | None = None) -> None:
        validation.instance("model", model, Model, "a Model")
        validation.instance("settings", settings, Settings, "a Settings")
        validation.known("estimate", settings.estimate, model.parameters, "a parameter")
        if model.discrete and settings.substeps != 1:
            raise InputError(f"substeps is {settings.substeps}, but a discrete model has no RK4 steps: leave it out")
        self.model, self.settings = model, settings
        self.names = (*model.states, *settings.estimate)
        known = [name for name in model.parameters if name not in settings.estimate]
        validation.known("adjustable", adjustable or (), known, "a known parameter")
        self.adjustable = tuple(name for name in known if adjustable is None or name in adjustable)
        self._check_names()
        self._resolve_start()
        self.noise_is_stated = settings.measurement_std is not None or settings.measurement_weights is not None
        self.stage = Stage(
            model, settings.estimate, settings.filters, self.adjustable, self.sides, self.noise_is_stated
        )

        self.n_states, self.n_inputs = len(model.states), len(model.inputs)
        self.n_outputs, self.n_estimates = len(model.output_names), len(self.names)
        self.n_filter_states = len(self.stage.filter_start)
        self.n_variables = self.n_estimates + self.n_filter_states
        self.n_channels = self.n_outputs + len(self.stage.filtered)
        validation.whole(
            "the number of states, estimated parameters and filter states", self.n_variables, 1, limits.VARIABLES
        )
        validation.whole("the number of outputs and filtered outputs", self.n_channels, 1, limits.CHANNELS)

        self._resolve_noise()
        self._resolve_sampling()
        self._resolve_filter_noise()
        self._resolve_sizes()
        self.draws = self._prior_draws()
        self.values = self._first_values()
        self.known = self.values.vector[: self.stage.n_known]

    def channel_std(self, output_std: np.ndarray) -> np.ndarray:
        """Of the outputs, then of the filtered outputs."""
        return self.channel_gain * output_std[self.channel_output] + self.channel_own_std

    def at_first_readings(self, guess: np.ndarray, y: np.ndarray) -> np.ndarray:
        """`guess`, with each state that starts at a reading set to its first finite one in the log y."""
        start = guess.copy()
        for index in np.flatnonzero(self.starts_at_reading).tolist():
            readings = y[:, self.measured_by[index]]
            start[index] = next(iter(readings[np.isfinite(readings)]), start[index])
        return start

    def _check_names(self) -> None:
        for field in ("guess", "prior_std", "process_std", "bounds"):
            given = getattr(self.settings, field)
            for name in given if isinstance(given, Mapping) else ():
                if name in self.model.parameters and name not in self.names:
                    raise InputError(f"{field} names {name!r}, a parameter that is not estimated: add it to estimate")
                validation.known(field, [name], self.names, "a state or an estimated parameter")

    def _resolve_start(self) -> None:
        model, settings = self.model, self.settings
        bounds = [settings.bounds.get(name, (None, None)) for name in self.names]
        self.lower = np.array([-np.inf if lower is None else lower for lower, _ in bounds])
        self.upper = np.array([np.inf if upper is None else upper for _, upper in bounds])
        self.bounded = np.flatnonzero(np.isfinite(self.lower) | np.isfinite(self.upper))
        self.sides = tuple(
            (index, sign)
            for index, pair in enumerate(bounds)
            for sign, side in zip((1, -1), pair, strict=True)
            if side is not None
        )

        given = {**model.parameters, **settings.guess}
        guess = np.array([given.get(name, 0.0) for name in self.names])
        self.guess = np.clip(guess, self.lower, self.upper)
        for name, value, inside in zip(self.names, guess, self.guess, strict=True):
            if name in given and value != inside:
                raise InputError(f"the guess for {name!r} is {value}, outside its bounds {settings.bounds[name]}")
        # For each estimate, the output that measures it directly, or -1.
        outputs = model.output_names
        self.measured_by = np.array([outputs.index(name) if name in outputs else -1 for name in self.names])
        self.starts_at_reading = np.array([name in outputs and name not in given for name in self.names])

    def _resolve_noise(self) -> None:
        settings, outputs = self.settings, self.model.output_names
        self.has_prior = settings.prior_std is not None
        self.prior_std = _complete("prior_std", settings.prior_std, self.names, 0.0)
        process = settings.process_std or {}
        by_name = process if isinstance(process, Mapping) else dict.fromkeys(self.model.states, process)
        self.process_std = np.array([by_name.get(name, 0.0) for name in self.names])
        self.has_process_noise = settings.process_std is not None

        # The covariance of the outputs, W_j^-1: one for all positions in the window, or one for each.
        if settings.measurement_weights is None:
            if isinstance(settings.measurement_std, Mapping):
                validation.known("measurement_std", settings.measurement_std, outputs, "an output")
            std = _complete("measurement_std", settings.measurement_std, outputs, 1.0)
            self.output_covariance = np.diag(std**2)[None]
        else:
            weights = np.array(settings.measurement_weights, ndmin=3)
            if weights.shape[-1] != len(outputs):
                raise InputError(
                    f"measurement_weights has {weights.shape[-1]} rows, "
                    f"but needs one for each output of {list(outputs)}"
                )
            covariance = np.linalg.inv(weights[:1] if (weights == weights[0]).all() else weights)
            self.output_covariance = (covariance + covariance.transpose(0, 2, 1)) / 2
        self.output_std = np.sqrt(np.diag(self.output_covariance[-1]))
        # Each sample's own std scales this, so a change of noise keeps the correlations.
        self.output_correlation = self.output_covariance / np.outer(self.output_std, self.output_std)
        uniform = len(self.output_covariance) == 1
        self.noise_is_diagonal = uniform and np.count_nonzero(self.output_covariance) == len(outputs)

        self.covariance_kind = CovarianceKind.NONE
        if self.noise_is_stated:
            exact = uniform and not settings.filters
            self.covariance_kind = CovarianceKind.LINEARISED if exact else CovarianceKind.APPROXIMATE

    def _resolve_sampling(self) -> None:
        horizon, stride, sampling = self.settings.horizon, self.settings.stride, self.settings.sampling
        self.span = (horizon - 1) * stride  # samples from the first node to the last, evenly spaced
        # The thresholds, each with whether it is a default, which counts every output in its own std.
        self.min_richness = self.min_residual = 0.0
        self.richness_is_default = self.residual_is_default = False
        self.max_gap = stride + 1
        self.history = self.span + stride + 1
        if sampling:
            # Noise alone gives a delta_k of about 1.1 N sigma and a d_V of about sqrt(N + 1) sigma.
            noise = math.sqrt(self.n_outputs)
            richness, residual = sampling.min_richness, sampling.min_residual
            self.richness_is_default, self.residual_is_default = richness is None, residual is None
            self.min_richness = 4 * horizon * noise if richness is None else richness
            self.min_residual = 1.5 * math.sqrt(horizon + 1) * noise if residual is None else residual
            self.max_gap = sampling.max_gap or 4 * stride
            # Room for a window at its widest, then a wait: until max_gap, or back to the older checkpoint.
            widest = max(stride, self.max_gap - 1)
            self.history = (horizon - 1) * widest + max(widest, 2 * self.span, 2) + 2
        what = "the number of samples that a window needs (horizon times stride, or times max_gap)"
        validation.whole(what, self.history, 1, limits.HISTORY_SAMPLES)

    def _resolve_filter_noise(self) -> None:
        """A filtered channel's default std is what the sensor noise builds up in it over one window."""
        gains, own = [1.0] * self.n_outputs, [0.0] * self.n_outputs
        for item, _ in self.stage.filtered:
            start = np.array(item._start())
            state, y = ca.SX.sym("state", len(start)), ca.SX.sym("y")
            response = ca.vertcat(*item._advance(state, y, ca.SX(self.settings.dt)))
            slopes = ca.Function("slopes", [state, y], [ca.jacobian(response, ca.vertcat(state, y))])
            system = slopes(start, 0.0).full()  # [[A, B], [C, D]]
            impulse, variance = system[:, -1], 0.0
            with np.errstate(all="ignore"):
                for _ in range(self.span + 1):
                    variance += impulse[-1] ** 2
                    impulse = system[:, :-1] @ impulse[:-1]
            gain = math.sqrt(variance) if 0 < variance < math.inf else 1.0
            gains.append(0.0 if item.std else gain)
            own.append(item.std or 0.0)
        self.channel_gain, self.channel_own_std = np.array(gains), np.array(own)
        self.channel_output = np.array([*range(self.n_outputs), *(output for _, output in self.stage.filtered)])

    def _resolve_sizes(self) -> None:
        """The size below which a value counts as zero. Only a variable of which nothing is known has the size 1."""
        sensor = np.append(self.output_std * self.noise_is_stated, 0)[self.measured_by]
        span = np.where(np.isfinite(self.upper - self.lower), self.upper - self.lower, 0)
        size = np.where(self.prior_std > 0, self.prior_std, np.maximum(np.abs(self.guess), sensor))
        for fallback in (span, self.process_std, 1.0):
            size = np.where(size > 0, size, fallback)
        filters = [self.output_std[output] for item, output in self.stage.filtered for _ in item._start()]
        self.typical, self.typical_z = size, np.append(size, filters)
        # A guess says little of how far off it is. So within three decades of 1, the user's unit is the better size.
        self.hold_size = np.where((size >= 1e-3) & (size <= 1e3), 1.0, size)

    def _first_values(self) -> Values:
        model, limit = self.model, {1: self.lower, -1: self.upper}
        features = self.noise_is_stated, self.has_process_noise
        slots = Slots(self.adjustable, model.output_names, self.sides, self.names, self.n_states, *features)
        parameters = [model.parameters[name] for name in self.adjustable]
        return Values(slots, [*parameters, *self.output_std, *(limit[s][i] for i, s in self.sides), *self.process_std])

    def _prior_draws(self) -> np.ndarray:
        """Offsets of the restarts from the prior mean: a Latin hypercube of the normal prior."""
        recovery = self.settings.recovery
        if recovery is None:
            return np.zeros((0, self.n_estimates))
        random = np.random.RandomState(recovery.seed)  # NumPy guarantees this stream across releases
        quantiles = [NormalDist().inv_cdf((index + 0.5) / recovery.starts) for index in range(recovery.starts)]
        return np.column_stack([std * random.permutation(quantiles) for std in self.prior_std])


def _complete(what: str, spread: Spread, names: Sequence[str], default: float) -> np.ndarray:
    """A standard deviation for every name."""
    if not isinstance(spread, Mapping):
        return np.full(len(names), default if spread is None else spread)
    for name in names:
        if name not in spread:
            raise InputError(f"{what} omits {name!r}, but needs a value for each of {list(names)}")
    return np.array([spread[name] for name in names])


def gap_pieces(interval: float, dt: float, discrete: bool) -> int:
    """How many equal steps of about dt cross the time between two samples."""
    steps = interval / dt
    return max(1, math.floor(steps + 0.5) if discrete else math.ceil(steps - 0.25))

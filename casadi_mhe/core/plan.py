"""A model and its settings, checked against each other and resolved into the arrays the engines use."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from statistics import NormalDist
from typing import Any

import casadi as ca
import numpy as np

from ..spec import vectors
from ..spec.model import Model
from ..spec.radau import Radau
from ..spec.settings import Settings, Spread, expanded_bounds
from ..support import limits, validation
from ..support.errors import InputError
from .signals import Signals
from .stage import Stage
from .status import CovarianceKind
from .values import Slots, Values, bounded_kinds, is_equality


class Plan:
    """`adjustable` names the known parameters that may change later, by default all. The rest become constants.

    `settings` has the entries of each vector in place of the vector. The estimate is `names` and then the input noise,
    and the arrays here cover all of it.
    """

    def __init__(self, model: Model, settings: Settings, adjustable: Sequence[str] | None = None) -> None:
        validation.instance("model", model, Model, "a Model")
        validation.instance("settings", settings, Settings, "a Settings")
        self.model, self.given, self.settings = model, settings, (settings := _by_entry(model, settings))
        self.names = (*model.states, *settings.estimate)
        known = [name for name in model.parameters if name not in settings.estimate]
        adjustable = known if adjustable is None else vectors.expanded_names(adjustable, tuple(model.parameters))
        validation.known("adjustable", adjustable, known, "a known parameter")
        self.adjustable = tuple(name for name in known if name in adjustable)
        self._check_names()
        self._resolve_stage()
        self._resolve_start()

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
        # Whether anything but the model moves the estimate from one node to the next.
        self.is_disturbed = bool(self.has_process_noise or self.n_noise or self.n_equalities)
        self._resolve_equalities()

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

    @property
    def constants(self) -> list[str]:
        """The estimated parameters that have no process noise."""
        return [name for name in self.settings.estimate if not self.process_std[self.names.index(name)]]

    def without(self, parameters: Sequence[str]) -> Settings:
        """The settings, with those no longer estimated."""
        changes: dict[str, Any] = {"estimate": [name for name in self.settings.estimate if name not in parameters]}
        for field in ("guess", "prior_std", "process_std", "bounds"):
            if isinstance(given := getattr(self.settings, field), Mapping):
                changes[field] = {name: value for name, value in given.items() if name not in parameters}
        return replace(self.settings, **changes)

    def padded(self, named: Sequence[Any] | np.ndarray, noise: Any = 0.0) -> np.ndarray:
        """From an entry for each name to one for each part of the estimate."""
        return np.array([*named, *[noise] * self.n_noise])

    def _check_names(self) -> None:
        model, kinds = self.model, "a state or an estimated parameter"
        choices = {
            "guess": ((*self.names, *model.algebraics), kinds),
            "prior_std": (self.names, kinds),
            "process_std": (self.names, kinds),
            "bounds": ((*self.names, *model.derived_names), bounded_kinds(model.derived_names)),
            "input_std": (model.inputs, "an input"),
        }
        for field, (names, kind) in choices.items():
            given = getattr(self.settings, field)
            for name in given if isinstance(given, Mapping) else ():
                if name in model.parameters and name not in self.names and field != "input_std":
                    raise InputError(f"{field} names {name!r}, a parameter that is not estimated: add it to estimate")
                if name in model.derived_names and name not in names:
                    raise InputError(f"{field} names {name!r}, which follows from the states: leave it out")
                validation.known(field, [name], names, kind)

    def _resolve_stage(self) -> None:
        model, settings, noise = self.model, self.settings, self.settings.input_std
        self.integrator = settings.integrator or (Radau() if model.algebraics and not model.discrete else None)
        self.has_fixed_steps = not (model.discrete or self.integrator)
        self.noise_is_stated = settings.measurement_std is not None or settings.measurement_weights is not None
        self.has_process_noise = settings.process_std is not None
        noisy = [name for name in model.inputs if noise is not None and (isinstance(noise, float) or name in noise)]
        self.signals = Signals(model, settings.input_hold, noisy)
        self.sides, constraints = (_sides(settings.bounds, names) for names in (self.names, model.derived_names))
        self.slots = Slots(
            *(self.adjustable, model.output_names, self.sides, self.names, len(model.states)),
            *(self.noise_is_stated, self.has_process_noise, model.derived_names, constraints, tuple(noisy)),
            *(self.signals.n_noise, len(model.algebraics), bool(self.integrator or model.derived_names)),
        )
        self.stage = Stage(model, self.slots, self.signals, bool(self.integrator), settings.filters)
        self.n_states, self.n_inputs, self.n_outputs = len(model.states), len(model.inputs), len(model.output_names)
        self.n_named, self.n_noise, self.n_derived = len(self.names), self.signals.n_noise, len(model.derived_names)
        self.n_estimates = self.n_named + self.n_noise
        self.n_constraints, self.n_equalities = len(constraints), sum(not sign for _, sign in constraints)
        self.periods = np.array([model.periods.get(name, 0.0) for name in model.output_names])

    def _resolve_equalities(self) -> None:
        self.in_equality = np.zeros(self.n_variables, bool)
        if not self.n_equalities:
            return
        self.in_equality[self.stage.constraints.in_equality] = True
        point = self.guess + self.starts_at_reading * self.typical
        signal = self.signals.of([0.7] * self.n_inputs, 0.7, [math.nan] * self.n_outputs, self.values, None)
        gradients = self.stage.constraints.margins(point, signal, self.known)[1].full()
        for (index, _), gradient in zip(self.slots.constraints[: self.n_equalities], gradients.T, strict=False):
            if not (np.abs(gradient) > 1e-15 * np.isnan(gradient).any()).any():
                raise InputError(
                    f"bounds fixes {self.model.derived_names[index]!r}, which has no slope at the guess, so nothing "
                    "shows how to meet it. Give a guess that does, such as [1, 0, 0, 0] for a unit quaternion"
                )

    def _resolve_start(self) -> None:
        model, settings = self.model, self.settings
        bounds = [settings.bounds.get(name, (None, None)) for name in self.names]
        self.lower = self.padded([-np.inf if lower is None else lower for lower, _ in bounds], -np.inf)
        self.upper = self.padded([np.inf if upper is None else upper for _, upper in bounds], np.inf)
        self.bounded = np.flatnonzero(np.isfinite(self.lower) | np.isfinite(self.upper))

        given = {**model.parameters, **settings.guess}
        guess = self.padded([given.get(name, 0.0) for name in self.names])
        self.guess = np.clip(guess, self.lower, self.upper)
        for name, value, inside in zip(self.names, guess, self.guess, strict=False):
            if name in given and value != inside:
                raise InputError(f"the guess for {name!r} is {value}, outside its bounds {settings.bounds[name]}")
        # For each estimate, the output that measures it directly, or -1.
        outputs = model.output_names
        self.measured_by = self.padded([outputs.index(name) if name in outputs else -1 for name in self.names], -1)
        self.starts_at_reading = self.padded([name in outputs and name not in given for name in self.names], False)

    def _resolve_noise(self) -> None:
        settings, outputs = self.settings, self.model.output_names
        self.has_prior = settings.prior_std is not None
        self.prior_std = self.padded(_complete("prior_std", settings.prior_std, self.names, 0.0), 1.0)
        process = settings.process_std or {}
        by_name = process if isinstance(process, Mapping) else dict.fromkeys(self.model.states, process)
        self.process_std = self.padded([by_name.get(name, 0.0) for name in self.names])
        self.n_free = 0 if self.has_prior else self.n_named  # unknowns of the first node that have no prior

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
        model, settings, slots, radau = self.model, self.settings, self.slots, self.integrator or Radau()
        vector = [
            *(model.parameters[name] for name in self.adjustable),
            *self.output_std,
            *(settings.bounds[self.names[index]][sign < 0] for index, sign in self.sides),
            *self.process_std,
            *(settings.bounds[slots.derived[index]][sign < 0] for index, sign in slots.constraints),
            *_complete("input_std", settings.input_std, slots.noisy_inputs, 0.0),
            *[radau.tolerance, radau.max_steps, *self.typical[: self.n_named]] * slots.has_numerics,
            *(settings.guess.get(name, 0.0) for name in model.algebraics),
        ]
        return Values(slots, vector)

    def _prior_draws(self) -> np.ndarray:
        """Offsets of the restarts from the prior mean: a Latin hypercube of the normal prior."""
        recovery = self.settings.recovery
        if recovery is None:
            return np.zeros((0, self.n_estimates))
        random = np.random.RandomState(recovery.seed)  # NumPy guarantees this stream across releases
        quantiles = [NormalDist().inv_cdf((index + 0.5) / recovery.starts) for index in range(recovery.starts)]
        return np.column_stack([std * random.permutation(quantiles) for std in self.prior_std])


def _by_entry(model: Model, settings: Settings) -> Settings:
    """The settings, checked against what kind of model it is, and with entries in place of vectors."""
    if model.discrete and settings.substeps != 1:
        raise InputError(f"substeps is {settings.substeps}, but a discrete model has no RK4 steps: leave it out")
    if model.discrete and (settings.integrator or settings.input_hold == "linear"):
        what = "integrator" if settings.integrator else "input_hold='linear'"
        raise InputError(f"a discrete model has nothing between its samples: leave out {what}")
    if settings.input_std is not None and not model.inputs:
        raise InputError("input_std is given, but the model has no inputs")
    estimate = vectors.expanded_names(settings.estimate, tuple(model.parameters))
    validation.known("estimate", estimate, model.parameters, "a parameter")
    unknowns = (*model.states, *model.parameters, *model.derived_names)
    names = dict.fromkeys(("guess", "prior_std", "process_std"), unknowns)
    names |= {"measurement_std": model.output_names, "input_std": tuple(model.inputs)}
    fields = {field: vectors.expanded(field, getattr(settings, field), choices) for field, choices in names.items()}
    for field in ("guess", "prior_std", "process_std"):  # of a vector of parameters, only some may be estimated
        given = getattr(settings, field)
        for name in set(vectors.groups(tuple(model.parameters))) & set(given if isinstance(given, Mapping) else ()):
            entries = vectors.expanded_names([name], unknowns)
            for entry in set(entries) - {*estimate, *given} if set(entries) & set(estimate) else ():
                del fields[field][entry]
    bounds = expanded_bounds(settings.bounds, (*model.states, *model.parameters), model.derived_names)
    return replace(settings, estimate=estimate, bounds=bounds, **fields)


def _sides(bounds: Mapping[str, Any], names: Sequence[str]) -> tuple[tuple[int, int], ...]:
    pairs = [bounds.get(name, (None, None)) for name in names]
    equalities = [(index, 0) for index, pair in enumerate(pairs) if is_equality(pair)]
    sides = [(i, sign) for i, pair in enumerate(pairs) for sign in (1, -1) if pair[sign < 0] is not None]
    return *equalities, *(side for side in sides if (side[0], 0) not in equalities)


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

"""The numbers that may change from one sample to the next. Each sample keeps those that it was taken with."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..spec import settings as rules
from ..support import validation
from ..support.errors import InputError


@dataclass(frozen=True)
class Slots:
    """What each entry of `Values.vector` is. This is structure: it never changes while an estimator runs."""

    parameters: tuple[str, ...]  # the known ones that may be changed
    outputs: tuple[str, ...]
    sides: tuple[tuple[int, int], ...]  # of each bound: the index of its estimate, and 1 if lower or -1 if upper
    estimates: tuple[str, ...]
    n_states: int
    has_sensor_noise: bool
    has_process_noise: bool

    @cached_property
    def parts(self) -> list[slice]:
        """The known parameters, measurement_std, the bounds' limits and process_std: the order of mhe_types.h."""
        ends = np.cumsum([0, *map(len, (self.parameters, self.outputs, self.sides, self.estimates))]).tolist()
        return [slice(start, stop) for start, stop in zip(ends, ends[1:], strict=False)]  # noqa: RUF007


class Values:
    def __init__(self, slots: Slots, vector: Sequence[float] | np.ndarray) -> None:
        self.slots, self.vector = slots, np.array(vector, dtype=float).reshape(slots.parts[-1].stop)
        self.parameters, self.measurement_std, self.limits, self.process_std = (self.vector[p] for p in slots.parts)

    @cached_property
    def bounds(self) -> np.ndarray:
        """The lower and the upper bound of each estimate."""
        bounds = np.full((2, len(self.slots.estimates)), [[-np.inf], [np.inf]])
        for (index, sign), limit in zip(self.slots.sides, self.limits, strict=True):
            bounds[int(sign < 0), index] = limit
        return bounds

    def clip(self, estimate: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(estimate, self.bounds[0]), self.bounds[1]) if self.slots.sides else estimate

    def with_std(self, std: Sequence[float] | None) -> Values:
        """For one sample. NaN keeps an output's usual noise."""
        if std is None:
            return self
        values = Values(self.slots, self.vector)
        np.copyto(values.measurement_std, std, where=~np.isnan(std))
        return values

    def updated(self, measurement_std: Any, process_std: Any, bounds: Any, parameters: Any) -> Values:
        """What `Estimator.update` asks for, checked by the rules of `Settings`."""
        new, slots = Values(self.slots, self.vector), self.slots
        if (sensor := rules.spread("measurement_std", measurement_std, validation.positive)) is not None:
            _require(slots.has_sensor_noise, "measurement_std", "")
            _assign("measurement_std", new.measurement_std, sensor, slots.outputs, "an output")
        if (process := rules.spread("process_std", process_std, validation.non_negative)) is not None:
            _require(slots.has_process_noise, "process_std", ", where zero will do")
            process = _by_name(process, slots.estimates[: slots.n_states])
            _assign("process_std", new.process_std, process, slots.estimates, "a state or an estimated parameter")
        if bounds is not None:
            new._assign_limits(validation.by_name("bounds", bounds, rules.bound))
        if parameters is not None:
            known = validation.by_name("parameters", parameters, validation.finite)
            for name in known.keys() & slots.estimates[slots.n_states :]:
                raise InputError(f"parameters names {name!r}, which is estimated: only a known one can be set")
            _assign("parameters", new.parameters, known, slots.parameters, "a known parameter")
        return new

    def _assign_limits(self, bounds: Mapping[str, tuple[float | None, float | None]]) -> None:
        validation.known("bounds", bounds, self.slots.estimates, "a state or an estimated parameter")
        for name, pair in bounds.items():
            for word, sign, limit in zip(("lower", "upper"), (1, -1), pair, strict=True):
                side = self.slots.estimates.index(name), sign
                if limit is not None and side in self.slots.sides:
                    self.limits[self.slots.sides.index(side)] = limit
                elif limit is not None or side in self.slots.sides:
                    change, advice = (
                        ("remove", "Move it far away instead")
                        if limit is None
                        else ("add", "Give the settings one, however far away")
                    )
                    raise InputError(
                        f"bounds[{name!r}] is {pair}, but a running estimator cannot {change} the {word} bound. "
                        f"{advice}"
                    )


def _require(exists: bool, what: str, hint: str) -> None:
    if not exists:
        raise InputError(f"{what} cannot be changed, because the settings have none: state it there first{hint}")


def _by_name(given: Mapping[str, float] | float, names: Sequence[str]) -> Mapping[str, float]:
    return given if isinstance(given, Mapping) else dict.fromkeys(names, given)


def _assign(what: str, target: np.ndarray, given: Mapping[str, float] | float, names: Sequence[str], kind: str) -> None:
    named = _by_name(given, names)
    validation.known(what, named, names, kind)
    target[[names.index(name) for name in named]] = list(named.values())

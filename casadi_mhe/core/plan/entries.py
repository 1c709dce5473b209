"""Checks the names in the settings against the model, and spells each vector out into its entries."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ...definition import vectors
from ...definition.model import Model
from ...definition.settings import Settings, Spread, expanded_bounds
from ...support import validation
from ...support.errors import InputError
from ..values import bounded_kinds


def by_entry(model: Model, settings: Settings) -> Settings:
    """The settings, with entries in place of vectors."""
    _check_kind_of_model(model, settings)
    estimate = vectors.expanded_names(settings.estimate, tuple(model.parameters))
    validation.known("estimate", estimate, model.parameters, "a parameter")
    unknowns = (*model.states, *model.parameters, *model.derived_names)
    fields = {}
    for field in ("guess", "prior_std", "process_std"):
        given = getattr(settings, field)
        fields[field] = vectors.expanded(field, given, unknowns)
        for entry in _not_estimated(model, given, estimate):
            del fields[field][entry]
    fields["measurement_std"] = vectors.expanded("measurement_std", settings.measurement_std, model.output_names)
    fields["input_std"] = vectors.expanded("input_std", settings.input_std, tuple(model.inputs))
    bounds = expanded_bounds(settings.bounds, (*model.states, *model.parameters), model.derived_names)
    return replace(settings, estimate=estimate, bounds=bounds, **fields)


def _check_kind_of_model(model: Model, settings: Settings) -> None:
    if model.discrete and settings.substeps != 1:
        raise InputError(f"substeps is {settings.substeps}, but a discrete model has no RK4 steps: leave it out")
    if model.discrete and (settings.integrator or settings.input_hold == "linear"):
        what = "integrator" if settings.integrator else "input_hold='linear'"
        raise InputError(f"a discrete model has nothing between its samples: leave out {what}")
    if settings.input_std is not None and not model.inputs:
        raise InputError("input_std is given, but the model has no inputs")


def _not_estimated(model: Model, given: Spread, estimate: Sequence[str]) -> set[str]:
    """`given` may name a whole vector of parameters, of which only some are estimated. These are the others."""
    others: set[str] = set()
    if not isinstance(given, Mapping):
        return others
    parameters = tuple(model.parameters)
    for vector in vectors.groups(parameters).keys() & given.keys():
        members = set(vectors.expanded_names([vector], parameters))
        if members & set(estimate):
            others |= members - {*estimate, *given}
    return others


def adjustable_parameters(model: Model, settings: Settings, asked: Sequence[str] | None) -> tuple[str, ...]:
    """In the model's order. None asks for all that are known."""
    known = tuple(name for name in model.parameters if name not in settings.estimate)
    if asked is None:
        return known
    asked = vectors.expanded_names(asked, tuple(model.parameters))
    validation.known("adjustable", asked, known, "a known parameter")
    return tuple(name for name in known if name in asked)


def check_names(model: Model, settings: Settings) -> None:
    estimated = (*model.states, *settings.estimate)
    kinds = "a state or an estimated parameter"

    def check(field: str, choices: Sequence[str], kind: str) -> None:
        given = getattr(settings, field)
        if not isinstance(given, Mapping):
            return
        for name in given:
            if name in model.parameters and name not in estimated and field != "input_std":
                raise InputError(f"{field} names {name!r}, a parameter that is not estimated: add it to estimate")
            if name in model.derived_names and name not in choices:
                raise InputError(f"{field} names {name!r}, which follows from the states: leave it out")
            validation.known(field, [name], choices, kind)

    check("guess", (*estimated, *model.algebraics), kinds)
    check("prior_std", estimated, kinds)
    check("process_std", estimated, kinds)
    check("bounds", (*estimated, *model.derived_names), bounded_kinds(model.derived_names))
    check("input_std", model.inputs, "an input")


def for_each(what: str, given: Spread, names: Sequence[str], default: float) -> np.ndarray:
    """A standard deviation for every name."""
    if not isinstance(given, Mapping):
        return np.full(len(names), default if given is None else given)
    for name in names:
        if name not in given:
            raise InputError(f"{what} omits {name!r}, but needs a value for each of {list(names)}")
    return np.array([given[name] for name in names])

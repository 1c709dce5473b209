"""How many there are of everything.

named     = (states, estimated parameters)   what a result's x holds, and the hidden states, which end the states
estimate  = (named, input noise)             what has a covariance
variables = (estimate, filter states)        a node's z
channels  = (outputs, filtered outputs)      what is fitted at a node
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...definition.model import Model
from ...definition.settings import Settings
from ...support import limits, validation
from ..dynamics.functions import ModelFunctions


@dataclass(frozen=True, slots=True)
class Sizes:
    states: int
    hidden: int
    named: int
    input_noise: int
    estimates: int
    filter_states: int
    variables: int
    diffuse: int  # entries of the first node that have no prior: all that are named, or none
    inputs: int
    outputs: int
    channels: int
    derived: int  # algebraic states, then derived quantities
    constraints: int  # bounds on those, with the equalities first
    equalities: int

    def padded(self, named: Sequence[Any] | np.ndarray, input_noise: Any = 0.0) -> np.ndarray:
        """From an entry for each name to one for each entry of the estimate."""
        return np.array([*named, *[input_noise] * self.input_noise])


def count_sizes(model: Model, settings: Settings, functions: ModelFunctions) -> Sizes:
    slots = functions.slots
    named = len(slots.estimates)
    estimates = named + slots.n_noise
    sizes = Sizes(
        states=len(model.states),
        hidden=slots.n_hidden,
        named=named,
        input_noise=slots.n_noise,
        estimates=estimates,
        filter_states=len(functions.filter_start),
        variables=estimates + len(functions.filter_start),
        diffuse=named if settings.prior_std is None else 0,
        inputs=len(model.inputs),
        outputs=len(model.output_names),
        channels=len(model.output_names) + len(functions.filtered),
        derived=len(model.derived_names),
        constraints=len(slots.constraints),
        equalities=slots.n_equalities,
    )
    validation.whole(
        "the number of states, estimated parameters and filter states", sizes.variables, 1, limits.VARIABLES
    )
    validation.whole("the number of outputs and filtered outputs", sizes.channels, 1, limits.CHANNELS)
    return sizes

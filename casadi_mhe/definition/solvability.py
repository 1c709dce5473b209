"""Refuses algebraic equations that do not determine the algebraic states."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from ..support.errors import InputError

_PROBES = 24
_HIGHER_INDEX = (
    "The system's index is then above 1. Differentiate such an equation by time until an algebraic state appears in "
    "it; to keep the original as well, make it a derived quantity with equal bounds"
)


def refuse_unsolvable(equations: ca.Function, algebraics: Sequence[str], parameters: Sequence[float]) -> None:
    """`equations` takes (states and algebraic states, u, p, t)."""
    inputs = equations.sx_in()
    count = len(algebraics)
    slopes = ca.jacobian(equations(*inputs), inputs[0][-count:])
    pattern = ca.DM.ones(slopes.sparsity()).full()
    for row in np.flatnonzero(~pattern.any(axis=1)):
        raise InputError(f"equations[{row}] has no algebraic state in it. {_HIGHER_INDEX}")
    for column in np.flatnonzero(~pattern.any(axis=0)).tolist():
        raise InputError(
            f"the algebraic state {algebraics[column]!r} is in none of the equations, so it is not determined"
        )
    if ca.sprank(slopes) < count:
        raise InputError(f"some of the equations have too few algebraic states between them. {_HIGHER_INDEX}")

    at = ca.Function("slopes", inputs, [ca.densify(slopes)])
    random = np.random.default_rng(0)
    blind = None
    for probe in range(_PROBES):
        size = 10.0 ** (0, -2, 2.5, 5)[probe % 4]
        x, u = (size * random.uniform(0.2 if probe < _PROBES / 2 else -1, 1, part.numel()) for part in inputs[:2])
        matrix = at(x, u, [value or 0.7 for value in parameters], 0.7).full()
        for axis in (1, 0) * 4:
            largest = np.abs(matrix).max(axis=axis, keepdims=True)
            matrix = matrix / np.where((largest > 0) & np.isfinite(largest), largest, np.nan)
        if np.isfinite(matrix).all():
            _, singular, directions = np.linalg.svd(matrix)
            if singular[-1] > 1e-13 * singular[0]:
                return
            blind = directions[-1]
    if blind is not None:
        names = [name for name, share in zip(algebraics, blind, strict=True) if abs(share) > 1e-6]
        raise InputError(
            f"the equations are singular: they fix only a combination of {names}. Either one repeats the others, or "
            "together they constrain the states alone, and the system's index is above 1"
        )

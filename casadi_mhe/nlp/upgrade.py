"""Brings the NLP engine's state from an earlier format of the saved file up to today's."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from ..core.checkpoint import whitened_verdicts
from ..core.plan import Plan
from .motion import values_of_piece


def upgraded(plan: Plan, state: Mapping[str, Any]) -> Mapping[str, Any]:
    return state if "values" in state else _from_version_1(plan, state)


def _from_version_1(plan: Plan, state: Mapping[str, Any]) -> dict[str, Any]:
    """Every sample had the settings' values."""
    values, tail = plan.values.vector, values_of_piece(plan, plan.values, plan.values)
    times = {state["newest"] - age: sample["t"] for age, sample in enumerate(reversed(state["samples"]))}
    nodes = state["nodes"] | {
        "reading": [[*reading, *plan.known] for reading in state["nodes"]["reading"]],
        "t": [times.get(number, math.nan) for number in state["nodes"]["number"]],
        "bounds": plan.values.bounds,
        "fitted": 0.0,
    }
    return {
        **state,
        **whitened_verdicts(plan, state),
        "values": values,
        "samples": [sample | {"values": values} for sample in state["samples"]],
        "nodes": nodes,
        "paths": [[[*piece, *tail] for piece in path] for path in state["paths"]],
        "status": 0,
        "retired": False,
    }

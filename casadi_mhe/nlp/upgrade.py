"""Brings the NLP engine's state from an earlier format of the saved file up to today's."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from ..core.checkpoint import doubts_of_version_2, whitened_verdicts
from ..core.plan import Plan
from .memory import Memory


def upgraded(plan: Plan, state: Mapping[str, Any]) -> Mapping[str, Any]:
    state = state if "values" in state else _from_version_1(plan, state)
    return state if "channels" in state else _from_version_2(plan, state)


def _from_version_1(plan: Plan, state: Mapping[str, Any]) -> dict[str, Any]:
    """Every sample had the settings' values."""
    values, tail = plan.values.vector, [*plan.known.tolist() * (1 + bool(plan.n_filter_states)), *plan.process_std]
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


def _from_version_2(plan: Plan, state: Mapping[str, Any]) -> dict[str, Any]:
    """The tests of readings start afresh, and the nodes' first estimates are lost, so their latest stand in."""
    unknown, nodes = [math.nan] * plan.n_outputs, state["nodes"]
    return {
        **vars(Memory.at_start(plan)),
        **state,
        **doubts_of_version_2(plan, state),
        "samples": [sample | {"predicted": unknown, "variance": unknown} for sample in state["samples"]],
        "nodes": nodes | {"expected": nodes["z"], "first": nodes["z"]},
        "std": None,
    }

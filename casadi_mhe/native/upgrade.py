"""Brings the native engine's state from an earlier format of the saved file up to today's."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..core.checkpoint import doubts_of_version_2, whitened_verdicts
from ..core.plan import Plan
from .state import leaves, state_type


def upgraded(plan: Plan, state: Mapping[str, Any]) -> Mapping[str, Any]:
    state = state if "values" in state else _from_version_1(plan, state)
    state = state if "peak_change" in state else _from_version_2(plan, state)
    return {"node.linear_at": state["node.first"], "node.sensed_at": state["node.expected"], **state}  # version 3


def _from_version_1(plan: Plan, state: Mapping[str, Any]) -> dict[str, Any]:
    """Every sample had the settings' values."""
    times, nodes = np.array(state["history.t"]), plan.settings.horizon + 1
    return {
        **state,
        **whitened_verdicts(plan, state),
        "latest": times[state["newest"]] if state["newest"] >= 0 else math.nan,
        "values": plan.values.vector,
        "history.values": np.tile(plan.values.vector, (len(times), 1)),
        "node.t": times[state["node.slot"]],
        "node.weight": np.tile(1 / plan.channel_std(plan.output_std), (nodes, 1)),
        "node.fitted": np.zeros((nodes, plan.n_outputs)),
        "status": 0,
        "retired": 0,
    }


def _from_version_2(plan: Plan, state: Mapping[str, Any]) -> dict[str, Any]:
    """The tests of readings start afresh, and the nodes' first estimates are lost, so their latest stand in."""
    unknown = np.full((plan.history, plan.n_outputs), np.nan)
    return {
        **leaves(np.zeros((), state_type(plan))),
        **state,
        **doubts_of_version_2(plan, state),
        "history.predicted": unknown,
        "history.variance": unknown,
        "node.expected": state["node.z"],
        "node.first": state["node.z"],
        "node.linear_at": state["node.z"],
        "node.sensed_at": state["node.z"],
        "checkpoint_gap": max(plan.span, 1) * (state["since_node"] > state["checkpoint_age"]),
    }

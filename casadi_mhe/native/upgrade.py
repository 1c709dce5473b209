"""Brings the native engine's state from an earlier format of the saved file up to today's."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..core.checkpoint import whitened_verdicts
from ..core.plan import Plan


def upgraded(plan: Plan, state: Mapping[str, Any]) -> Mapping[str, Any]:
    return state if "values" in state else _from_version_1(plan, state)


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

"""What the NLP engine remembers between samples, and its form in a saved file."""

from __future__ import annotations

import dataclasses
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .history import Sample, SampleHistory
from .motion import Belief
from .window import Window


@dataclass
class Memory:
    """All that lasts besides the history and the window."""

    live: Belief  # at the newest sample
    guess: np.ndarray  # NaN until a state with no guess has had a reading
    patience: int
    checkpoints: list[tuple[int, Belief]] = field(default_factory=list)  # earlier values of live, newer first
    started: bool = False
    has_covariance: bool = False
    buffer_richness: float = 0.0
    buffer_squares: float = 0.0
    misfit: float = 0.0
    failures: int = 0
    disagreements: int = 0


_SCALARS = [item.name for item in dataclasses.fields(Memory) if item.type in ("int", "bool", "float")]


def dump(memory: Memory, history: SampleHistory, window: Window) -> dict[str, Any]:
    def belief(item: Belief) -> dict[str, Any]:
        return {"mean": item.mean.tolist(), "root": item.root.tolist()}

    return {
        **{name: getattr(memory, name) for name in _SCALARS},
        "live": belief(memory.live),
        "guess": memory.guess.tolist(),
        "checkpoints": [[number, belief(item)] for number, item in memory.checkpoints],
        "samples": [dataclasses.asdict(sample) for sample in history.samples],
        "newest": history.newest,
        "filter": history.filter_state,
        "nodes": {name: window.nodes[name].tolist() for name in window.nodes.dtype.names or ()},
        "count": window.count,
        "paths": [path.tolist() for path in window.paths],
        "arrival": window.arrival.tolist(),
    }


def load(state: Mapping[str, Any], history: SampleHistory, window: Window) -> Memory:
    def belief(item: Mapping[str, Any]) -> Belief:
        return Belief(np.array(item["mean"], float), np.array(item["root"], float))

    checkpoints = [(number, belief(item)) for number, item in state["checkpoints"]]
    scalars = {name: state[name] for name in _SCALARS}
    memory = Memory(belief(state["live"]), np.array(state["guess"], float), checkpoints=checkpoints, **scalars)
    nodes = np.zeros_like(window.nodes)
    for name in nodes.dtype.names or ():
        nodes[name] = state["nodes"][name]
    samples = deque((Sample(**sample) for sample in state["samples"]), history.samples.maxlen)
    paths, arrival = [np.array(path, float) for path in state["paths"]], np.array(state["arrival"], float)
    newest, filter_state, count = state["newest"], state["filter"], state["count"]

    history.samples, history.newest, history.filter_state = samples, newest, filter_state
    window.nodes[:], window.count, window.paths, window.arrival = nodes, count, paths, arrival
    return memory

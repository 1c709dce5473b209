"""Holds a doubt after its cause has passed, until enough readings have supported the estimate again.

This rule is our own. The case that needs it is a failed solve followed by a drop-out: no reading contradicts the
prediction then, but none has confirmed it either.
"""

from __future__ import annotations

from ...core.doubt import Doubt
from ...core.plan.sizes import Sizes
from ..state.parts import LatchedDoubts


class Latch:
    def __init__(self, state: LatchedDoubts, sizes: Sizes) -> None:
        self._state = state
        self._least_nodes = sizes.named + 1  # with no more readings than unknowns, any estimate would fit

    @property
    def doubts(self) -> int:
        return self._state.doubts

    def hold(self, doubt: Doubt, nodes: int = 0) -> None:
        """The doubt holds until at least this many nodes have had readings that fit."""
        self._state.doubts |= int(doubt)
        self._state.nodes_left = max(nodes, self._least_nodes, self._state.nodes_left)

    def hold_anew(self, doubt: Doubt, nodes: int) -> None:
        """The same, but it ends any longer wait."""
        self._state.nodes_left = 0
        self.hold(doubt, nodes)

    def prolong(self, doubt: Doubt, longest: int) -> None:
        """By one node."""
        if self._state.nodes_left < longest:
            self.hold(doubt, self._state.nodes_left + 1)

    def count_down(self) -> None:
        """A node has had readings that fit."""
        if self._state.nodes_left == 0:
            return
        self._state.nodes_left -= 1
        if self._state.nodes_left == 0:
            self._state.doubts = 0

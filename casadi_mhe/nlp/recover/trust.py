"""Decides whether a restart may give up what is known of the parameters. This rule is our own.

    trust += 1 for each solve that fits, up to MOST_TRUST windows;    trust -= TRUST_PER_RESTART windows at a restart

The parameters are given up only when a restart cannot be paid for. Two cases need it. A sensor's passing offset must
not wipe out a parameter that took long to learn. A parameter that has really changed must be found again, and it shows
by restarts that do not last.
"""

from __future__ import annotations

from ...core import tuning
from ..state.parts import Recovery


class Trust:
    def __init__(self, state: Recovery, horizon: int) -> None:
        self._state = state
        self._most = tuning.MOST_TRUST * horizon
        self.price = tuning.TRUST_PER_RESTART * horizon

    def earn(self, misfit: float) -> None:
        if misfit <= 1:
            self._state.trust = min(self._state.trust + 1, self._most)

    def can_pay(self) -> bool:
        return self._state.trust >= self.price

    def is_high(self) -> bool:
        return 2 * self._state.trust >= self._most

    def pay_for_restart(self) -> bool:
        """Returns whether there was enough, so that the parameters are kept."""
        is_enough = self.can_pay()
        self._state.trust = max(self._state.trust - self.price, 0)
        return is_enough

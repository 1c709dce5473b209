"""Calls a CasADi function on fixed NumPy arrays, which avoids the cost of converting arguments."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np


class Buffered:
    """Arrays are CasADi's matrices transposed, since CasADi stores by column; vectors are flat.

    A call overwrites `outputs`, so copy what must last.
    """

    def __init__(self, function: ca.Function) -> None:
        self.function = function
        self.buffer, self.evaluate = function.buffer()
        self.inputs = [_array(*function.size_in(index)) for index in range(function.n_in())]
        self.outputs = [_array(*function.size_out(index)) for index in range(function.n_out())]
        for arrays, attach in ((self.inputs, self.buffer.set_arg), (self.outputs, self.buffer.set_res)):
            for index, array in enumerate(arrays):
                if array.size:
                    attach(index, array.reshape(-1).data)

    def __call__(self, *arguments: Any) -> list[np.ndarray]:
        for array, argument in zip(self.inputs, arguments, strict=True):
            array[...] = argument
        self.evaluate()
        return self.outputs

    def solve(self) -> dict[str, Any]:
        """Evaluate a solver on the present inputs, and return its statistics."""
        self.evaluate()
        return dict(self.buffer.stats())


def _array(rows: int, columns: int) -> np.ndarray:
    return np.zeros(rows if columns == 1 else (columns, rows))

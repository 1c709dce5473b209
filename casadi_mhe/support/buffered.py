"""Calls a CasADi function on fixed NumPy arrays, which avoids the cost of converting arguments."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

_ROWS_AT_ONCE = 500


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


def over_rows(function: ca.Function, *tables: np.ndarray, carried: np.ndarray | None = None) -> list[np.ndarray]:
    """Call it on each row of the tables, in compiled loops, and give a table for each output.

    With `carried`, the first argument starts as that, and is then the first output of the row before.
    """
    count = len(tables[0])
    leading = [] if carried is None else [carried]
    size = max(2, min(count, _ROWS_AT_ONCE))
    looped = Buffered(function.mapaccum(size) if leading else function.map(size))
    results = [np.empty((count, function.numel_out(index))) for index in range(function.n_out())]
    for start in range(0, count, size):
        rows = np.minimum(np.arange(start, start + size), count - 1)
        parts = [
            table[rows].reshape(array.shape) for table, array in zip(tables, looped.inputs[len(leading) :], strict=True)
        ]
        for result, output in zip(results, looped(*leading, *parts), strict=True):
            result[start : start + size] = output.reshape(size, result.shape[1])[: count - start]
        if leading:
            leading = [results[0][rows[-1]]]
    return results


def _array(rows: int, columns: int) -> np.ndarray:
    return np.zeros(rows if columns == 1 else (columns, rows))

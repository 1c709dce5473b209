"""Kalman steps on square roots S of covariances P = S S', which cannot lose symmetry or go indefinite."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

LARGEST_SCALAR_GRAPH = 16  # variables; beyond it, matrix operations are faster to build and to run


def triangular(columns: Any) -> Any:
    """The lower triangular L with L L' = columns columns', by modified Gram-Schmidt on the rows."""
    return eliminated(columns, columns.size1())[0]


def eliminated(columns: Any, count: int) -> tuple[Any, Any]:
    """The first `count` columns of `triangular`, and a root of what they leave of the later rows."""
    result = []
    for index in range(count):
        square = ca.sumsqr(columns[0, :])
        direction = columns[0, :] * ca.if_else(square < 1e-300, 0, 1 / ca.sqrt(square))
        shares = ca.mtimes(columns, direction.T)
        result.append(ca.vertcat(type(columns)(index, 1), shares))
        columns = columns[1:, :] - ca.mtimes(shares[1:, 0], direction) if columns.size1() > 1 else None
    return ca.horzcat(*result), columns


def square_root(columns: np.ndarray) -> np.ndarray:
    """`triangular` for numbers."""
    return np.asarray(np.linalg.qr(columns.T, "r")).T


def upper(columns: np.ndarray) -> np.ndarray:
    """The upper triangular root, with a zero column for each variable that the later ones determine, as C has it."""
    rest, result = columns.copy(), np.zeros((len(columns), len(columns)))
    for index in reversed(range(len(columns))):
        if (square := rest[index] @ rest[index]) > 1e-300:
            direction = rest[index] / square**0.5
            result[: index + 1, index] = rest[: index + 1] @ direction
            rest[:index] -= result[:index, index, None] * direction
    return result


def widened(root: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return square_root(np.hstack([root, columns]))


def forgetting(root: np.ndarray, std: np.ndarray) -> np.ndarray:
    """The first variables become independent, with these stds, and the others keep their own covariance."""
    kept = root.copy()
    kept[: len(std)] = 0
    return widened(kept, np.eye(len(root), len(std)) * std)


def exceeds(error: np.ndarray, share: float, root: np.ndarray) -> bool:
    """Whether an entry is more than `share` of its std, or is NaN."""
    return bool(error.any()) and not (error * error <= share * share * (root * root).sum(axis=1)).all()


def observe(root: Any, means: Any, gradients: Any, targets: Any) -> tuple[Any, Any, Any]:
    """Condition on the rows of gradients @ mean = targets, each with unit noise (Potter's update).

    Each column of `means` goes with a column of `targets`. Also returns the whitened innovations.
    """
    innovations = []
    for row in range(gradients.size1()):
        gradient = gradients[row, :]
        spread = ca.mtimes(gradient, root)
        variance = 1 + ca.sumsqr(spread)
        gain = ca.mtimes(root, spread.T) / variance
        innovation = targets[row, :] - ca.mtimes(gradient, means)
        means = means + ca.mtimes(gain, innovation)
        root = root - ca.mtimes(gain / (1 + 1 / ca.sqrt(variance)), spread)
        innovations.append(innovation / ca.sqrt(variance))
    return root, means, ca.vertcat(*innovations)


def predict(root: Any, transition: Any, noise: Any) -> Any:
    return triangular(ca.horzcat(ca.mtimes(transition, root), noise))


def matrix_function(name: str, inputs: list[ca.MX], outputs: list[ca.MX], size: int) -> ca.Function:
    """A function with dense outputs, on matrices of about `size` rows."""
    function = ca.Function(name, inputs, [ca.densify(output) for output in outputs])
    return function.expand() if size <= LARGEST_SCALAR_GRAPH else function

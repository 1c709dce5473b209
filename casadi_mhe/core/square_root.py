"""The Kalman filter on square roots S of covariances P = S S', which cannot lose symmetry or go indefinite.

A reading is a row h with unit noise, so H below holds gradients that are already divided by the sensors' std.

The measurement update stands here twice, and nowhere else in Python. On numbers it is the array form, which is one QR
factorisation in LAPACK. A CasADi graph, which must also become C, cannot call LAPACK. So on symbols it is Potter's
update (Potter and Stern 1963), one reading at a time. Bierman (1977) has both. The C engine keeps U D U' in place of a
root: see native/c/linalg/.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

LARGEST_SCALAR_GRAPH = 16  # variables; beyond it, matrix operations are faster to build and to run
_SMALLEST_VARIANCE = 1e-300


# ---- On numbers ----


class Update(NamedTuple):
    """What a measurement update gives. With C C' = I + H P H', the Kalman gain is scaled_gain @ C^-1."""

    root: np.ndarray
    innovation_root: np.ndarray  # C
    scaled_gain: np.ndarray

    @property
    def whitening(self) -> np.ndarray:
        """Makes the innovations independent, with unit variance."""
        return np.linalg.inv(self.innovation_root)

    @property
    def gain(self) -> np.ndarray:
        return self.scaled_gain @ self.whitening


def measurement_update(root: np.ndarray, rows: np.ndarray) -> Update:
    """Condition on the rows H. `root` may have more columns than rows.

    [ I  H S ]  made triangular is  [ C     0  ]
    [ 0  S   ]                      [ K C   S+ ]
    """
    count = len(rows)
    joint = np.eye(count + len(root), count + root.shape[1])
    joint[:count, count:] = rows @ root
    joint[count:, count:] = root
    joint = triangular(joint)
    return Update(root=joint[count:, count:], innovation_root=joint[:count, :count], scaled_gain=joint[count:, :count])


def triangular(columns: np.ndarray) -> np.ndarray:
    """The lower triangular L with L L' = columns columns'."""
    return np.asarray(np.linalg.qr(columns.T, "r")).T


def upper_triangular(columns: np.ndarray) -> np.ndarray:
    """U D^1/2 as the C engine has it, with a zero column for each variable that the later ones determine."""
    rest = columns.copy()
    result = np.zeros((len(columns), len(columns)))
    for index in reversed(range(len(columns))):
        variance = rest[index] @ rest[index]
        if variance > _SMALLEST_VARIANCE:
            direction = rest[index] / variance**0.5
            result[: index + 1, index] = rest[: index + 1] @ direction
            rest[:index] -= result[:index, index, None] * direction
    return result


def widened(root: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """A root of P + columns columns'."""
    return triangular(np.hstack([root, columns]))


def forgetting(root: np.ndarray, std: np.ndarray) -> np.ndarray:
    """The first variables become independent, with these stds, and the others keep their own covariance."""
    kept = root.copy()
    kept[: len(std)] = 0
    return widened(kept, np.eye(len(root), len(std)) * std)


def exceeds(error: np.ndarray, share: float, root: np.ndarray) -> bool:
    """Whether an entry of the error is more than `share` of its std, or is NaN."""
    if not error.any():
        return False
    variance = (root * root).sum(axis=1)
    return not (error * error <= share * share * variance).all()


# ---- On CasADi's symbols, SX or MX ----


class SymbolicUpdate(NamedTuple):
    root: Any
    means: Any
    innovations: Any  # independent, with unit variance


def symbolic_measurement_update(root: Any, means: Any, rows: Any, targets: Any) -> SymbolicUpdate:
    """Condition on rows @ mean = targets. Each column of `means` goes with a column of `targets`.

    For each row h:  f = h S,  s = 1 + f f',  K = S f' / s,  S+ = S - K f / (1 + s^-1/2).
    """
    innovations = []
    for index in range(rows.size1()):
        row = rows[index, :]
        projected = ca.mtimes(row, root)
        variance = 1 + ca.sumsqr(projected)
        gain = ca.mtimes(root, projected.T) / variance
        innovation = targets[index, :] - ca.mtimes(row, means)
        means = means + ca.mtimes(gain, innovation)
        root = root - ca.mtimes(gain / (1 + 1 / ca.sqrt(variance)), projected)
        innovations.append(innovation / ca.sqrt(variance))
    return SymbolicUpdate(root, means, ca.vertcat(*innovations))


def symbolic_time_update(root: Any, transition: Any, noise_root: Any) -> Any:
    """A root of A P A' + Q."""
    return symbolic_triangular(ca.horzcat(ca.mtimes(transition, root), noise_root))


def symbolic_triangular(columns: Any) -> Any:
    """As `triangular`, by modified Gram-Schmidt on the rows."""
    triangle, _ = symbolic_elimination(columns, columns.size1())
    return triangle


def symbolic_elimination(columns: Any, count: int) -> tuple[Any, Any]:
    """The first `count` columns of the triangular root, and a root of what they leave of the later rows."""
    result = []
    for index in range(count):
        variance = ca.sumsqr(columns[0, :])
        direction = columns[0, :] * ca.if_else(variance < _SMALLEST_VARIANCE, 0, 1 / ca.sqrt(variance))
        shares = ca.mtimes(columns, direction.T)
        result.append(ca.vertcat(type(columns)(index, 1), shares))
        columns = columns[1:, :] - ca.mtimes(shares[1:, 0], direction) if columns.size1() > 1 else None
    return ca.horzcat(*result), columns


def matrix_function(name: str, inputs: list[ca.MX], outputs: list[ca.MX], size: int) -> ca.Function:
    """A function with dense outputs, on matrices of about `size` rows."""
    function = ca.Function(name, inputs, [ca.densify(output) for output in outputs])
    return function.expand() if size <= LARGEST_SCALAR_GRAPH else function

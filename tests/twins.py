"""Compares the results of the two engines, field by field."""

import numpy as np

from casadi_mhe import Estimate, GaussNewton, History, Ipopt

# Each runs to convergence. Reweighting for Huber's loss converges linearly, so it may take many iterations.
PAIR = Ipopt(tolerance=1e-11), GaussNewton(max_iterations=2000)

EXACT = ("status", "doubt", "restarted", "solved", "covariance_kind")
# Relative and absolute tolerances. The times and the iterations belong to each solver.
CLOSE = {
    "t": (1e-14, 0),
    "x": (0, 1e-5),
    "std": (1e-4, 1e-8),
    **dict.fromkeys(("cost", "richness", "residual", "misfit", "predicted", "predicted_std"), (1e-4, 1e-5)),
}


def differences(first, second):
    """The fields in which the outcomes of one call differ, each with both values."""
    if not isinstance(first, (Estimate, History)) or type(first) is not type(second):
        return {} if first == second else {"outcome": (first, second)}
    found = {}
    for field in EXACT:
        pair = getattr(first, field), getattr(second, field)
        if not np.array_equal(*pair):
            found[field] = pair
    for field, tolerances in CLOSE.items():
        pair = getattr(first, field), getattr(second, field)
        if not are_close(*pair, *tolerances):
            found[field] = pair
    for name in set(first.keys()) - set(first.names):
        pair = (first[name], first.std_of(name)), (second[name], second.std_of(name))
        if not are_close(*pair, 1e-4, 1e-5):
            found[name] = pair
    return found


def are_close(first, second, relative, absolute):
    return np.shape(first) == np.shape(second) and np.allclose(first, second, relative, absolute, equal_nan=True)


def assert_agree(first, second):
    found = differences(first, second)
    assert not found, found

"""Error bars that the model bends are in doubt."""

import numpy as np
import pytest
from helpers import estimate, rms, simulated

from casadi_mhe import Doubt, Estimator, Model, Settings

# Linearised at b = 0, a does not depend on b. In truth it gains the variance of b at each sample.
SQUARE = Model(
    states=["a", "b"],
    dynamics=lambda x, u, p: {"a": x.a + x.b**2, "b": x.b},
    outputs=lambda x, u, p: {"a": x.a, "b": x.b},
    discrete=True,
)


def bent(solver, b_std, **changes):
    settings = Settings(dt=1, horizon=2, measurement_std={"a": 0.01, "b": b_std}, solver=solver(), **changes)
    return Estimator(SQUARE, settings).run(np.zeros((30, 2))).doubt & Doubt.NONLINEAR > 0


@pytest.mark.parametrize("b_std", [0.06, 0.035])
def test_with_no_prior_the_doubt_comes_when_the_bias_passes_one_std(solver, b_std):
    first = int(np.ceil(0.01 / b_std**2))
    assert bent(solver, b_std, stride=10).tolist() == [k >= first for k in range(30)]


def test_with_no_prior_each_solve_starts_the_sum_again(solver):
    assert not bent(solver, 0.03, stride=10).any()


def test_with_a_prior_only_wide_error_bars_are_in_doubt(solver):
    assert bent(solver, 1.0, stride=10, prior_std=1.0)[1:].all()
    assert not bent(solver, 0.001, stride=10, prior_std=1.0).any()


@pytest.mark.long
def test_a_stride_at_the_signals_period_is_in_doubt_and_a_good_one_is_not(solver):
    log = simulated("runaway", 1)
    sparse, standard = (estimate("runaway", solver(), log, variant) for variant in ("sparse", "standard"))
    error = sparse["xi1"] - log.truth["xi1"]
    assert rms(error[400:]) > 0.5
    assert sparse.consistent[160:].mean() < 0.1
    assert (sparse.consistent & (np.abs(error) > 5 * sparse.std_of("xi1"))).mean() < 0.005
    assert standard.consistent[160:].mean() > 0.98

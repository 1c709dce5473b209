"""On a linear Gaussian model, the estimator is a Kalman filter."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from linear import LinearPlant, assert_is_kalman

from casadi_mhe import CovarianceKind, Estimator, Fatrop, GaussNewton, Ipopt, Sqp


@pytest.mark.parametrize("horizon", [1, 3, 10])
@pytest.mark.parametrize("quiet", [[], [0, 2]], ids=["noisy", "some-variances-zero"])
@pytest.mark.parametrize("rates", [(1, 1), (2, 5)], ids=["every-sample", "two-rates"])
def test_equals_the_kalman_filter_from_the_first_sample(solver, horizon, quiet, rates):
    plant = LinearPlant.random(1)
    plant.process_std[quiet] = 0
    _, y, u = plant.simulate(40)
    y[np.arange(40)[:, None] % rates != 0] = np.nan
    history = assert_is_kalman(plant, y, u, horizon=horizon, solver=solver())
    assert set(history.covariance_kind) == {CovarianceKind.LINEARISED}


@pytest.mark.parametrize(
    "choice",
    [
        Fatrop(),
        Sqp(),
        Sqp(hessian="exact"),
        Ipopt(hessian="gauss-newton"),
        Ipopt(warm_start=False),
        Ipopt(hessian="limited-memory", max_iterations=1000),
    ],
    ids=repr,
)
def test_every_nlp_solver_and_option_gives_the_same(choice):
    plant = LinearPlant.random(1)
    assert_is_kalman(plant, *plant.simulate(12)[1:], solver=choice)


def test_no_process_noise_at_all(solver):
    plant = LinearPlant.random(2)
    plant.process_std[:] = 0
    assert_is_kalman(plant, *plant.simulate(30)[1:], process_std=None, solver=solver())


def test_a_full_weight_matrix_with_missing_channels(solver):
    plant, noise = LinearPlant.random(3), np.array([[0.04, 0.03], [0.03, 0.09]])
    _, y, u = plant.simulate(30)
    y[::3, 0] = y[::4, 1] = np.nan
    assert_is_kalman(
        plant, y, u, noise, measurement_std=None, measurement_weights=np.linalg.inv(noise), solver=solver()
    )


@pytest.mark.long
def test_variances_from_1e_minus_10_to_1e4_keep_the_covariance_sound(solver):
    plant = LinearPlant.random(4)
    plant.prior_std[:], plant.process_std[:], plant.measurement_std[:] = (100, 1e-5, 1), (1e-5, 100, 0), (1e-5, 100)
    x, y, u = plant.simulate(10_000)
    history = Estimator(plant.model(), plant.settings(horizon=2, solver=solver())).run(y, u)
    covariance = history.covariance
    assert history.usable.all()
    np.testing.assert_array_equal(covariance, covariance.transpose(0, 2, 1))
    eigenvalues = np.linalg.eigvalsh(covariance)
    assert (eigenvalues[:, 0] >= -1e-14 * eigenvalues[:, -1]).all()  # the rounding of eigvalsh itself
    assert 0.93 < np.mean(np.abs(history.x - x) <= 1.96 * history.std) < 0.97


@st.composite
def linear_cases(draw):
    plant = LinearPlant.random(*(draw(st.integers(*span)) for span in ((0, 10_000), (1, 4), (0, 2), (1, 3))))
    plant.process_std *= draw(st.lists(st.booleans(), min_size=len(plant.a), max_size=len(plant.a)))
    _, y, u = plant.simulate(30)
    y[np.random.default_rng(draw(st.integers(0, 99))).random(y.shape) < draw(st.sampled_from([0, 0.3, 0.8]))] = np.nan
    return plant, y, u, {"horizon": draw(st.integers(1, 7)), "stride": draw(st.integers(1, 3))}


def assert_is_kalman_on_its_nodes(case, solver):
    plant, y, u, changes = case
    y[np.arange(len(y)) % changes["stride"] != 0] = np.nan
    assert_is_kalman(plant, y, u, solver=solver, **changes)


@settings(max_examples=25)
@given(linear_cases())
def test_random_systems_on_ipopt(case):
    assert_is_kalman_on_its_nodes(case, Ipopt())


@settings(max_examples=6)
@given(linear_cases())
def test_random_systems_natively(compiler, case):
    assert_is_kalman_on_its_nodes(case, GaussNewton())


@pytest.mark.parametrize("noise", [1, 0], ids=["disturbed", "exact"])
def test_a_large_model_with_gaps(solver, noise):
    plant = LinearPlant.random(5, states=13)
    plant.process_std *= noise
    _, y, u = plant.simulate(12)
    y[::4, 0] = y[5] = np.nan
    assert_is_kalman(plant, y, u, horizon=4, solver=solver())

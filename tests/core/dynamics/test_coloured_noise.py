"""Biases, disturbances, densities and full covariances, against a Kalman filter with Van Loan's Q."""

import pickle
from dataclasses import replace

import continuous
import numpy as np
import pytest
from continuous import MODEL, B, D, Errors
from twins import PAIR, assert_agree

from casadi_mhe import (
    Covariance,
    DirtyDerivative,
    Estimator,
    GaussMarkov,
    InputError,
    Log,
    Model,
    Problem,
    Radau,
    Scenario,
    Sensor,
    Settings,
    Vector,
    check,
    simulate,
    smooth,
)
from casadi_mhe.comparison.ekf import ExtendedKalmanFilter
from casadi_mhe.core.plan import Plan
from casadi_mhe.native.kernels import is_rk4_in_loops

PRIOR = np.array([[0.5, -0.3], [-0.3, 0.4]])
PER_DT = np.outer([0.01, 0.03], [0.01, 0.03])  # of rank one
NOISE = np.array([[0.0025, 0.002], [0.002, 0.0064]])
# The settings, the same as `Errors`, and the names of the hidden states.
KINDS = {
    "output's bias": (
        {"sensors": {"far": Sensor(bias=GaussMarkov(0.1, tau=0.02)), "near": Sensor(bias=GaussMarkov(0.2))}},
        {"hidden": [(0.2, None, [0, 0], [1, 0]), (0.1, 0.02, [0, 0], [0, 1])]},
        ["near_bias", "far_bias"],
    ),
    "input's bias": (
        {"sensors": {"force": Sensor(bias=GaussMarkov(0.3, tau=2.0))}},
        {"hidden": [(0.3, 2.0, -B, -D)]},
        ["force_bias"],
    ),
    "fast disturbance": (
        {"disturbances": {"speed": GaussMarkov(0.5, tau=0.15)}},
        {"hidden": [(0.5, 0.15, [0, 1], [0, 0])]},
        ["speed_disturbance"],
    ),
    "density": ({"process_density": {"speed": 0.4}}, {"density": (0, 0.4)}, []),
    "covariances": (
        {"prior_std": Covariance(PRIOR), "process_std": Covariance(PER_DT), "measurement_std": Covariance(NOISE)},
        {"prior": PRIOR, "per_dt": PER_DT, "noise": NOISE},
        [],
    ),
    "all": (
        {
            "sensors": {"near": Sensor(bias=GaussMarkov(0.2, tau=3.0)), "force": Sensor(bias=GaussMarkov(0.3))},
            "disturbances": {"speed": GaussMarkov(0.5, tau=1.0)},
            "process_density": 0.1,
            "prior_std": Covariance(PRIOR[::-1, ::-1], names=["speed", "position"]),
            "process_std": Covariance(PER_DT),
        },
        {
            "hidden": [(0.2, 3.0, [0, 0], [1, 0]), (0.3, None, -B, -D), (0.5, 1.0, [0, 1], [0, 0])],
            "density": (0.1, 0.1),
            "prior": PRIOR,
            "per_dt": PER_DT,
        },
        ["near_bias", "force_bias", "speed_disturbance"],
    ),
}
ALL, _, HIDDEN = KINDS["all"]


def assert_equal(history, expected, hidden, tolerance=2e-5):
    means, covariances = expected
    assert history.names == ("position", "speed")
    assert history.keys() == (*history.names, *hidden)
    np.testing.assert_allclose(history.covariance, covariances[:, :2, :2], rtol=0, atol=tolerance)
    for index, name in enumerate(history.keys()):
        np.testing.assert_allclose(history[name], means[:, index], rtol=0, atol=tolerance)
        np.testing.assert_allclose(history.std_of(name), covariances[:, index, index] ** 0.5, rtol=10 * tolerance)


@pytest.mark.parametrize(
    "kind", [name if name == "all" else pytest.param(name, marks=pytest.mark.long) for name in KINDS]
)
def test_the_estimator_is_the_kalman_filter(solver, kind):
    changes, errors, hidden = KINDS[kind]
    y, u, t = continuous.samples()
    substeps = 2 if "fast" in kind else 1
    history = Estimator(MODEL, continuous.settings(solver=solver(), substeps=substeps, **changes)).run(y, u, t)
    assert_equal(history, Errors(**errors).kalman(y, u, t), hidden)


@pytest.mark.long
@pytest.mark.parametrize("option", [{"integrator": Radau(tolerance=1e-8)}, {"substeps": 3}, {"horizon": 1}], ids=str)
def test_so_it_is_with_other_steps(solver, option):
    y, u, t = continuous.samples()
    history = Estimator(MODEL, continuous.settings(solver=solver(), **ALL, **option)).run(y, u, t)
    assert_equal(history, Errors(**KINDS["all"][1]).kalman(y, u, t), HIDDEN)


def test_so_are_the_smoother_and_the_baseline_filter():
    y, u, t = continuous.samples()
    problem = Problem(MODEL, continuous.settings(**ALL))
    errors = Errors(**KINDS["all"][1])
    assert_equal(smooth(problem, Log(t=t, y=y, u=u)), errors.smoother(y, u, t), HIDDEN)
    assert_equal(ExtendedKalmanFilter(MODEL, problem.settings).run(y, u, t), errors.kalman(y, u, t), HIDDEN)


@pytest.mark.long
def test_a_stiff_state_has_its_stationary_variance(solver):
    model = Model(
        states=["fast", "slow"], dynamics=lambda x, u, p: [-1e6 * x.fast, 0.0], outputs=lambda x, u, p: {"y": x.slow}
    )
    settings = Settings(
        dt=1.0, horizon=2, prior_std=1.0, measurement_std=1.0, process_density=3.0, integrator=Radau(), solver=solver()
    )
    history = Estimator(model, settings).run([0.0, np.nan, np.nan])
    assert history.std[-1] == pytest.approx([3 / np.sqrt(2e6), np.sqrt(0.5 + 2 * 9)], rel=1e-5)


@pytest.mark.long
def test_a_large_model_whose_rk4_runs_in_loops_has_them_too(compiler):
    def dynamics(x, u, p):
        padded = np.hstack([0, x.T, 0])
        return {"T": padded[2:] - 2 * x.T + padded[:-2] - 0.1 * x.T**3 + 0.1 * np.sin(x.T)}

    model = Model(states=[Vector("T", 30)], dynamics=dynamics, outputs=lambda x, u, p: {"y": x.T[::6]})
    errors = {"sensors": {"y[1]": Sensor(bias=GaussMarkov(0.1, 0.02))}, "disturbances": {"T[4]": GaussMarkov(0.5, 1.0)}}
    settings = Settings(dt=0.1, horizon=3, prior_std=0.1, process_density=0.05, measurement_std=0.05, **errors)
    assert is_rk4_in_loops(Plan(model, settings).functions)
    y = np.random.default_rng(0).normal(0, 0.05, (8, 5))
    assert_agree(*(Estimator(model, replace(settings, solver=solver)).run(y) for solver in PAIR))


def test_a_discrete_model_has_them_too():
    model = Model(states=["x"], dynamics=lambda x, u, p: [0.5 * x.x], outputs=lambda x, u, p: {"y": x.x}, discrete=True)
    errors = {
        "sensors": {"y": Sensor(bias=GaussMarkov(0.3, tau=4.0))},
        "disturbances": {"x": GaussMarkov(0.2, tau=8.0)},
    }
    estimator = Estimator(model, Settings(dt=2.0, horizon=2, prior_std=1.0, measurement_std=0.1, **errors))
    now = estimator.step(1.0)
    (later,) = estimator.forecast(1)
    assert later["x"] == pytest.approx(0.5 * now["x"])
    assert later["y_bias"] == pytest.approx(np.exp(-0.5) * now["y_bias"])
    assert later.std_of("x") == pytest.approx(np.hypot(0.5 * now.std_of("x"), 0.2))
    assert later.std_of("x_disturbance") == pytest.approx(0.2)


def test_simulated_errors_have_their_size_and_their_memory():
    errors = {
        "sensors": {"near": Sensor(bias=GaussMarkov(0.2, tau=0.5)), "force": Sensor(bias=GaussMarkov(0.3, tau=1))}
    }
    scenario = Scenario(duration=3000.0, initial={"position": 0, "speed": 0}, inputs={"force": 0.0})
    problem = Problem(MODEL, continuous.settings(process_density={"speed": 0.4}, **errors), scenario=scenario)
    log = simulate(problem)
    bias = log.truth["near_bias"]
    assert set(log.truth) == {"position", "speed", "near_bias", "force_bias"}
    assert (bias.std(), np.corrcoef(bias[5:], bias[:-5])[0, 1]) == pytest.approx((0.2, np.exp(-1)), rel=0.08)
    assert (log.y[:, 0] - log.truth["position"] - bias).std() == pytest.approx(0.05, rel=0.02)
    np.testing.assert_array_equal(log.u[:, 0], log.truth["force_bias"])
    assert log.truth["speed"].var() == pytest.approx(0.4**2 / (2 * 0.4), rel=0.1)  # which the input's bias leaves alone
    exact = simulate(replace(problem, scenario=replace(scenario, duration=1.0, measurement_std=0)))
    assert not exact.y.any()
    assert check(replace(problem, scenario=replace(scenario, duration=10.0))) == []


@pytest.mark.long_natively
def test_a_saved_estimator_goes_on_and_knows_its_settings(solver, tmp_path):
    y, u, t = continuous.samples()
    settings = continuous.settings(solver=solver(), **ALL)
    first, second = Estimator(MODEL, settings), Estimator(MODEL, settings)
    first.run(y[:25], u[:25], t[:25])
    first.save(tmp_path / "saved.json")
    second.restore(tmp_path / "saved.json")
    copy = pickle.loads(pickle.dumps(first))
    expected = first.run(y[25:], u[25:], t[25:])
    for other in (second, copy):
        np.testing.assert_allclose(other.run(y[25:], u[25:], t[25:])["near_bias"], expected["near_bias"], atol=1e-9)
    for change in (
        {"disturbances": {"speed": GaussMarkov(0.5, tau=2.0)}},
        {"process_std": Covariance(PER_DT * np.eye(2))},
    ):
        with pytest.raises(InputError, match=f"other settings: {next(iter(change))}"):
            Estimator(MODEL, replace(settings, **change)).restore(tmp_path / "saved.json")


def test_a_parameter_keeps_its_place_and_a_vector_has_a_vector_of_biases():
    model = Model(
        states=[Vector("r", 2)],
        parameters={"k": 1.0},
        dynamics=lambda x, u, p: {"r": -p.k * x.r},
        outputs=lambda x, u, p: {"r": x.r},
    )
    prior = Covariance(np.diag([1.0, 1.0, 0.04]), names=["r", "k"])
    fields = {
        "estimate": ["k"],
        "prior_std": prior,
        "process_std": 0.0,
        "sensors": {"r": Sensor(bias=GaussMarkov(0.1))},
    }
    estimator = Estimator(model, Settings(dt=0.1, horizon=2, measurement_std=0.1, **fields))
    now = estimator.step([1.0, 2.0])
    assert (now.names, now["r_bias"].shape, now.std_of("k")) == (("r[0]", "r[1]", "k"), (2,), pytest.approx(0.2))
    estimator.update(process_std={"k": 0.15})
    assert estimator.forecast(1).std_of("k") == pytest.approx(0.25)
    with pytest.raises(InputError, match="process_std names 'r_bias'"):
        estimator.update(process_std={"r_bias": 1.0})


def test_with_no_prior_a_bias_is_white_noise_and_that_is_said():
    y, u, t = continuous.samples(12)
    sensors = {"near": Sensor(bias=GaussMarkov(0.12, tau=3.0)), "force": Sensor(bias=GaussMarkov(0.3))}
    with pytest.warns(UserWarning, match="each bias counts as white noise"):
        estimator = Estimator(MODEL, continuous.settings(prior_std=None, sensors=sensors))
    white = continuous.settings(prior_std=None, measurement_std={"near": 0.13, "far": 0.08}, input_std=0.3)
    np.testing.assert_allclose(estimator.run(y, u, t).std, Estimator(MODEL, white).run(y, u, t).std)
    biased = continuous.settings(prior_std=None, sensors=sensors)
    baselines = ExtendedKalmanFilter(MODEL, biased), ExtendedKalmanFilter(MODEL, white)
    np.testing.assert_allclose(*(baseline.run(y, u, t).std for baseline in baselines))


def test_a_covariance_acts_as_the_dict_of_its_stds():
    covariance = Covariance([[4.0, 1.0], [1.0, 9.0]], names=["a", "b"])
    assert covariance == dict(covariance) == {"a": 2.0, "b": 3.0}
    assert eval(repr(covariance)) == covariance != Covariance([[4.0, 0], [0, 9.0]], names=["a", "b"])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (lambda: {"sensors": {"naer": Sensor()}}, "Did you mean 'near'"),
        (lambda: {"sensors": {"force": Sensor(gate=4)}}, "input takes only a bias"),
        (lambda: {"sensors": {"near": GaussMarkov(1)}}, "must be a Sensor"),
        (lambda: {"sensors": {"near": Sensor(bias=0.1)}}, "must be GaussMarkov"),
        (lambda: {"sensors": {"near": Sensor(range=(2, 1))}}, "lower end must be below"),
        (lambda: {"disturbances": {"speed": GaussMarkov(1)}, "prior_std": None}, "give prior_std"),
        (lambda: {"sensors": {"far": Sensor(resolution=1)}, "filters": [DirtyDerivative()]}, "cannot be filtered"),
        (lambda: {"disturbances": {"near": GaussMarkov(1)}}, "not a state"),
        (lambda: {"disturbances": {"speed": GaussMarkov(1, tau=0)}}, "tau is 0"),
        (lambda: {"process_density": {"sped": 1}}, "Did you mean 'speed'"),
        (lambda: {"process_std": Covariance(np.eye(3))}, "3 rows"),
        (lambda: {"process_std": Covariance([[1, 2], [2, 1]])}, "positive semi-definite"),
        (lambda: {"process_std": Covariance([[1, 0], [0.5, 1]])}, "symmetric"),
        (lambda: {"prior_std": Covariance([[1]], names=["speed"])}, "omits 'position'"),
        (lambda: {"measurement_std": Covariance(np.ones((2, 2)))}, "determines another's"),
        (lambda: {"input_std": Covariance([[1]])}, "cannot take a Covariance"),
    ],
)
def test_mistakes_are_named(changes, words):
    with pytest.raises(InputError, match=words):
        Problem(MODEL, continuous.settings(**changes()))

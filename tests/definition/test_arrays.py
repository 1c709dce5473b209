"""Code that works on NumPy arrays works on symbols, and a vector's name stands for its entries."""

import math
import operator
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest
import scipy.linalg
from linear import LinearPlant

from casadi_mhe import (
    DirtyDerivative,
    Estimator,
    GaussNewton,
    InputError,
    Model,
    Problem,
    Scenario,
    Settings,
    Vector,
    read_log,
    simulate,
)

W = np.array([[1.0, 2.0, 0.5], [3.0, -1.0, 0.0], [0.2, 0.1, 2.0]])
TABLE = np.linspace(-2, 2, 40)


def filled(x):
    result = np.zeros(3)
    result[0], result[1:] = x[1] * x[2], np.array(x)[:2] ** 2
    result += 1
    return result


def filled_by_a_helper(x):
    def add_to(total):
        total += x

    result = np.ones(3)
    add_to(result)
    np.multiply(result, x, out=result)
    return result


def written_into(x):
    product, matrix, sine = np.zeros(3), np.zeros((3, 3)), np.zeros(1)
    np.sin(x[0], out=sine)
    np.dot(W, x, out=product)
    np.fill_diagonal(matrix, product)
    return matrix.sum(axis=0) + sine


def one_written_into(x):
    sine = np.zeros(1)
    np.sin(x[0], out=sine)
    return sine


def added_to_floats(x):
    result = np.linspace(0, 1, 3)
    result += x
    return result


def mass_matrix(x):
    mass = np.diag([2.0, 3.0, 4.0]) + 0.3 * np.cos(x[0]) * np.eye(3)[::-1]
    return np.linalg.solve(mass, -W @ x)


CODE = {
    "matmul": lambda x: W @ x + x @ W + (x @ x),
    "relu": lambda x: np.maximum(W @ x, 0) + np.minimum(0.1, x),
    "sum": lambda x: np.sum(x) + np.sum(np.outer(x, x), axis=0) + np.mean(x) + np.prod(x),
    "minus": lambda x: -x + abs(x) - 2 * x / 3 + x**2,
    "cross": lambda x: np.cross(x, [1, 2, 3]) + np.cross([x[0], 1, 0], W @ x),
    "solve": lambda x: np.linalg.solve(np.array([[2, x[0]], [x[0], 30]]), np.array([1, x[1]])),
    "solve on lists": lambda x: np.linalg.solve([[2, x[0]], [x[0], 30]], [1, x[1]]) * np.linalg.solve(W, x)[1:],
    "inverse": lambda x: np.linalg.inv(W + np.outer(x, x)) @ x * np.linalg.det(W + np.diag(x)),
    "mass matrix": mass_matrix,
    "norm": lambda x: [np.linalg.norm(x, order) for order in (None, 1, 3, np.inf)] + [np.linalg.norm([x[0], 2])],
    "rows' norms": lambda x: np.linalg.norm(W - x, axis=1),
    "polyval": lambda x: np.polyval([1, 2, 3], x[0]) + np.polyval([x[1], 2], x),
    "unpack": lambda x: [*(x[0] * np.array(x)), *(np.array([1.0, 2.0]) * x[1])],
    "where": lambda x: np.where(x > 0, np.sin(x), np.tanh(x)) + np.clip(x, -0.5, 0.5) + np.max(x) - x.min(),
    "joined": lambda x: np.concatenate([W @ x, [x[0]]]) + np.hstack([x[0], np.exp(x)]) + np.r_[x, 1],
    "stacked": lambda x: (np.vstack([x, W]).T @ np.ones(4)).reshape(3, 1).ravel() + np.trace(np.stack([x, x, x])),
    "table": lambda x: np.interp(x, [-1, 0, 0.5], [3, 1, 2]) + np.interp(x[0], TABLE, np.sin(TABLE)),
    "filled": filled,
    "filled by a helper": filled_by_a_helper,
    "written into": written_into,
    "one written into": one_written_into,
    "added to floats": added_to_floats,
    "norms": lambda x: [np.linalg.norm(x, order) for order in (-np.inf, -1, 1, 3, np.inf)],
    "as floats": lambda x: np.roll(np.asarray(x, dtype=float), 1) + np.cumsum(x) + np.diff(x).sum(),
    "angles": lambda x: np.degrees(np.arctan2(x, 0.3)) % 360 + np.hypot(x, 2) + np.sign(x),
    "constants from SciPy": lambda x: scipy.linalg.expm(0.1 * W) @ -x,
}


def traced(function, states):
    def outputs(x, u, p):
        return {"y": function(x.v if isinstance(states[0], Vector) else x)}

    return Model(states=states, dynamics=lambda x, u, p: [0, 0, 0], outputs=outputs)


@pytest.mark.parametrize("states", [["a", "b", "c"], [Vector("v", 3)]], ids=["names", "vector"])
@pytest.mark.parametrize("name", CODE)
def test_symbols_give_what_numbers_give(name, states):
    originals = np.array, np.linalg.solve, ca.SX.__array_ufunc__
    model = traced(CODE[name], states)
    for x in np.random.default_rng(0).normal(size=(6, 3)):
        np.testing.assert_allclose(model._outputs(x, [], [], 0).full().ravel(), CODE[name](x), rtol=1e-12, atol=1e-13)
    assert originals == (np.array, np.linalg.solve, ca.SX.__array_ufunc__)


def test_casadi_takes_vectors_too():
    def code(v):
        return ca.mtimes(W, ca.sin(v)) + ca.vertcat(v[1:], v[0]) + ca.norm_2(v) * v + ca.if_else(v[0] > 0, v, -v)

    x = np.array([0.3, -0.4, 1.2])
    expected = W @ np.sin(x) + np.roll(x, -1) + 1.3 * x + x
    np.testing.assert_allclose(traced(code, [Vector("v", 3)])._outputs(x, [], [], 0).full().ravel(), expected)


@pytest.mark.parametrize(
    ("code", "advice"),
    [
        (lambda x: np.linalg.eigvals(np.outer(x, x)), "np.linalg.eigvals does not work .* algebraic state"),
        (lambda x: np.sort(x), "np.sort does not work .*np.where"),
        (lambda x: np.isnan(x), "np.isnan does not work"),
        (lambda x: scipy.linalg.expm(W * x[0]), "SciPy's functions"),
        (lambda x: math.sin(x[0]), r"Write np.sin"),
        (lambda x: max(x[0], 0), "np.maximum"),
        (lambda x: np.add(1, x, out=np.array([1.0, 1, 1])), "np.add cannot put symbols .* Assign its result"),
        (lambda x: np.matmul(W, x, np.array([1.0, 1, 1])), "np.matmul cannot put symbols"),
        (lambda x: np.clip(x, 0, 1, out=np.zeros(3)), "np.clip cannot put symbols"),
        (lambda x: np.sin(x, out=np.zeros(3), where=[True, False, True]), "Use np.where"),
        (lambda x: np.linalg.norm(np.outer(x, x), 1, axis=(0, 1)), "a matrix's norm of order 1"),
    ],
)
def test_what_cannot_work_says_what_to_write(code, advice):
    with pytest.raises(InputError, match=advice):
        traced(code, [Vector("v", 3)])


def test_numpy_stays_itself_for_other_threads_and_afterwards():
    names = "zeros", "array", "where"
    own = [getattr(np, name) for name in names]
    kept = {}

    def code(x):
        with ThreadPoolExecutor(1) as pool:
            kept["seen"] = pool.submit(lambda: [getattr(np, name) for name in names]).result()
        kept["zeros"] = np.zeros
        return filled(x)

    traced(code, [Vector("v", 3)])
    assert all(map(operator.is_, kept["seen"], own))
    assert kept["zeros"](2).dtype == float
    assert type(np) is type(math)

    traced(lambda x: kept.setdefault("eye", np.eye(3)) @ x, [Vector("v", 3)])
    assert (type(kept["eye"]), kept["eye"].dtype) == (np.ndarray, float)


def test_slices_stay_lists_and_say_so():
    names, x = ["a", "b", "c"], [1.0, 2.0, 3.0]
    for code, expected, remark in (
        (lambda x: x[:1] + x[1:], x, "adds two slices, which joins them"),
        (lambda x: 2 * x[1:], [2, 3, 2, 3], "multiplies a slice by 2, which repeats it"),
    ):
        with pytest.warns(UserWarning, match=remark) as caught:
            model = traced(code, names)
        assert (model._outputs(x, [], [], 0).nonzeros(), len(caught)) == (expected, 1)
        assert caught[0].filename == __file__
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = traced(lambda x: [*(x[:2] + 0.5 * x[1:] - x[:2] / 2), *(x[:1] + [7])], names)  # noqa: RUF005
    assert model._outputs(x, [], [], 0).nonzeros() == [1.5, 2.5, 1, 7]


def test_a_dict_of_states_is_remarked_on():
    with pytest.warns(UserWarning, match="states is a dict, whose values are dropped.*guess"):
        Model(states={"a": 300.0}, dynamics=lambda x, u, p: [0], outputs=lambda x, u, p: {"a": x.a})


def in_vectors(plant):
    return Model(
        states=[Vector("x", 3)],
        inputs=[Vector("u", 2)],
        parameters={"A": plant.a, "gain": [1.0, 1.0]},
        dynamics=lambda x, u, p: {"x": p.A @ x.x + plant.b @ (p.gain * u.u)},
        outputs=lambda x, u, p: {"y": plant.c @ x.x + plant.d @ u.u},
        derived=lambda x, u, p: {"twice": 2 * x.x},
        discrete=True,
    )


def test_a_model_in_vectors_is_the_kalman_filter(solver):
    plant = LinearPlant.random(3, inputs=2)
    _, y, u = plant.simulate(12)
    noise = {"prior_std": {"x": plant.prior_std}, "process_std": {"x": plant.process_std}}
    settings = Settings(
        dt=1, horizon=3, measurement_std={"y": 9.0}, bounds={"x": (-99, None)}, solver=solver(), **noise
    )
    estimator = Estimator(pickle.loads(pickle.dumps(in_vectors(plant))), settings)
    estimator.update(measurement_std={"y": plant.measurement_std}, bounds={"x": ([-90, -91, -92], None)})
    estimator.update(parameters={"A": plant.a})
    history = estimator.run({"y": y[:-1]}, {"u": u[:-1]}, std={"y": plant.measurement_std})
    now = estimator.step({"y": y[-1]}, {"u": u[-1]})
    means, covariances = plant.kalman(y, u)
    np.testing.assert_allclose(history["x"], means[:-1], atol=1e-6)
    np.testing.assert_allclose(now["twice"], 2 * means[-1], atol=1e-6)
    np.testing.assert_allclose(now.std_of("twice"), 2 * np.sqrt(np.diag(covariances[-1])), atol=1e-6)
    np.testing.assert_array_equal(now.std_of("x"), now.std)
    assert now.names == ("x[0]", "x[1]", "x[2]")
    assert list(dict(now)) == [*now.names, "twice[0]", "twice[1]", "twice[2]"]
    assert ("x" in now, "twice[1]" in now, "y" in now, estimator.settings is settings) == (True, True, False, True)


def test_every_key_takes_a_vectors_name(tmp_path):
    model = in_vectors(LinearPlant.random(3, inputs=2))
    settings = Settings(
        dt=1,
        horizon=5,
        estimate=["gain"],
        guess={"x[1]": 0.5, "x": 0.1},
        prior_std={"x": 1.0, "gain": [0.5, 0.4]},
        measurement_std=0.001,
        filters=[DirtyDerivative(outputs=["y"])],
    )
    inputs = {"u": lambda t: [np.sin(t), np.cos(2 * t)]}
    scenario = Scenario(duration=30, initial={"x": [1, 0, -1]}, parameters={"gain": [1.2, 0.7]}, inputs=inputs)
    problem = Problem(replace(model), settings, scenario=scenario, columns={"y": ["left", "right"]})
    log, estimator = simulate(problem), Estimator(model, settings)
    np.testing.assert_array_equal(estimator.forecast(1, [[0, 0]]).x, [[0.1, 0.5, 0.1, 1, 1]])
    table = np.column_stack([log.t, log.y, log.u])
    np.savetxt(tmp_path / "log.csv", table, delimiter=",", header="t,left,right,a,b", comments="")
    read = read_log(tmp_path / "log.csv", problem, columns={"u": ["a", "b"]})
    np.testing.assert_allclose(estimator.run(read.y, read.u)[-1]["gain"], [1.2, 0.7], atol=0.005)

    for call, message in (
        (
            lambda: Estimator(model, replace(settings, guess={"x": [1, 2]})),
            "has 2 values, but must be one number, or 3",
        ),
        (lambda: Estimator(model, replace(settings, guess={"x[0]": [1, 2]})), "but must be one number$"),
        (lambda: estimator.step({"y": [1, 2, 3]}, [0, 0]), r"y\['y'\] has shape \(3,\), but must be 2"),
        (lambda: estimator.step([1, 2], {"u": 0.0}), r"u\['u'\] has shape \(\), but must be 2"),
        (lambda: replace(model, dynamics=lambda x, u, p: {"x": u.u}), "has 2 entries, but the state has 3"),
        (lambda: replace(problem, columns={"y": "left"}), "must list a column for each of its 2 entries"),
    ):
        with pytest.raises(InputError, match=message):
            call()


def test_a_rootfinder_points_to_algebraics(compiler):
    z, a = ca.SX.sym("z"), ca.SX.sym("a")

    def estimator(method):
        root = ca.rootfinder("root", method, {"x": z, "p": a, "g": z**3 + z - a})
        model = Model(states=["a"], dynamics=lambda x, u, p: [0], outputs=lambda x, u, p: {"z": root(1, x.a)})
        return Estimator(model, Settings(dt=0.1, horizon=2, solver=GaussNewton()))

    with pytest.raises(InputError, match=r"casadi.rootfinder 'root'.*algebraics"):
        estimator("newton")
    assert estimator("fast_newton").step(1.0)["a"] == pytest.approx(2, abs=1e-4)


def test_a_model_that_has_travelled_can_be_called_and_changed():
    model = pickle.loads(pickle.dumps(in_vectors(LinearPlant.random(3, inputs=2))))
    x = SimpleNamespace(**{f"x[{index}]": 1.0 + index for index in range(3)})
    changed = replace(model, parameters={**model.parameters, "gain": [2, 3]})
    assert changed.derived(x, dict.fromkeys(model.inputs, 0), changed.parameters)["twice[2]"] == 6
    assert (changed.parameters["gain[1]"], len(changed.parameters)) == (3, 11)

"""An output that wraps gives the estimates of the same readings unwrapped."""

from dataclasses import replace

import numpy as np
import pytest

from casadi_mhe import AdaptiveSampling, DirtyDerivative, Estimator, Huber, InputError, LossyIntegrator, Model, Settings

SMOOTH = Model(
    states=["heading", "rate"],
    dynamics=lambda x, u, p: {"heading": x.rate, "rate": 0},
    outputs=lambda x, u, p: {"heading": x.heading},
)
SETTINGS = Settings(dt=0.1, horizon=5, prior_std=100.0, process_std={"rate": 1.0}, measurement_std=2.0)
RANDOM = np.random.default_rng(0)
TURNING = 300 + np.cumsum(np.where(np.arange(100) < 60, 13.0, 10.0)) + 2 * RANDOM.normal(size=100)
TURNING[[30, 31]] = np.nan
CHANGES = {
    "plain": {},
    "cold, no prior": {"prior_std": None},
    "Huber": {"loss": Huber()},
    "filtered and adaptive": {
        "stride": 2,
        "filters": [DirtyDerivative(0.3), LossyIntegrator(1.0)],
        "sampling": AdaptiveSampling(),
    },
}


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.long] * (n != "plain")) for n in CHANGES])
def test_wrapped_readings_give_the_same_estimates(solver, name):
    settings = replace(SETTINGS, solver=solver(warm_start="cold" not in name), **CHANGES[name])
    y = TURNING + 60 * (np.arange(100) == 45) * (name == "Huber")
    expected = Estimator(SMOOTH, settings).run(y)
    history = Estimator(replace(SMOOTH, periods={"heading": 360}), settings).run(y % 360)
    np.testing.assert_allclose(history["rate"], expected["rate"], atol=1e-4)
    np.testing.assert_allclose((history["heading"] - expected["heading"] + 180) % 360, 180, atol=1e-4)
    np.testing.assert_allclose(history.std, expected.std, rtol=1e-5)
    np.testing.assert_allclose(history.richness[:12], expected.richness[:12], atol=1e-6)  # within half a turn
    np.testing.assert_allclose(history.predicted[:, 0] - y % 360, expected.predicted[:, 0] - y, atol=1e-4)
    np.testing.assert_array_equal(history.doubt, expected.doubt)


@pytest.mark.long_natively
def test_a_model_that_wraps_by_itself_and_a_late_reading(solver):
    def compass(x, u, p):
        return {"compass": np.degrees(np.arctan2(np.sin(np.radians(x.heading)), np.cos(np.radians(x.heading))))}

    settings = replace(SETTINGS, guess={"heading": 300}, solver=solver())
    estimator = Estimator(replace(SMOOTH, outputs=compass, periods={"compass": 360}), settings)
    late = TURNING[:22] % 360
    late[20] = np.nan
    estimator.run(late)
    estimator.amend(2.0, TURNING[20] + 720)
    history, expected = estimator.run(TURNING[22:50] % 360), Estimator(SMOOTH, settings).run(TURNING[:50])[22:]
    np.testing.assert_allclose(history.x, expected.x, atol=1e-4)
    assert history.consistent.all()


def test_bad_periods_are_named():
    for periods, message in (({"rate": 360}, "'rate', which is not an output"), ({"heading": 0}, "greater than zero")):
        with pytest.raises(InputError, match=message):
            replace(SMOOTH, periods=periods)

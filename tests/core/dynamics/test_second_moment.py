"""A derived std is the RMS error, also where there is no slope. The expected values are a Gaussian's moments."""

import numpy as np
import pytest

from casadi_mhe import Estimator, Log, Model, Problem, Settings, smooth

MODEL = Model(
    states=["a", "b"],
    dynamics=lambda x, u, p: [0, 0],
    outputs=lambda x, u, p: {"sum": x.a + x.b},
    derived=lambda x, u, p: {"square": x.a**2, "product": x.a * x.b, "size": np.abs(x.b), "twice": 2 * x.a},
)


def assert_has_the_moments(now):
    (aa, ab), (_, bb) = now.covariance
    assert now.x == pytest.approx([0, 0], abs=1e-9)
    assert now.std_of("square") == pytest.approx(np.sqrt(3) * aa)
    assert now.std_of("product") == pytest.approx(np.sqrt(aa * bb + 2 * ab**2))
    assert now.std_of("twice") == pytest.approx(2 * np.sqrt(aa))
    assert 0.4 < now.std_of("size") / np.sqrt(bb) < 1.2  # 1 is exact, and a corner is no parabola


def settings(**changes):
    return Settings(dt=1.0, horizon=2, prior_std={"a": 0.2, "b": 0.5}, measurement_std=0.3, **changes)


@pytest.mark.long_natively
def test_in_the_estimator(solver):
    assert_has_the_moments(Estimator(MODEL, settings(solver=solver())).step(0.0))


@pytest.mark.long
def test_in_smooth():
    log = Log(t=np.arange(3.0), y=np.zeros((3, 1)), u=np.zeros((3, 0)))
    assert_has_the_moments(smooth(Problem(MODEL, settings()), log)[1])

"""Algorithm 3, on cases small enough to work out here."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import rms
from trials.plants import PLANTS

from casadi_mhe import AdaptiveSampling, Estimator, Model, Settings, Status

# A window's optimum is then the mean of its readings, less what the input added.
COUNTER = Model(
    states=["x"],
    inputs=["u"],
    dynamics=lambda x, u, p: {"x": x.x + u.u},
    outputs=lambda x, u, p: {"y": x.x},
    discrete=True,
)


@pytest.fixture
def run(solver):
    def over(y, u=None):
        sampling = AdaptiveSampling(min_richness=1.0, min_residual=2.0, max_gap=6)
        estimator = Estimator(COUNTER, Settings(dt=1, horizon=3, stride=2, sampling=sampling, solver=solver()))
        return estimator.run(y, np.zeros(len(y)) if u is None else u)

    return over


def test_the_indices_and_the_decision(run):
    history = run([1, 9, 2, 9, 3, 9, 2.5, 5.0])  # the buffer fills with 1, 2, 3, whose mean is 2
    assert history.solved.tolist() == [1, 0, 1, 0, 1, 0, 0, 1]
    assert history.status[5:7].tolist() == [Status.PROPAGATED, Status.SKIPPED]
    # delta_k is |2 - 1| + |3 - 2| + |candidate - 1|, and d_V^2 is 1 + 0 + 1 + (candidate - 2)^2.
    np.testing.assert_allclose(history.richness[6:], [3.5, 6.0], atol=1e-7)
    np.testing.assert_allclose(history.residual[6:], np.sqrt([2.25, 11.0]), atol=1e-7)
    assert history["x"][6:] == pytest.approx([2, (2 + 3 + 5) / 3])
    assert history[7].cost == pytest.approx(3 * np.var([2, 3, 5]))


def test_a_poor_signal_is_skipped_however_wrong_the_estimate(run):
    history = run([1, 1, 1, 1, 1, 1, 1.5, 2.5], u=[0, 0, 0, 0, 0, 10, 0, 0])
    assert (history[6].richness, history[6].residual) == pytest.approx((0.5, 9.5))
    assert history.solved[6:].tolist() == [False, True]


def test_just_short_of_max_gap_the_nodes_stay_uneven(run):
    history = run([1, 9, 2, 9, 3, 9, 2.1, 2.2, 2.3, 8.0])
    assert history[-1]["x"] == pytest.approx((2 + 3 + 8) / 3)


@pytest.mark.parametrize("wait", [6, 7, 5000])
def test_from_max_gap_on_the_buffer_is_refilled_with_its_inputs(run, wait):
    rng = np.random.default_rng(0)
    u = rng.normal(size=5 + wait)
    added = np.cumsum(u) - u
    rest = np.array([1, 9, 2, 9, 3, *rng.uniform(1.5, 2.5, wait - 1), 8.0])
    history = run(rest + added, u)
    assert history.solved.sum() == 4
    assert history[-1]["x"] == pytest.approx(rest[[-5, -3, -1]].mean() + added[-1])


@pytest.mark.long
def test_the_defaults_follow_a_plant_that_only_noise_moves(solver):
    plant = PLANTS["free mass, adaptive"]()
    log, settings = plant.log(0), replace(plant.problem.settings, solver=solver())
    adaptive, regular = (
        Estimator(plant.problem.model, replace(settings, sampling=s)).run(log.y) for s in (settings.sampling, None)
    )
    assert adaptive.solved.mean() < 0.1
    assert rms(adaptive["q"] - log.truth["q"]) < 2 * rms(regular["q"] - log.truth["q"])

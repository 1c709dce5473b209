"""Outputs that level off. The expected values are those of Bayes' rule on a fine grid."""

from dataclasses import replace

import numpy as np
import pytest
from exported import build, replay
from helpers import long
from trials import awkward
from trials.plant import Plant
from twins import PAIR, assert_agree

from casadi_mhe import Estimator, GaussNewton, smooth

CLIPPED = awkward.saturating_gauge(is_sharp=True)


def exact_filter(readings, output):
    grid = np.linspace(-6, 6, 1201)
    move = np.exp(-0.5 * ((grid[:, None] - 0.99 * grid) / 0.15) ** 2)
    density = np.exp(-0.5 * (grid / 0.5) ** 2)
    for reading in readings:
        density = density * np.exp(-0.5 * ((reading - output(grid)) / 0.02) ** 2)
        density /= density.sum()
        mean = density @ grid
        yield mean, np.sqrt(density @ (grid - mean) ** 2)
        density = move @ density


def estimator(solver, **changes):
    return Estimator(CLIPPED.model, replace(CLIPPED.settings, solver=solver, **changes))


@pytest.mark.long_natively
def test_beyond_the_clip_the_estimate_is_near_the_exact_one(solver):
    readings = np.r_[np.linspace(0, 1, 8), np.ones(25), 0.8, 0.6] + np.random.default_rng(0).normal(0, 0.02, 35)
    history = estimator(solver()).run(readings)
    mean, std = np.transpose(list(exact_filter(readings, lambda level: np.clip(level, -1, 1))))
    assert mean[-3] > 1.5
    assert (np.abs(history["level"] - mean) < 0.3 * history.std_of("level")).all()
    ratio = history.std_of("level") / std
    np.testing.assert_allclose(ratio[:-2], 1, rtol=0.25)
    assert 1 < ratio[-2] < 3  # the first reading back in range is only as sharp as the grid
    assert history.consistent.all()


@pytest.mark.long_natively
def test_a_guess_on_the_flat_part_moves_at_the_first_reading(solver):
    now = estimator(solver(), guess={"level": 1.3}).step(0.5)
    assert now["level"] == pytest.approx(0.5, abs=0.05)
    assert now.std_of("level") < 0.1
    assert now.consistent


@pytest.mark.long_natively
def test_a_clipped_reading_that_is_corrected_leaves_no_trace(solver):
    corrected, right = (estimator(solver(), guess={"level": 0.8}, prior_std=0.1) for _ in range(2))
    corrected.step(1.0)
    corrected.amend(0.0, 0.7)
    assert corrected.window()["level"] == pytest.approx(right.step(0.7)["level"])


@pytest.mark.parametrize("name", [long("clips"), long("levels off")])
def test_the_engines_and_the_export_agree(needs, tmp_path, name):
    needs("make", "cc")
    problem = awkward.saturating_gauge(is_sharp=name == "clips")
    log = Plant(problem).log(1)[:200]
    assert np.abs(log.truth["level"]).max() > 1.5
    first, second = (Estimator(problem.model, replace(problem.settings, solver=s)).run(log.y) for s in PAIR)
    assert_agree(first, second)
    native = replace(problem, settings=replace(problem.settings, solver=GaussNewton()))
    estimates, _, _ = replay(build(native, tmp_path, precision="single"), log)
    assert (np.abs(estimates - second.x) < 0.02 * second.std).all()


@pytest.mark.long
def test_smooth_holds_the_truth_beyond_the_clip(compiler):
    logs = [Plant(CLIPPED).log(seed) for seed in range(8)]
    runs = [smooth(CLIPPED, log) for log in logs]
    errors = np.array(
        [abs(h["level"] - log.truth["level"]) / h.std_of("level") for h, log in zip(runs, logs, strict=True)]
    )
    assert (errors < 1.96).mean() > 0.88
    assert (errors > 5).mean() < 0.005

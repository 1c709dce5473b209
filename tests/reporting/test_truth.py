"""What is said of the error bars where a log has the truth."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter
from trials.plant import Plant
from trials.sensors import WANDERING, tank

from casadi_mhe import Estimator, Model, Settings, plot
from casadi_mhe.reporting import canvas, report, truth
from casadi_mhe.study.recording import Log


@pytest.mark.parametrize(
    ("memory", "ratio", "bars"),
    [(0, 1, "right"), (0.95, 1, "right"), (0, 1.5, "narrow"), (0.9, 2, "narrow"), (0.5, 0.3, "wide")],
)
def test_the_verdict_is_right_over_many_seeds(memory, ratio, bars):
    noise = np.random.default_rng(0).normal(size=(100, 1000))
    errors = ratio * lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise)
    scores = [truth._score(row, np.ones(1000)) for row in errors]
    assert np.mean([score.bars == bars for score in scores]) >= 0.98
    assert np.mean([score.ratio for score in scores]) == pytest.approx(ratio, rel=0.03)


def test_a_constant_is_one_draw():
    assert [truth._score(np.full(1000, z), np.ones(1000)).bars for z in (0.1, 1.7, 2.5, 4)] == [
        "right",
        "right",
        "unclear",
        "narrow",
    ]


@pytest.mark.long
def test_bars_that_are_too_narrow_are_not_called_too_wide():
    problem = tank(WANDERING)
    log = Plant(problem).log(0)
    white = replace(problem.settings, sensors={}, process_std={"level": 0.3}, measurement_std=0.02, horizon=1)
    estimator = Estimator(problem.model, white)
    history = estimator.run(log.y, log.u, log.t)
    summary = report.summarise(estimator, history, log)
    z = ((history["level"] - log.truth["level"]) / history.std_of("level"))[300:]
    score = summary["against_truth"]["level"]
    assert (score["ratio"], score["coverage"]) == pytest.approx((np.sqrt(np.mean(z**2)), np.mean(np.abs(z) < 1.96)))
    said = report.describe(summary)
    assert "Do not trust the error bars of level" in said
    assert "stated noise is far too large" in said
    assert "too wide" not in said


@pytest.mark.long
def test_the_plot_of_the_fit_names_the_outputs_that_it_has_no_room_for():
    names = [f"y{index}" for index in range(canvas.MOST_PAIRS + 2)]
    model = Model(states=["x"], dynamics=lambda x, u, p: [0.0], outputs=lambda x, u, p: dict.fromkeys(names, x.x))
    log = Log(t=np.arange(20.0), y=np.random.default_rng(0).normal(size=(20, len(names))), u=np.zeros((20, 0)))
    history = Estimator(model, Settings(dt=1.0, horizon=1, measurement_std=1.0)).run(log.y)
    assert plot(history, log)["fit"].get_supxlabel() == f"There is no room for {names[-2]}, {names[-1]}."

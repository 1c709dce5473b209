"""The log scales show what matters."""

import numpy as np
from helpers import built_in

from casadi_mhe import compare
from casadi_mhe.reporting import plots


def test_an_error_of_exactly_zero_does_not_stretch_the_scale(tmp_path):
    t = np.arange(3.0)
    figure = plots.error_figure({"x": (t, np.array([0, 1, 0.01])), "exact": (t, np.zeros(3))}, "error")
    assert 1e-3 < figure.axes[0].get_ylim()[0] < 0.01
    assert plots.save(plots.error_figure({"exact": (t, np.zeros(3))}, "error"), tmp_path / "exact.png").exists()


def test_errors_that_are_all_but_equal_are_drawn_so(tmp_path, monkeypatch):
    figures = {}
    monkeypatch.setattr(plots, "save", lambda figure, path: figures.update({path.name: figure}))
    compare(built_in("batch_reactor"), {"horizon": [10, 11]}, baseline=False, workers=1).save(tmp_path)
    low, high = figures["error_against_cost.png"].axes[0].get_ylim()
    assert 4 <= high / low < 10

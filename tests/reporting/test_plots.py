"""The figures show what matters."""

import numpy as np
from helpers import built_in, estimate, simulated

from casadi_mhe import Ipopt, compare, plot
from casadi_mhe.core.results import History
from casadi_mhe.reporting import canvas


def test_an_error_of_exactly_zero_does_not_stretch_the_scale(tmp_path):
    t = np.arange(3.0)
    figure = canvas.error_figure({"x": (t, np.array([0, 1, 0.01])), "exact": (t, np.zeros(3))}, "error")
    assert 1e-3 < figure.axes[0].get_ylim()[0] < 0.01
    assert canvas.save(canvas.error_figure({"exact": (t, np.zeros(3))}, "error"), tmp_path / "exact.png").exists()


def test_errors_that_are_all_but_equal_are_drawn_so(tmp_path, monkeypatch):
    figures = {}
    monkeypatch.setattr(canvas, "save", lambda figure, path: figures.update({path.name: figure}))
    compare(built_in("batch_reactor"), {"horizon": [10, 11]}, baseline=False, workers=1).save(tmp_path)
    low, high = figures["error_against_cost.png"].axes[0].get_ylim()
    assert 4 <= high / low < 10


def lines(axis):
    return {line.get_label(): line for line in axis.lines}


def test_a_wild_reading_is_marked_and_flattens_nothing_and_bands_stop_at_bounds():
    log = simulated("batch_reactor", initial={"PA": 0.05, "PB": 3.0})
    log.y[-1] = 1e6
    figures = plot(estimate("batch_reactor", Ipopt, log), log)
    readings, _, residuals, _ = figures["fit"].axes
    assert 2 < min(readings.get_ylim()) < max(readings.get_ylim()) < 4
    assert any(line.get_label() == "beyond the axis" and log.t[-1] in line.get_xdata() for line in readings.lines)
    assert log.t[-1] in lines(residuals)["in doubt"].get_xdata()
    assert 0.7 < lines(residuals)["reading minus prediction"].get_ydata().std() < 1.3

    pressure = figures["states"].axes[0]
    assert pressure.collections[0].get_paths()[0].vertices[:, 1].min() == 0
    assert lines(pressure)["estimate"].zorder > lines(pressure)["truth"].zorder
    assert max(pressure.get_ylim()) < 20
    (shading,) = (item for item in pressure.collections if item.get_label() == "in doubt")
    assert shading.get_paths()[-1].vertices[:, 0].min() == (log.t[-2] + log.t[-1]) / 2


def test_a_long_log_gets_a_stretch_beside_it_and_shows_its_correlation():
    log = simulated("van_der_pol", duration=2.0)
    short, rows = estimate("van_der_pol", Ipopt, log), np.arange(4000) % 20 + 20
    history, log = History(short._layout, short._rows[rows]), log[rows]
    history.t[:] = log.t[:] = np.arange(4000)
    figures = plot(history, log)
    assert [len(lines(axis)["estimate"].get_xdata()) for axis in figures["states"].axes[:2]] == [4000, 300]
    assert figures["fit"].axes[3].patches[20].get_height() > 0.99  # it repeats every 20 samples

"""The arrival cost on models that curve within the error bars."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import built_in, long
from trials import awkward, textbook
from trials.measures import measure
from trials.plant import Plant
from trials.plants import PLANTS
from twins import PAIR, assert_agree

from casadi_mhe import Estimator, Model, Settings


@pytest.mark.long_natively
def test_it_carries_the_exact_moments_of_a_parabola(solver):
    model = Model(
        states=["x"], discrete=True, dynamics=lambda x, u, p: [x.x + 0.1 * x.x**2], outputs=lambda x, u, p: {"y": x.x}
    )
    settings = Settings(dt=1.0, horizon=1, guess={"x": 1.0}, prior_std=0.5, measurement_std=1e6, solver=solver())
    now = Estimator(model, settings).run([1.0, 1.0])[-1]  # readings that say nothing
    assert now["x"] == pytest.approx(1.1 + 0.1 * 0.5**2)
    assert now.std_of("x") ** 2 == pytest.approx((1.2 * 0.5) ** 2 + 2 * (0.1 * 0.5**2) ** 2)


@pytest.mark.long
def test_a_guess_where_the_dynamics_are_flat_moves(solver):
    problem = awkward.valve()
    log = Plant(problem).log(0)[:300]
    now = Estimator(problem.model, replace(problem.settings, solver=solver())).run(log.y, log.u)[-1]
    assert abs(now["limit"] - 1) < 3 * now.std_of("limit") < 0.06


@pytest.mark.parametrize("name", [long("weak rate"), long("friction, creeping")])
def test_noise_alone_makes_nothing_too_sure_and_raises_no_doubt(compiler, name):
    assert list(measure(PLANTS[name](), "gauss-newton", range(20)).missed()) == []


@pytest.mark.parametrize("make", [long(textbook.convection), long(textbook.neuron), long(awkward.sliding_friction)])
def test_the_engines_agree(compiler, make):
    problem = make()
    log = Plant(problem).log(0)[:150]
    assert_agree(*(Estimator(problem.model, replace(problem.settings, solver=s)).run(log.y, log.u) for s in PAIR))


@pytest.mark.parametrize("seed", [0, long(4), long(7)])
def test_absent_rows_give_what_rows_of_nan_give(compiler, seed):
    problem = built_in("van_der_pol")
    log = Plant(problem).log(seed)[:260]
    is_kept = (np.arange(260) < 8) | (np.arange(260) >= 208)
    estimators = [Estimator(problem.model, replace(problem.settings, solver=s)) for s in (*PAIR, PAIR[1])]
    absent, native = (estimator.run(log.y[is_kept], t=log.t[is_kept]) for estimator in estimators[:2])
    blanked = estimators[2].run(np.where(is_kept, log.y[:, 0], np.nan))
    assert_agree(absent, native)
    assert native[-1].consistent
    assert (np.abs(native.x[-1] - blanked.x[-1]) < blanked.std[-1]).all()
    np.testing.assert_allclose(native.std[-1], blanked.std[-1], rtol=0.2)

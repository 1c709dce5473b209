"""`check` names what cannot work, and is quiet otherwise."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import built_in, long

from casadi_mhe import Log, Model, Problem, Settings, check
from casadi_mhe.study.problem import built_in_files


def findings(name, variant=None, **changes):
    problem = built_in(name)
    return check(replace(problem, settings=replace(problem.variant(variant), **changes), variants={}))


@pytest.mark.parametrize("name", built_in_files())
def test_sound_problems_are_quiet(name):
    for variant in {None, *built_in(name).variants} - {"sparse"}:
        assert findings(name, variant) == [], variant


def test_the_runaway_model_at_stride_38():
    (finding,) = findings("runaway", "sparse")
    assert finding.kind == "undetermined"
    assert "xi1" in finding.names
    assert "stride=38" in finding.message


@pytest.mark.parametrize("prior_std", [None, 1.0])
def test_only_the_product_of_two_parameters_matters(prior_std):
    model = Model(
        states=["x"],
        inputs=["u"],
        parameters={"gain": 1.0, "scale": 2.0, "decay": 1.0},
        dynamics=lambda x, u, p: {"x": p.gain * p.scale * u.u - p.decay * x.x},
        outputs=lambda x, u, p: {"x": x.x},
    )
    settings = Settings(dt=0.1, horizon=30, estimate=list(model.parameters), prior_std=prior_std, measurement_std=0.01)
    assert [(f.kind, f.names) for f in check(Problem(model, settings))] == [("undetermined", ("gain", "scale"))]
    assert prior_std is None or "may drift" in check(Problem(model, settings))[0].message
    assert check(Problem(model, replace(settings, estimate=["gain", "decay"]))) == []


def test_the_advised_substeps_and_horizon_do():
    for name, variant, field, value in (("runaway", None, "substeps", 1), ("van_der_pol", "standard", "horizon", 2)):
        (finding,) = findings(name, variant, **{field: value})
        advised = int(finding.message.partition(f"Set {field}=")[2].split()[0].rstrip("."))
        assert advised > value
        assert findings(name, variant, **{field: advised}) == []


@pytest.mark.parametrize(("gain", "kinds"), [(0.0, ["undetermined"]), (1.0, []), long(3000.0, ["step"])])
def test_what_happens_late_in_a_long_log_counts(gain, kinds):
    model = Model(
        states=["x"],
        inputs=["u"],
        parameters={"g": 1.0},
        dynamics=lambda x, u, p: {"x": u.u * (p.g - x.x) / 10 - x.x},
        outputs=lambda x, u, p: {"x": x.x},
    )
    settings = Settings(dt=0.01, horizon=5, estimate=["g"], prior_std=1.0, measurement_std=0.001)
    k = np.arange(8000)[:, None]
    log = Log(t=0.01 * k[:, 0], y=0.0 * k, u=gain * ((k > 7005) & (k < 7025)) * 10)
    assert [finding.kind for finding in check(Problem(model, settings), log)] == kinds

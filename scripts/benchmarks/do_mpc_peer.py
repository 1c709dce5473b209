"""do-mpc on the same RK4 step, or on a stiff model with its collocation. The time is that of `make_step`."""

from __future__ import annotations

import time
import warnings
from importlib import metadata
from typing import Any

import casadi as ca
import numpy as np

from .cases import Case, Pass


def most_accurate(case: Case) -> tuple[Pass, float, str]:
    """Its arrival weight is fixed, so try several. Returns the best, its set-up time and its name."""
    usual = case.covariances[len(case.log) // 4 :].mean(axis=0) + np.diag(case.plan.noise.process_std**2)
    trials = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about optional parts, and CasADi's NumPy mode
        import do_mpc

        for factor in (1, 10):
            start = time.perf_counter()
            one_pass = _prepare(do_mpc, case, factor * usual)
            name = f"do-mpc {metadata.version('do-mpc')}: arrival covariance {factor} times the filter's"
            trials.append((one_pass, time.perf_counter() - start, name))
        return min(trials, key=lambda trial: case.error(trial[0]()[1]))


def _prepare(do_mpc: Any, case: Case, arrival_covariance: np.ndarray) -> Pass:
    plan, model = case.plan, do_mpc.model.Model("continuous" if case.plan.integrator else "discrete", "SX")
    variables = [model.set_variable("_x", f"z{index}") for index in range(plan.sizes.estimates)]
    z = ca.vertcat(*variables)
    following = case.rates(z) if plan.integrator else ca.cse(case.next_state(z))
    for index, std in enumerate(plan.noise.process_std):
        model.set_rhs(f"z{index}", following[index], process_noise=bool(std))
    model.set_meas("y", ca.mtimes(ca.sparsify(ca.DM(case.output_matrix())), z), meas_noise=True)
    model.setup()

    mhe = do_mpc.estimator.MHE(model)
    mhe.settings.n_horizon, mhe.settings.t_step, mhe.settings.store_lagr_multiplier = (
        plan.schedule.span,
        plan.settings.dt,
        False,
    )
    mhe.settings.supress_ipopt_output()
    noise = plan.noise.process_std[plan.noise.process_std > 0]
    mhe.set_default_objective(
        np.linalg.inv(arrival_covariance), np.diag(plan.noise.output_std**-2.0), P_w=np.diag(noise**-2.0)
    )
    for index in plan.bounds.bounded.tolist():
        mhe.bounds["lower", "_x", f"z{index}"], mhe.bounds["upper", "_x", f"z{index}"] = (
            plan.bounds.lower[index],
            plan.bounds.upper[index],
        )
    window, end = mhe.get_y_template(), [case.first]

    def readings(_: float) -> Any:
        window.master = ca.DM(case.log.y[end[0] - plan.schedule.span + 1 : end[0] + 1].ravel())
        return window

    mhe.set_y_fun(readings)
    mhe.setup()

    def one_pass() -> tuple[np.ndarray, np.ndarray]:
        mhe.reset_history()
        mhe.x0 = case.start[case.first]
        mhe.set_initial_guess()
        for j in range(plan.schedule.span + 1):  # as if it had just solved the window before
            mhe.opt_x_num["_x", j, :] = case.start[case.first - plan.schedule.span - 1 + j]
        times, estimates = [], []
        for end[0] in range(case.first, len(case.log)):
            start = time.perf_counter()
            estimate = mhe.make_step(case.log.y[end[0], :, None])
            times.append(time.perf_counter() - start)
            estimates.append(estimate.ravel())
        return np.array(times), np.array(estimates)

    return one_pass

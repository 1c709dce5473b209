"""A real double pendulum: the second arm's angle from the first arm's encoder, before and after a fit."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from common import set_up

from casadi_mhe import Estimator, compare, fit, read_log, save_plots, simulate, smooth

options, problem = set_up(__doc__, "recorded_pendulum", measured=True)
recorded = read_log(options.data / "double_pendulum_free" / "free_swing_100Hz.csv", problem) if options.data else None

comparison = compare(problem, {"variant": ["default", *problem.variants]}, log=recorded, seeds=options.seeds, settle=2)
print(comparison)
comparison.save(options.out)

log, guessed = recorded or simulate(problem), problem.settings
assert isinstance(guessed.prior_std, Mapping)
priors = {"G1": 0.03, "G2": 0.015, "k1": 2e-4, "k2": 1e-4}
free = replace(guessed, estimate=list(priors), prior_std={**guessed.prior_std, **priors})
result = fit(replace(problem, settings=free), log[log.t < 40])
print(result)

histories = {
    "guessed": Estimator(problem.model, guessed).run(log.y, t=log.t),
    "fitted": Estimator(result.problem.model, result.problem.settings).run(log.y, t=log.t),
    "smoothed": smooth(result.problem, log),
}
for name, history in histories.items():
    save_plots(history, log, options.out / name)
    rmse, std = np.sqrt(np.mean((history["q2"] - log.truth["q2"])[log.t >= 2] ** 2)), np.median(history.std_of("q2"))
    print(f"{name}: q2 RMSE {rmse:.4f} rad from t = 2, with a std of {std:.4f} and {history.restarted.sum()} restarts")
print(f"The plots are in {options.out}.")

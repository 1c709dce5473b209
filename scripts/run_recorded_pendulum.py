"""A real double pendulum: the second arm's angle from the first arm's encoder."""

from common import set_up

from casadi_mhe import Estimator, compare, read_log, save_plots, simulate

options, problem = set_up(__doc__, "recorded_pendulum", measured=True)
recorded = read_log(options.data / "double_pendulum_free" / "free_swing_100Hz.csv", problem) if options.data else None

comparison = compare(problem, {"variant": ["default", *problem.variants]}, log=recorded, seeds=options.seeds, settle=2)
print(comparison)
comparison.save(options.out)

log = recorded or simulate(problem)
history = Estimator(problem.model, problem.settings).run(log.y, t=log.t)
save_plots(history, log, options.out)
error = (history["q2"] - log.truth["q2"])[log.t >= 2]
print(f"q2 RMSE from t = 2: {(error**2).mean() ** 0.5:.4f} rad. The plots are in {options.out}.")

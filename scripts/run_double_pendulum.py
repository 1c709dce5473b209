"""The simulated double pendulum: what adaptive sampling saves."""

from common import set_up

from casadi_mhe import Estimator, compare, save_plots, simulate

options, problem = set_up(__doc__, "double_pendulum")

comparison = compare(problem, {"variant": ["default", *problem.variants]}, seeds=options.seeds)
print(comparison)
comparison.save(options.out)

log = simulate(problem)
history = Estimator(problem.model, problem.variant("filtered-adaptive")).run(log.y)
save_plots(history, log, options.out)
print(f"The plots of the variant filtered-adaptive are in {options.out}.")

"""The batch reactor: bounds keep the estimate where an extended Kalman filter loses it."""

from common import set_up

from casadi_mhe import Estimator, compare, save_plots, simulate

options, problem = set_up(__doc__, "batch_reactor")

comparison = compare(problem, {"variant": ["default", *problem.variants]}, seeds=options.seeds, settle=2)
print(comparison)
comparison.save(options.out)

log = simulate(problem)
history = Estimator(problem.model, problem.variant("default")).run(log.y)
save_plots(history, log, options.out)
print(f"The plots of the variant default are in {options.out}.")

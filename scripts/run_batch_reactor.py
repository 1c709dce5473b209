"""The batch reactor: bounds keep the estimate where an extended Kalman filter loses it."""

from common import flags

from casadi_mhe import Estimator, compare, load_problem, save_plots, simulate

options, problem = flags(__doc__, "batch_reactor"), load_problem("batch_reactor")

comparison = compare(problem, {"variant": ["default", *problem.variants]}, seeds=options.seeds, settle=2)
print(comparison)
comparison.save(options.out)

log = simulate(problem)
history = Estimator(problem.model, problem.variant("default")).run(log.y)
save_plots(history, log, options.out)
print(f"The plots of the variant default are in {options.out}.")

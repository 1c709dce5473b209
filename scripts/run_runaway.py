"""Runaway electrons: regular sampling at two strides, against adaptive sampling."""

from common import flags

from casadi_mhe import Estimator, compare, load_problem, save_plots, simulate

options, problem = flags(__doc__, "runaway"), load_problem("runaway")

comparison = compare(problem, {"variant": list(problem.variants)}, seeds=options.seeds)
print(comparison)
comparison.save(options.out)

log = simulate(problem)
history = Estimator(problem.model, problem.variant("adaptive")).run(log.y)
save_plots(history, log, options.out)
print(f"The plots of the variant adaptive are in {options.out}.")

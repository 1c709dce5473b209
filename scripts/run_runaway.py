"""Runaway electrons: regular sampling at two strides, against adaptive sampling."""

from common import set_up

from casadi_mhe import Estimator, compare, save_plots, simulate

options, problem = set_up(__doc__, "runaway")

comparison = compare(problem, {"variant": list(problem.variants)}, seeds=options.seeds)
print(comparison)
comparison.save(options.out)

log = simulate(problem)
history = Estimator(problem.model, problem.variant("adaptive")).run(log.y)
save_plots(history, log, options.out)
print(f"The plots of the variant adaptive are in {options.out}.")

"""Van der Pol: the velocity and mu from the position, with and without filters."""

from common import set_up

from casadi_mhe import Estimator, compare, save_plots, simulate

options, problem = set_up(__doc__, "van_der_pol")

comparison = compare(problem, {"variant": ["default", *problem.variants]}, seeds=options.seeds)
print(comparison)
comparison.save(options.out)

log = simulate(problem)
history = Estimator(problem.model, problem.variant("filtered")).run(log.y)
save_plots(history, log, options.out)
print(f"The plots of the variant filtered are in {options.out}.")

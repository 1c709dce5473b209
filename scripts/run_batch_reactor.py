"""The batch reactor: bounds keep the estimate where an extended Kalman filter loses it."""

from common import plot_variant, set_up

from casadi_mhe import compare

options, problem = set_up(__doc__, "batch_reactor")

comparison = compare(problem, {"variant": ["default", *problem.variants]}, seeds=options.seeds, settle=2)
print(comparison)
comparison.save(options.out)

plot_variant(problem, "default", options.out)

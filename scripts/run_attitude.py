"""Attitude as a unit quaternion, solved to convergence and with one iteration a sample."""

from common import plot_variant, set_up

from casadi_mhe import compare

options, problem = set_up(__doc__, "attitude")

comparison = compare(problem, {"max_iterations": [100, 1]}, seeds=options.seeds, settle=3)
print(comparison)
comparison.save(options.out)

plot_variant(problem, "default", options.out)

"""The simulated double pendulum: what adaptive sampling saves."""

from common import plot_variant, set_up

from casadi_mhe import compare

options, problem = set_up(__doc__, "double_pendulum")

comparison = compare(problem, {"variant": ["default", *problem.variants]}, seeds=options.seeds)
print(comparison)
comparison.save(options.out)

plot_variant(problem, "filtered-adaptive", options.out)

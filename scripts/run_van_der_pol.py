"""Van der Pol: the velocity and mu from the position, with and without filters."""

from common import plot_variant, set_up

from casadi_mhe import compare

options, problem = set_up(__doc__, "van_der_pol")

comparison = compare(problem, {"variant": ["default", *problem.variants]}, seeds=options.seeds)
print(comparison)
comparison.save(options.out)

plot_variant(problem, "filtered", options.out)

"""A stiff reactor with an algebraic equilibrium, at three of Radau's tolerances."""

from common import plot_variant, set_up

from casadi_mhe import compare

options, problem = set_up(__doc__, "stiff_reactor")

comparison = compare(problem, {"integrator.tolerance": [1e-2, 1e-3, 1e-5]}, seeds=options.seeds, settle=40)
print(comparison)
comparison.save(options.out)

plot_variant(problem, "default", options.out)

"""A battery's state of charge, with the current's noise and without."""

from common import plot_variant, set_up

from casadi_mhe import compare

options, problem = set_up(__doc__, "battery")

comparison = compare(problem, {"input_std": [problem.settings.input_std, None]}, seeds=options.seeds, settle=200)
print(comparison)
comparison.save(options.out)

plot_variant(problem, "default", options.out)

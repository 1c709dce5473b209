"""Runaway electrons: regular sampling at two strides, against adaptive sampling."""

from common import plot_variant, set_up

from casadi_mhe import compare

options, problem = set_up(__doc__, "runaway")

comparison = compare(problem, {"variant": list(problem.variants)}, seeds=options.seeds)
print(comparison)
comparison.save(options.out)

plot_variant(problem, "adaptive", options.out)

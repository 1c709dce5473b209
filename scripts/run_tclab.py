"""The Temperature Control Lab: parameters estimated on one recording predict the other, open loop."""

from common import open_loop_rmse, set_up

from casadi_mhe import Estimator, compare, read_log, save_plots, simulate

options, problem = set_up(__doc__, "tclab", measured=True)
if options.data:
    logs = {name: read_log(options.data / "tclab" / f"two_heaters_{name}.csv", problem) for name in ("3s", "1s")}
else:
    logs = {f"seed_{seed}": simulate(problem, seed) for seed in range(2)}
first, second = logs

comparison = compare(problem, log=logs[first] if options.data else None, seeds=options.seeds)
print(comparison)
comparison.save(options.out)

for name, other in ((first, second), (second, first)):
    log = logs[name]
    history = Estimator(problem.model, problem.settings).run(log.y, log.u, log.t)
    save_plots(history, log, options.out / name)
    fitted = {key: history[-1][key] for key in problem.settings.estimate}
    at_rest = dict(zip(problem.model.states, [*logs[other].y[0]] * 2, strict=True))
    rmse = open_loop_rmse(problem, fitted | at_rest, logs[other])
    print(f"From {name}:", ", ".join(f"{key} = {value:.3g}" for key, value in fitted.items()))
    print(f"  open-loop RMSE on {other}: {rmse[0]:.2f} K and {rmse[1]:.2f} K")

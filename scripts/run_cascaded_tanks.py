"""Cascaded tanks: parameters estimated on the first record simulate the validation record."""

from common import open_loop_rmse, set_up

from casadi_mhe import Estimator, compare, read_log, save_plots, simulate

options, problem = set_up(__doc__, "cascaded_tanks", measured=True)
if options.data:
    path = options.data / "cascaded_tanks" / "dataBenchmark.csv"
    log, validation = read_log(path, problem), read_log(path, problem, columns={"pump": "uVal", "level": "yVal"})
else:
    log, validation = simulate(problem, 0), simulate(problem, 1)

comparison = compare(problem, log=log if options.data else None, seeds=options.seeds)
print(comparison)
comparison.save(options.out)

history = Estimator(problem.model, problem.settings).run(log.y, log.u, log.t)
save_plots(history, log, options.out)
fitted = {key: history[-1][key] for key in problem.settings.estimate}
print(", ".join(f"{key} = {value:.3g}" for key, value in fitted.items()))

# The upper level is never measured, so it starts where the flows would balance at the first reading.
lower = validation.y[0, 0]
start = {"lower": lower, "upper": (fitted["k3"] / fitted["k2"]) ** 2 * (lower + fitted["offset"])}
print(f"Open-loop RMSE on the validation record: {open_loop_rmse(problem, fitted | start, validation)[0]:.2f} V")

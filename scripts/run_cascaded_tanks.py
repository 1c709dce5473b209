"""Cascaded tanks: parameters fitted to the first record, in two ways, simulate the validation record."""

from common import report, set_up

from casadi_mhe import fit, read_log, simulate

options, problem = set_up(__doc__, "cascaded_tanks", measured=True)
if options.data:
    path = options.data / "cascaded_tanks" / "dataBenchmark.csv"
    log, validation = read_log(path, problem), read_log(path, problem, columns={"pump": "uVal", "level": "yVal"})
else:
    log, validation = simulate(problem, 0), simulate(problem, 1)

for method in ("prediction", "simulation"):
    report(fit(problem, log, method=method), validation, options.out / method)

"""The Temperature Control Lab: parameters fitted to one recording predict the other, open loop."""

from common import report, set_up

from casadi_mhe import fit, read_log, simulate

options, problem = set_up(__doc__, "tclab", measured=True)
if options.data:
    logs = {name: read_log(options.data / "tclab" / f"two_heaters_{name}.csv", problem) for name in ("3s", "1s")}
else:
    logs = {f"seed_{seed}": simulate(problem, seed) for seed in range(2)}

for name, other in zip(logs, reversed(logs), strict=True):
    print(f"Fitted to {name}, and validated on {other}.")
    report(fit(problem, logs[name], method="simulation"), logs[other], options.out / name)

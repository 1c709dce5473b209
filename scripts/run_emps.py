"""The EMPS positioning axis: its mass and friction, and the noise, from one recording."""

from common import report, set_up

from casadi_mhe import fit, read_log, simulate

options, problem = set_up(__doc__, "emps", measured=True)
if options.data:
    log, validation = (read_log(options.data / "emps" / f"DATA_EMPS{tail}.mat", problem) for tail in ("", "_PULSES"))
else:
    log, validation = simulate(problem, 0), simulate(problem, 1)

report(fit(problem, log), validation, options.out)
print("The benchmark's own values are M = 95.11, Fv = 203.5, Fc = 20.39 and OF = -3.16.")

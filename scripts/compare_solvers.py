"""Compares solver settings. It takes the arguments of `casadi-mhe compare`, and with none tries each solver."""

import sys

from casadi_mhe.cli import main

EACH_SOLVER = "van_der_pol --solver ipopt fatrop sqp gauss-newton --max-iterations 1 100 --seeds 3"

if __name__ == "__main__":
    sys.exit(main(["compare", *(sys.argv[1:] or EACH_SOLVER.split())]))

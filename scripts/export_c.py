"""Exports a problem as C. It takes the arguments of `casadi-mhe export`."""

import sys

from casadi_mhe.cli import main

if __name__ == "__main__":
    sys.exit(main(["export", *sys.argv[1:]]))

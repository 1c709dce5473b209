"""Runs the tests marked `long`, which the usual suite leaves out. Further arguments go to pytest."""

import subprocess
import sys
from pathlib import Path

if __name__ == "__main__":
    command = sys.executable, "-m", "pytest", "-n", "auto", "-m", "long", *sys.argv[1:]
    sys.exit(subprocess.call(command, cwd=Path(__file__).resolve().parent.parent))

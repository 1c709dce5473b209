"""What works on a whole log: `smooth` and `fit`. Both stand on one Kalman step, which is built on the stage."""

from .fitting.fit import fit
from .fitting.fit_file import load_fitted
from .smoothing.smooth import smooth

__all__ = ["fit", "load_fitted", "smooth"]

"""What works on a whole log: `smooth` and `fit`. Both stand on one Kalman step, which is built on the stage."""

from .fitting import fit
from .smoothing import smooth
from .stored import load_fitted

__all__ = ["fit", "load_fitted", "smooth"]

"""Moving horizon estimation on CasADi. These names are the whole public surface."""

from .comparison import compare
from .core.doubt import Doubt
from .core.results import Estimate, History
from .core.status import CovarianceKind, Status
from .diagnosis import check
from .estimator import Estimator
from .exporting import export
from .learning import fit, load_fitted, smooth
from .logs import read_log
from .reporting.plots import plot, save_plots
from .spec.adaptive import AdaptiveSampling
from .spec.filters import DirtyDerivative, Filter, LossyIntegrator
from .spec.model import Model
from .spec.radau import Radau
from .spec.robust import Huber, Multistart
from .spec.settings import Settings
from .spec.solvers import Fatrop, GaussNewton, Ipopt, Sqp
from .spec.vectors import Vector
from .study.problem import Problem, Scenario, load_problem
from .study.recording import Log
from .study.simulation import simulate
from .support.errors import CompilerError, InputError, Interrupted
from .version import __version__ as __version__

__all__ = [
    "AdaptiveSampling",
    "CompilerError",
    "CovarianceKind",
    "DirtyDerivative",
    "Doubt",
    "Estimate",
    "Estimator",
    "Fatrop",
    "Filter",
    "GaussNewton",
    "History",
    "Huber",
    "InputError",
    "Interrupted",
    "Ipopt",
    "Log",
    "LossyIntegrator",
    "Model",
    "Multistart",
    "Problem",
    "Radau",
    "Scenario",
    "Settings",
    "Sqp",
    "Status",
    "Vector",
    "check",
    "compare",
    "export",
    "fit",
    "load_fitted",
    "load_problem",
    "plot",
    "read_log",
    "save_plots",
    "simulate",
    "smooth",
]

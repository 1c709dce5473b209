"""Moving horizon estimation on CasADi. These names are the whole public surface."""

from .comparison import compare
from .diagnosis import check
from .errors import CompilerError, InputError, Interrupted
from .estimator import Estimator
from .exporting import export
from .filters import DirtyDerivative, Filter, LossyIntegrator
from .log import Log
from .logs import read_log
from .model import Model
from .plots import save_plots
from .problem import Problem, Scenario, load_problem
from .results import Estimate, History
from .robust import Huber, Multistart
from .sampling import AdaptiveSampling
from .settings import Settings
from .simulation import simulate
from .solvers import Fatrop, GaussNewton, Ipopt, Sqp
from .status import CovarianceKind, Status

__all__ = [
    "AdaptiveSampling",
    "CompilerError",
    "CovarianceKind",
    "DirtyDerivative",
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
    "Scenario",
    "Settings",
    "Sqp",
    "Status",
    "check",
    "compare",
    "export",
    "load_problem",
    "read_log",
    "save_plots",
    "simulate",
]

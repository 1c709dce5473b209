"""Moving horizon estimation on CasADi. These names are the whole public surface."""

from .errors import CompilerError, InputError, Interrupted
from .estimator import Estimator
from .filters import DirtyDerivative, Filter, LossyIntegrator
from .logs import read_log
from .model import Model
from .problem import Problem, Scenario, load_problem
from .results import Estimate, History
from .robust import Huber, Multistart
from .sampling import AdaptiveSampling
from .settings import Settings
from .log import Log
from .simulation import simulate
from .solvers import Fatrop, GaussNewton, Ipopt, Sqp
from .status import CovarianceKind, Status


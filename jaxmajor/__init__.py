"""Optimise over matrices with orthonormal or unit-length columns, from thousands of starts."""

from jaxmajor import criteria, datasets, plot, solvers
from jaxmajor._base.loadings import Loadings
from jaxmajor._base.messages import ConvergenceWarning
from jaxmajor._edges.reading import read_loadings
from jaxmajor._manifolds import Oblique, Orthogonal, Sphere, Stiefel
from jaxmajor._problems.objective import maximize, minimize
from jaxmajor._problems.rotation.aligning import align, congruence
from jaxmajor._problems.rotation.errors import standard_errors
from jaxmajor._problems.rotation.many import rotate_many
from jaxmajor._problems.rotation.promax import promax
from jaxmajor._problems.rotation.results import RotationResult
from jaxmajor._problems.rotation.rotate import rotate
from jaxmajor._problems.solve import solve
from jaxmajor._search import Optimum, Result, SearchOptions, Status
from jaxmajor._studies.comparing import compare_criteria, compare_solvers
from jaxmajor._studies.sweeping import sweep

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "Loadings",
    "Oblique",
    "Optimum",
    "Orthogonal",
    "Result",
    "RotationResult",
    "SearchOptions",
    "Sphere",
    "Status",
    "Stiefel",
    "align",
    "compare_criteria",
    "compare_solvers",
    "congruence",
    "criteria",
    "datasets",
    "maximize",
    "minimize",
    "plot",
    "promax",
    "read_loadings",
    "rotate",
    "rotate_many",
    "solve",
    "solvers",
    "standard_errors",
    "sweep",
]

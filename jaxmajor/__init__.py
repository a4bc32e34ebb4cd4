"""Optimise over matrices with orthonormal or unit-length columns, from thousands of starts."""

from jaxmajor import criteria, datasets, solvers
from jaxmajor._base.loadings import Loadings
from jaxmajor._base.messages import ConvergenceWarning
from jaxmajor._manifolds import Oblique, Orthogonal, Sphere, Stiefel
from jaxmajor._problems.objective import maximize, minimize
from jaxmajor._problems.rotation.promax import promax
from jaxmajor._problems.rotation.results import RotationResult
from jaxmajor._problems.rotation.rotate import rotate
from jaxmajor._search import Optimum, Result, SearchOptions, Status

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
    "criteria",
    "datasets",
    "maximize",
    "minimize",
    "promax",
    "rotate",
    "solvers",
]

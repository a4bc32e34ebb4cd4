"""Solvers to pass as `solver=`, and the types for writing your own."""

from jaxmajor.solvers._bsv import BSV
from jaxmajor.solvers._optax import bsv_transform
from jaxmajor.solvers._protocol import Point, Problem, Solver

__all__ = ["BSV", "Point", "Problem", "Solver", "bsv_transform"]

"""Running these starts with this solver, on whatever hardware there is.

A search comes in through `Runner`, and `solve`, which stays inside JAX, through `run_to_pause`.
Nothing here knows what an optimum is. Other layers import from this file alone.
"""

from jaxmajor._loop.inputs import UserFunction, checked_scalar, is_users, prepare, prepare_solver
from jaxmajor._loop.layout import cores
from jaxmajor._loop.problem import (
    Guarded,
    Minimization,
    PerCase,
    calibrated,
    chosen_cases,
    count_cases,
    first_case,
)
from jaxmajor._loop.programs import Batching
from jaxmajor._loop.run import (
    FRESH,
    OWN_RULE,
    SMALL_GRADIENT,
    Limits,
    Status,
    has_own_rule,
    run_to_pause,
    select,
)
from jaxmajor._loop.runner import Launch, Runner, Setup
from jaxmajor._loop.tables import Matrices, Paused, Starts, Steps, Trail

__all__ = [
    "FRESH",
    "OWN_RULE",
    "SMALL_GRADIENT",
    "Batching",
    "Guarded",
    "Launch",
    "Limits",
    "Matrices",
    "Minimization",
    "Paused",
    "PerCase",
    "Runner",
    "Setup",
    "Starts",
    "Status",
    "Steps",
    "Trail",
    "UserFunction",
    "calibrated",
    "checked_scalar",
    "chosen_cases",
    "cores",
    "count_cases",
    "first_case",
    "has_own_rule",
    "is_users",
    "prepare",
    "prepare_solver",
    "run_to_pause",
    "select",
]

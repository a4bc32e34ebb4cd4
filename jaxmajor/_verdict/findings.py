"""What the verdict asks of an objective, and what it finds. Points are flat, and may be stacked."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import jax

from jaxmajor._types import Columns
from jaxmajor.solvers._quadratic import Derivatives

_T = TypeVar("_T")


class Kind(enum.IntEnum):
    """`Optimum.kind`, as a number for tables. No optimum is of the last."""

    UNCHECKED = 0
    STRICT = 1
    FLAT = 2
    SADDLE = 3
    KINK = 4
    STALLED = 5
    ASYMPTOTE = 6


@jax.tree_util.register_dataclass
@dataclasses.dataclass(eq=False)
class Findings(Columns):
    """For each of some points."""

    distance: Any
    """From a stationary point, or inf if unknown."""
    blur: Any
    """How far rounding may have moved that point. It is inf unless the point is isolated."""
    curvature: Any
    """The least that is real, or 0 if unknown."""
    value_error: Any
    """NaN if unknown."""
    kind: Any
    clear: Any
    """Whether it is a minimum whose extreme curvatures say all. See `clear_curvature`."""


class Extremes(NamedTuple):
    """The ends of a Hessian's spectrum, which are NaN if it is not finite."""

    least: Any
    largest: Any
    """In size."""
    certain: Any
    """Whether no curvature lies below `least`."""
    steps: Any
    """Those of Lanczos's method that this took."""
    v: Any
    size: Any
    """|value| + ||gradient||, which sets the rounding error of either."""
    exact: Any
    """False if the objective has no second derivative, so that differences stood in."""

    @classmethod
    def at(cls, here: Derivatives, least: Any, largest: Any, certain: Any, steps: Any) -> Self:
        v = here.tangent.__array_namespace__().linalg.norm(here.tangent, axis=-1)
        size = abs(here.value) + here.gradient_norm
        return cls(least, largest, certain, steps, v, size, here.exact)


class Probe(Protocol):
    """What the rule can ask of an objective. Further leading axes of x give more points."""

    @property
    def unbounded(self) -> bool:
        """Whether the manifold may be."""

    def values(self, x: Any) -> Any: ...

    def derivatives(self, x: Any, directions: Any) -> Derivatives: ...

    def extremes(self, x: Any, scale: Any) -> Extremes: ...

    def newton_distance(self, x: Any, radius: Any) -> Any:
        """The length of Newton's step by conjugate gradients, or inf if it exceeds `radius`."""

    def project(self, x: Any) -> Any: ...

    def where(self, needed: Any, function: Callable[..., _T], args: Any, otherwise: _T) -> _T:
        """`function(probe, *args)`, computed for no more points than `needed`."""

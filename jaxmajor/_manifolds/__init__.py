"""The sets that we optimise over, and how the driver draws, projects and compiles them."""

from jaxmajor._manifolds.manifolds import (
    Euclidean,
    Grassmann,
    Manifold,
    Oblique,
    Orthogonal,
    SpecialOrthogonal,
    Sphere,
    Stiefel,
)
from jaxmajor._manifolds.product import Packed, Product

__all__ = [
    "Euclidean",
    "Grassmann",
    "Manifold",
    "Oblique",
    "Orthogonal",
    "Packed",
    "Product",
    "SpecialOrthogonal",
    "Sphere",
    "Stiefel",
]

"""The sets of matrices that we optimise over."""

from jaxmajor._manifolds.manifolds import Grassmann, Manifold, Oblique, Orthogonal, Sphere, Stiefel

__all__ = ["Grassmann", "Manifold", "Oblique", "Orthogonal", "Sphere", "Stiefel"]

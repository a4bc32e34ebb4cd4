"""Type aliases and the class decorators that the package shares."""

import dataclasses
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax
import numpy as np
import numpy.typing as npt

Floats: TypeAlias = npt.NDArray[np.float64]
Ints: TypeAlias = npt.NDArray[np.integer[Any]]
Bools: TypeAlias = npt.NDArray[np.bool_]
ArrayLike: TypeAlias = Any
"""Whatever `np.asarray` takes: nested lists, NumPy or JAX arrays, pandas or Polars frames."""
PyTree: TypeAlias = Any

_T = TypeVar("_T")


@dataclass_transform(frozen_default=True, kw_only_default=True, eq_default=False)
def record(cls: type[_T]) -> type[_T]:
    """A frozen, keyword-only dataclass that may hold arrays and keeps an inherited display."""
    return dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)(cls)


def static(**options: Any) -> Any:
    """A field of a `pytree` class that is compiled into the program."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
def pytree(cls: type[_T]) -> type[_T]:
    """A frozen dataclass whose fields are arguments of compiled code, so they change freely."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))

"""Calling a JAX function on real arrays without compiling each of its operations.

JAX compiles every operation that it meets eagerly, at some 50 ms each. Here the function runs just
as eagerly, but NumPy does the arithmetic that it plainly shares with JAX. They may still differ in
corners, such as NaN cast to an integer, so only JAX's own result can show that a value is wrong.
"""

import contextlib
import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxmajor._jax.placing import as_jax_array
from jaxmajor._jax.versions import set_current_trace, take_current_trace

_DTYPES = set(map(np.dtype, (bool, np.int32, np.int64, np.float32, np.float64)))
_ENTRYWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("abs", "sqrt", "square", "exp", "expm1", "log")},
    **{name: getattr(np, name) for name in ("log1p", "sin", "cos", "tanh", "sign")},
    **{name: getattr(operator, name) for name in ("neg", "add", "sub", "mul")},
    **{name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")},
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "not": np.invert,
    "div": lambda a, b: a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b,
    "rem": np.fmod,
    "pow": np.power,
    "max": np.maximum,
    "min": np.minimum,
    "rsqrt": lambda a: 1 / np.sqrt(a),
    "logistic": lambda a: 1 / (1 + np.exp(-a)),
    "is_finite": np.isfinite,
    "select_n": lambda which, *cases: np.choose(which, cases, mode="clip"),
}
"""They take no parameter that matters."""


def _broadcast(a: Any, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> Any:
    new = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(a, new), shape)


def _product(
    a: Any, b: Any, *, dimension_numbers: Any, preferred_element_type: Any, **_: Any
) -> Any:
    """The axes of the result are the shared ones, then those of `a`, then those of `b`."""
    (summed_a, summed_b), (shared_a, shared_b) = dimension_numbers
    of_a, of_b = list(range(a.ndim)), list(range(a.ndim, a.ndim + b.ndim))
    for i, j in zip((*summed_a, *shared_a), (*summed_b, *shared_b), strict=True):
        of_b[j] = i
    kept = [*shared_a, *(i for i in of_a if i not in of_b), *(j for j in of_b if j not in of_a)]
    dtype = preferred_element_type or a.dtype
    return np.einsum(a.astype(dtype), of_a, b.astype(dtype), of_b, kept, optimize=True)


def _reshape(a: Any, *, new_sizes: Any, dimensions: Any, **_: Any) -> Any:
    return (a.transpose(dimensions) if dimensions else a).reshape(new_sizes)


def _slice(a: Any, *, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    return a[tuple(map(slice, start_indices, limit_indices, strides or [1] * a.ndim))]


def _reduction(function: np.ufunc) -> Callable[..., Any]:
    return lambda a, *, axes, **_: function.reduce(a, tuple(axes))


_WITH_PARAMETERS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("stage", "copy", "stop_gradient", "convert_element_type"), lambda a, **_: a),
    "integer_pow": lambda a, *, y: a**y,
    "reduce_sum": _reduction(np.add),
    "reduce_prod": _reduction(np.multiply),
    "reduce_max": _reduction(np.maximum),
    "reduce_min": _reduction(np.minimum),
    "reduce_and": _reduction(np.bitwise_and),
    "reduce_or": _reduction(np.bitwise_or),
    "dot_general": _product,
    "iota": lambda *, shape, dimension, **_: np.indices(shape)[dimension],
    "transpose": lambda a, *, permutation: a.transpose(permutation),
    "reshape": _reshape,
    "squeeze": lambda a, *, dimensions: a.squeeze(tuple(dimensions)),
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
    "slice": _slice,
}
"""Their results are cast to the type that JAX gives them."""


@contextlib.contextmanager
def arithmetic_in_numpy() -> Iterator[None]:
    """For use with `jax.disable_jit`, outside any trace."""
    with take_current_trace() as eager:
        pass
    with set_current_trace(_shortcut(eager.__class__)(eager)), np.errstate(all="ignore"):
        yield


@functools.cache
def _shortcut(base: Any) -> Any:
    class Shortcut(base):  # type: ignore[misc]
        def __init__(self, eager: Any) -> None:
            super().__init__()
            self.eager = eager

        def process_primitive(self, primitive: Any, args: Sequence[Any], params: Any) -> Any:
            with set_current_trace(self.eager):
                result = _by_numpy(primitive, args, params)
                return primitive.bind(*args, **params) if result is None else result

        def process_custom_jvp_call(self, *args: Any, **params: Any) -> Any:
            with set_current_trace(self):  # JAX would leave it for the body of, say, `relu`.
                return super().process_custom_jvp_call(*args, **params)

    return Shortcut


def _by_numpy(primitive: Any, args: Sequence[Any], params: Any) -> Any:
    """None unless it has a rule for these types. Whatever is left to JAX is merely slow."""
    entrywise = primitive.name in _ENTRYWISE and not any(params.values())
    if not entrywise and primitive.name not in _WITH_PARAMETERS:
        return None
    types = [jax.typeof(arg) for arg in args]
    made = _type_of_result(primitive, *types, **params)
    if not _DTYPES.issuperset(type_.dtype for type_ in (made, *types)):
        return None
    arrays = [np.asarray(arg, type_.dtype) for arg, type_ in zip(args, types, strict=True)]
    if entrywise:
        result = _ENTRYWISE[primitive.name](*arrays)
    else:
        result = _WITH_PARAMETERS[primitive.name](*arrays, **params)
    return as_jax_array(np.array(result, made.dtype), jax.local_devices()[0], weak=made.weak_type)


@functools.lru_cache(1024)
def _type_of_result(primitive: Any, *types: Any, **params: Any) -> Any:
    if primitive.name == "stage":  # JAX 0.12's own rule for it fails.
        return types[0]
    return primitive.abstract_eval(*types, **params)[0]

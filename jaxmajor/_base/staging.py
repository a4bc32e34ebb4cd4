"""Users' functions as data, so that compiled code is reused exactly when it is still right.

JAX caches by a function's identity: it misses a changed global, and compiles again for a
fresh lambda. We trace the function on every call, which takes a millisecond or two, and
split what it computes into a structure, compared by content, and the numbers that it uses,
which become arguments of the compiled code.
"""

from collections import deque
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from jaxmajor._base import elementary
from jaxmajor._base.types import PyTree, pytree, static

_truly_float32: deque[int] = deque(maxlen=256)


class _Structure:
    """The operations of a traced function. Equal structures compute the same thing."""

    def __init__(self, jaxpr: Jaxpr, outputs: Any, derivative: Hashable) -> None:
        self.inputs = [*jaxpr.constvars, *jaxpr.invars]
        self.equations, self.results, self.outputs = jaxpr.eqns, jaxpr.outvars, outputs
        self._key = (_describe(jaxpr, outermost=True), outputs, derivative)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Structure) and self._key == other._key


@pytree
class Staged:
    """A traced function, callable on arguments of the shapes that it was traced for."""

    structure: _Structure = static()
    constants: list[Any]
    literals: list[Any]

    def __call__(self, *args: PyTree) -> PyTree:
        arguments = [*self.constants, *jax.tree.leaves(args)]
        values = dict(zip(self.structure.inputs, arguments, strict=True))
        literals = iter(self.literals)

        def read(atom: Any) -> Any:
            return atom.val if isinstance(atom, Literal) else values[atom]

        for equation in self.structure.equations:
            inputs = [
                next(literals) if _is_lifted(equation, atom) else read(atom)
                for atom in equation.invars
            ]
            values |= zip(equation.outvars, _apply(equation, inputs), strict=True)
        return jax.tree.unflatten(self.structure.outputs, map(read, self.structure.results))


def _apply(equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    primitive = equation.primitive
    if (exponent := _simple_exponent(equation)) is not None:
        return [lax.sqrt(inputs[0]) if exponent == 0.5 else lax.square(inputs[0])]
    if primitive.name == "reduce_prod" and inputs[0].dtype == np.float64:
        return [elementary.product(inputs[0], equation.params["axes"])]
    outputs = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return list(outputs) if primitive.multiple_results else [outputs]


def stage(function: Callable[..., PyTree], *args: PyTree) -> Staged:
    """Trace `function` as it behaves now, for arguments shaped like `args`."""

    def trace() -> tuple[Any, PyTree]:
        # The fresh lambda defeats JAX's own cache of traces.
        return jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*args)

    program, shapes = trace()
    if _may_be_rounded(program.consts):
        del program  # It would keep the rounded copy in use.
        jax.clear_caches()
        program, shapes = trace()
        _truly_float32.extend(_float32_contents(program.consts))
    jaxpr = program.jaxpr
    literals = [
        np.asarray(atom.val, atom.aval.dtype)
        for equation in jaxpr.eqns
        for atom in equation.invars
        if _is_lifted(equation, atom)
    ]
    constants = [np.array(c) if isinstance(c, np.ndarray) else c for c in program.consts]
    derivative = _describe_derivative(function, args) if any(_custom_rules(jaxpr)) else None
    return Staged(_Structure(jaxpr, jax.tree.structure(shapes), derivative), constants, literals)


def _is_lifted(equation: JaxprEqn, atom: Any) -> bool:
    """Floats in the source become arguments, except the exponents that need no real power."""
    is_float = isinstance(atom, Literal) and atom.aval.dtype.kind == "f"  # type: ignore[attr-defined]
    return is_float and _simple_exponent(equation) is None


def _simple_exponent(equation: JaxprEqn) -> float | None:
    if equation.primitive.name != "pow":
        return None
    base, exponent = equation.invars
    written = isinstance(exponent, Literal) and not isinstance(base, Literal)
    return float(exponent.val) if written and exponent.val in (0.5, 2) else None  # type: ignore[union-attr]


def _may_be_rounded(constants: list[Any]) -> bool:
    """Whether a constant could be a float32 copy of the user's float64 array.

    Once a live jitted function has captured a NumPy array in 32-bit mode, JAX hands the
    rounded copy to every later trace, until its caches are cleared.
    """
    return jax.enable_x64.value and not _float32_contents(constants) <= set(_truly_float32)


def _float32_contents(constants: list[Any]) -> set[int]:
    return {
        hash(c.tobytes()) for c in constants if isinstance(c, np.ndarray) and c.dtype == np.float32
    }


def _custom_rules(jaxpr: Jaxpr) -> Iterator[bool]:
    for equation in jaxpr.eqns:
        yield equation.primitive.name in ("custom_jvp_call", "custom_vjp_call")
        for inner in jaxprs_in_params(equation.params):
            yield from _custom_rules(inner)


def _describe_derivative(function: Callable[..., PyTree], args: tuple[PyTree, ...]) -> Hashable:
    """A custom derivative rule shows only in the trace of the derivative."""
    first, *rest = args
    if not hasattr(first, "shape"):
        return None

    def pull_back(x: PyTree, *others: PyTree) -> PyTree:
        value, backward = jax.vjp(lambda y: function(y, *others), x)
        return backward(value)

    return _describe(jax.make_jaxpr(pull_back)(first, *rest).jaxpr, outermost=True)


def _describe(jaxpr: Jaxpr, *, outermost: bool = False) -> Hashable:
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    variables = [*inputs, *(v for equation in jaxpr.eqns for v in equation.outvars)]
    number = {variable: i for i, variable in enumerate(variables)}

    def atom(a: Any, *, lifted: bool = False) -> Hashable:
        if isinstance(a, Literal):
            return a.aval, None if lifted else _freeze(a.val)
        return number[a]

    equations = tuple(
        (
            e.primitive,
            tuple(atom(a, lifted=outermost and _is_lifted(e, a)) for a in e.invars),
            tuple(_freeze(value) for value in _meaningful_params(e)),
        )
        for e in jaxpr.eqns
    )
    return tuple(v.aval for v in inputs), equations, tuple(map(atom, jaxpr.outvars))


def _meaningful_params(equation: JaxprEqn) -> list[Any]:
    # A custom rule is a new closure in every trace; `_describe_derivative` accounts for it.
    params = equation.params
    return [params["call_jaxpr"]] if "call_jaxpr" in params else list(params.values())


def _freeze(value: Any) -> Hashable:
    if isinstance(value, ClosedJaxpr):
        return _describe(value.jaxpr), _freeze(value.consts)
    if isinstance(value, Jaxpr):
        return _describe(value)
    if isinstance(value, list | tuple):
        return tuple(map(_freeze, value))
    if isinstance(value, np.ndarray | jax.Array | float):
        return np.shape(value), np.asarray(value).tobytes()
    return value if isinstance(value, Hashable) else repr(value)

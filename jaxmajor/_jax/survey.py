"""What a function computes, as far as that decides how to run it."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn

from jaxmajor._jax import lapack
from jaxmajor._jax.jaxprs import equations_in, types_of
from jaxmajor._jax.pruning import needed_for
from jaxmajor._jax.versions import jaxprs_in_params
from jaxmajor._types import PyTree


class Survey(NamedTuple):
    """Of the arrays that differ from start to start."""

    footprint: int
    """The entries of the largest."""
    narrowed: float
    """The rounding unit of the narrowest type that they are cast down to, or 0."""
    factorises: bool
    """Whether LAPACK is called on them."""
    iterates: bool
    """Whether a loop over them ends by a test of floats, and so not at once for all starts."""
    operations: frozenset[str]
    """The names of what is done to floats on the way to the first output."""


def survey(function: Callable[[PyTree, PyTree], Any], varying: PyTree, shared: PyTree) -> Survey:
    """Trace `function(varying, shared)`, and follow what depends on `varying`."""
    jaxpr = jax.make_jaxpr(function)(varying, shared).jaxpr
    sources = jaxpr.invars[: len(jax.tree.leaves(varying))]
    equations = list(_depending_on(jaxpr, sources))
    arrays = types_of([*sources, *(v for equation in equations for v in equation.outvars)])
    wide = arrays[0].dtype
    casts = [
        e.params["new_dtype"]
        for e in equations
        if e.primitive.name == "convert_element_type" and types_of(e.invars)[0].dtype == wide
    ]
    narrow = (t for t in casts if jnp.issubdtype(t, jnp.floating) and t.itemsize < wide.itemsize)
    return Survey(
        max(1, *(getattr(array, "size", 0) for array in arrays)),
        max((float(jnp.finfo(t).eps) for t in narrow), default=0),
        any(e.primitive.name in lapack.ROUTINES for e in equations),
        any(map(_tests_floats, equations)),
        frozenset(
            _name(e) for e in _depending_on(_for_first_output(jaxpr), sources) if _takes_floats(e)
        ),
    )


def _for_first_output(jaxpr: Jaxpr) -> Jaxpr:
    first = jaxpr.outvars[:1]
    return jaxpr.replace(eqns=needed_for(first, jaxpr), outvars=first)


def _takes_floats(equation: JaxprEqn) -> bool:
    first = types_of(equation.invars)[0]
    return jnp.issubdtype(getattr(first, "dtype", bool), jnp.floating)


def _tests_floats(equation: JaxprEqn) -> bool:
    if equation.primitive.name != "while":
        return False
    return any(
        e.invars and _takes_floats(e) for e in equations_in(equation.params["cond_jaxpr"].jaxpr)
    )


def _name(equation: JaxprEqn) -> str:
    """A sort that carries other operands along is an argsort."""
    name = equation.primitive.name
    return "argsort" if name == "sort" and len(equation.invars) > 1 else name


def _depending_on(jaxpr: Jaxpr, sources: Any) -> Iterator[JaxprEqn]:
    varying = set(map(id, sources))
    for equation in jaxpr.eqns:
        if not varying.isdisjoint(map(id, equation.invars)):
            varying.update(map(id, equation.outvars))
            yield equation
            for inner in jaxprs_in_params(equation.params):
                # A plain call passes its operands on in order. Elsewhere all are taken to vary.
                passed = inner.invars
                if equation.primitive.name == "jit":
                    pairs = zip(inner.invars, equation.invars, strict=True)
                    passed = [own for own, given in pairs if id(given) in varying]
                yield from _depending_on(inner, passed)

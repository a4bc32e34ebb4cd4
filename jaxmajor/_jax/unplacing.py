"""Freeing a traced program from the user's devices, so that it can go where the search runs.

A sharded array brings its mesh into the type of everything that is computed from it.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxmajor._jax.jaxprs import equations_in, map_programs, types_of

_MOVES = ("reshard", "sharding_constraint")
_PLACES = {"sharding", "out_sharding"}


def unplaced(program: ClosedJaxpr) -> tuple[Jaxpr, list[Any]]:
    """The operations without a mesh, and copies of the constants that belong to no device."""
    jaxpr, constants = program.jaxpr, list(map(_copy, program.consts))
    equations = list(equations_in(jaxpr))
    types = types_of([*jaxpr.constvars, *(atom for e in equations for atom in e.invars)])
    needs_mesh = any(equation.primitive.name == "shard_map" for equation in equations)
    if needs_mesh or not any(map(_has_mesh, types)):
        return jaxpr, constants
    return _without_mesh(jaxpr), constants


def _copy(constant: Any) -> Any:
    if not jnp.issubdtype(constant.dtype, jax.dtypes.prng_key):
        return np.array(constant)
    with jax.ensure_compile_time_eval():
        data = jnp.asarray(np.array(jax.random.key_data(constant)))
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(constant))


def _has_mesh(type_: Any) -> bool:
    return isinstance(type_, jax.core.ShapedArray) and not type_.sharding.mesh.empty


def _without_mesh(jaxpr: Jaxpr) -> Jaxpr:
    @functools.cache
    def variable(old: Any) -> Any:
        return Var(_plain_type(old.aval))

    def atoms(old: Any) -> list[Any]:
        return [
            Literal(np.array(a.val, a.aval.dtype), _plain_type(a.aval))  # type: ignore[attr-defined]
            if isinstance(a, Literal)
            else variable(a)
            for a in old
        ]

    def equation(old: JaxprEqn) -> JaxprEqn:
        new = old.replace(invars=atoms(old.invars), outvars=atoms(old.outvars))
        if old.primitive.name in _MOVES:
            return new.replace(primitive=lax.copy_p, params={})
        params = map_programs(_without_mesh, old, _copy)
        return new.replace(params=params | dict.fromkeys(_PLACES & params.keys()))

    return jaxpr.replace(
        constvars=atoms(jaxpr.constvars),
        invars=atoms(jaxpr.invars),
        outvars=atoms(jaxpr.outvars),
        eqns=list(map(equation, jaxpr.eqns)),
    )


def _plain_type(type_: Any) -> Any:
    return (
        jax.core.ShapedArray(type_.shape, type_.dtype, type_.weak_type)
        if _has_mesh(type_)
        else type_
    )

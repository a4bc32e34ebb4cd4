"""What `rotate` knows about criteria: their names, uses and parameters."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from jaxmajor import criteria
from jaxmajor._inputs import checks
from jaxmajor._jax import compiling
from jaxmajor._messages import brief, unknown
from jaxmajor._problems.objective import function_name
from jaxmajor._problems.rotation.inputs import without_names
from jaxmajor._search import UserFunction
from jaxmajor._search.task import prepare
from jaxmajor._types import Floats

_ORTHOGONAL = {
    *("quartimax", "varimax", "varimin", "orthomax", "cubimax"),
    *("entropy", "mccammon", "tandem1", "tandem2"),
}
_OBLIQUE = {
    *("quartimin", "oblimin", "biquartimin", "covarimin"),
    *("oblimax", "binormamin", "simplimax"),
}
_OTHER_WAY = {
    "varimax": "'cf' with kappa = 1 / variables",
    "quartimax": "'quartimin'",
    "quartimin": "'quartimax'",
    "orthomax": "'cf' with kappa = gamma / variables",
}
_ORDERED = ("bifactor", "bigeomin", "target", "pst")


class Criterion(NamedTuple):
    name: str
    function: Callable[..., Any]
    params: dict[str, Any]
    oblique: bool
    built_in: bool
    shape: tuple[int, ...]

    @property
    def symmetric(self) -> bool:
        """Whether it is known to ignore the order and signs of the factors."""
        return self.built_in and self.name not in _ORDERED

    def of_loadings(self) -> Callable[..., Any]:
        """The function of L alone, as a `Task` takes it."""
        if self.built_in:
            return Partial(self.function, **self.params)
        return UserFunction(self.function, self.shape, "criterion", params=self.params)

    @property
    def use(self) -> str:
        return use_of(self.name) if self.built_in else "either"

    def values_at(self, stack: Floats) -> Floats:
        """The criterion of each matrix of loadings."""
        with compiling.own_settings("float64"):
            function = prepare(self.of_loadings())
            return np.asarray(jax.jit(lambda each: jax.vmap(function)(each))(stack))

    def description(self, normalization: str) -> dict[str, Any]:
        """The fields of a result that say how it was rotated."""
        return {"criterion": str(self), "oblique": self.oblique, "_normalization": normalization}

    def __str__(self) -> str:
        scalars = [f"{k}={v:g}" for k, v in self.params.items() if isinstance(v, int | float)]
        return f"{self.name} ({', '.join(scalars)})" if scalars else self.name


def use_of(name: str) -> str:
    return "orthogonal" if name in _ORTHOGONAL else "oblique" if name in _OBLIQUE else "either"


def as_params(params: Any) -> dict[str, Any]:
    if params is not None and not isinstance(params, Mapping):
        raise TypeError(f"params must be a dict such as {{'delta': 0.01}}, not {brief(params)}")
    return dict(params or {})


def choose_criterion(given: Any, oblique: Any, params: Any, shape: tuple[int, ...]) -> Criterion:
    params = as_params(params)
    oblique = None if oblique is None else checks.as_flag("oblique", oblique)
    name = _built_in_name(given)
    if name is None:
        _check_names(function_name(given), given, params)
        for key, value in params.items():
            checks.require_concrete(f"params[{key!r}]", value)
        return Criterion(function_name(given), given, params, bool(oblique), False, shape)

    function = getattr(criteria, name)
    _check_names(name, function, params)
    _check_use(name, oblique, shape[1])
    defaults = {p.name: p.default for p in _parameters(function)}
    params = {k: _check_value(k, v, shape) for k, v in (defaults | params).items()}
    oblique = use_of(name) == "oblique" if oblique is None else oblique
    return Criterion(name, function, params, oblique, True, shape)


def _built_in_name(given: Any) -> str | None:
    if callable(given):
        name = getattr(given, "__name__", "")
        return name if name in criteria.__all__ and getattr(criteria, name) is given else None
    if not isinstance(given, str):
        raise TypeError(f"criterion must be a name or a function of L, not {brief(given)}")
    if given.lower() == "promax":
        raise ValueError("promax is a procedure, not a criterion; call jaxmajor.promax")
    spelling = given.lower().replace(" ", "_").replace("-", "_")
    name = {"crawford_ferguson": "cf"}.get(spelling, spelling)
    if name not in criteria.__all__:
        raise ValueError(unknown("criterion", given, criteria.__all__))
    return name


def _parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    return list(inspect.signature(function).parameters.values())[1:]


def _check_names(name: str, function: Callable[..., Any], params: dict[str, Any]) -> None:
    try:
        declared = _parameters(function)
    except ValueError:  # It has no signature to check against.
        return
    named = {p.name: p for p in declared if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
    if not any(p.kind is p.VAR_KEYWORD for p in declared):
        for key in params.keys() - named.keys():
            raise ValueError(f"params: {unknown(f'{name} parameter', key, named)}")
    for key, parameter in named.items():
        if parameter.default is parameter.empty and key not in params:
            raise ValueError(f"{name} needs a value for {key!r}; pass params={{{key!r}: ...}}")


def _check_use(name: str, oblique: bool | None, factors: int) -> None:
    use = use_of(name)
    if oblique is not None and use == ("orthogonal" if oblique else "oblique"):
        instead = _OTHER_WAY.get(name, "a criterion such as 'geomin'")
        raise ValueError(
            f"{name} is for {use} rotation only; drop oblique={oblique}, or use {instead}"
        )
    if name in ("bifactor", "bigeomin") and factors < 3:
        raise ValueError(
            f"{name} needs a general factor and two or more group factors, "
            f"but the loadings have {factors}; extract at least 3"
        )


def _check_value(key: str, value: Any, shape: tuple[int, ...]) -> Any:
    name = f"params[{key!r}]"
    if key in ("target", "weights"):
        matrix = checks.as_array(name, without_names(value), 2, allow_nan=key == "target")
        if matrix.shape != shape:
            raise ValueError(
                f"{name} has shape {matrix.shape}; it must be {shape}, as the loadings"
            )
        if np.isnan(matrix).all():
            raise ValueError(f"{name} is all NaN; specify at least one cell")
        return matrix
    if key == "k":
        n, m = shape
        return n * (m - 1) if value is None else checks.as_integer(name, value, 1, n * m)
    return _RANGES[key](name, value)


_positive = functools.partial(checks.as_number, least=0, above=True)
_RANGES: dict[str, Callable[[str, Any], float]] = {
    "gamma": checks.as_number,
    "kappa": functools.partial(checks.as_number, least=0, most=1),
    "p": functools.partial(_positive, most=1),
    "delta": _positive,
    "epsilon": _positive,
}

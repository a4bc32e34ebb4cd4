"""From the `criterion`, `oblique` and `params` that a user passes to a checked criterion."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from jax.tree_util import Partial

from jaxmajor import criteria
from jaxmajor._built_in_criteria import BUILT_IN, Use
from jaxmajor._inputs import checks
from jaxmajor._jax.mapping import map_rows
from jaxmajor._messages import brief, counted, function_name, option, parameter, unknown
from jaxmajor._search import UserFunction
from jaxmajor._types import Floats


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
        return self.built_in and not BUILT_IN[self.name].ordered

    def of_loadings(self) -> Callable[..., Any]:
        """The function of L alone, as a `Task` takes it."""
        if self.built_in:
            return Partial(self.function, **self.params)
        return UserFunction(self.function, self.shape, "criterion", params=self.params)

    @property
    def use(self) -> Use:
        return BUILT_IN[self.name].use if self.built_in else "either"

    def values_at(self, stack: Floats) -> Floats:
        """The criterion of each matrix of loadings."""
        function = self.of_loadings()
        if isinstance(function, UserFunction):
            return map_rows(lambda L: function.traced(plain=True)(L), stack)
        return map_rows(function, stack)

    def __str__(self) -> str:
        scalars = [f"{k}={v:g}" for k, v in self.params.items() if isinstance(v, int | float)]
        return f"{self.name} ({', '.join(scalars)})" if scalars else self.name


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
            checks.require_concrete(parameter(key), value)
        return Criterion(function_name(given), given, params, bool(oblique), False, shape)

    entry = BUILT_IN[name]
    function = entry.function
    _check_names(name, function, params)
    _check_use(name, oblique, shape[1])
    defaults = {p.name: p.default for p in _parameters(function)}
    params = {k: entry.checks[k](parameter(k), v, shape) for k, v in (defaults | params).items()}
    oblique = entry.use == "oblique" if oblique is None else oblique
    return Criterion(name, function, params, oblique, True, shape)


def _built_in_name(given: Any) -> str | None:
    if callable(given):
        name = getattr(given, "__name__", "")
        return name if name in BUILT_IN and BUILT_IN[name].function is given else None
    if not isinstance(given, str):
        raise TypeError(f"criterion must be a name or a function of L, not {brief(given)}")
    if given.lower() == "promax":
        raise ValueError("promax is a procedure, not a criterion; call jaxmajor.promax")
    spelling = given.lower().replace(" ", "_").replace("-", "_")
    name = {"crawford_ferguson": "cf"}.get(spelling, spelling)
    if name not in BUILT_IN:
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
            raise ValueError(f"{option('params')}: {unknown(f'{name} parameter', key, named)}")
    for key, declaration in named.items():
        if declaration.default is declaration.empty and key not in params:
            raise ValueError(f"{name} needs a value for {key!r}; pass {parameter(key, '...')}")


def _check_use(name: str, oblique: bool | None, factors: int) -> None:
    entry = BUILT_IN[name]
    if oblique is not None and entry.use == ("orthogonal" if oblique else "oblique"):
        raise ValueError(
            f"{name} is for {entry.use} rotation only; drop {option('oblique', oblique)}, "
            f"or use {entry.instead}"
        )
    if factors < entry.least_factors:
        raise ValueError(
            f"{name} is not defined for {counted(factors, 'factor')}; "
            f"extract at least {entry.least_factors}"
        )

"""From the `criterion`, `oblique` and `params` that a user passes to a checked criterion."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jax.tree_util import Partial

from jaxmajor import criteria
from jaxmajor._built_in_criteria import BUILT_IN, Use
from jaxmajor._inputs import checks
from jaxmajor._manifolds import Manifold, Oblique, Orthogonal
from jaxmajor._manifolds.structured import BlockOblique
from jaxmajor._messages import brief, counted, function_name, option, parameter, unknown, warn
from jaxmajor._problems.rotation.factors import SUPPLIED, CriterionCall, users_call


class Criterion(NamedTuple):
    """A criterion with its parameters, and the kind of rotation, for loadings of one shape."""

    name: str
    function: Callable[..., Any]
    params: dict[str, Any]
    needs: tuple[str, ...]
    """What it is given besides the loadings."""
    oblique: bool
    blocks: tuple[int, ...]
    """Empty unless some factors may correlate and others may not."""
    built_in: bool
    shape: tuple[int, ...]

    @property
    def symmetric(self) -> bool:
        """Whether it is known to ignore the order and signs of the factors."""
        return self.built_in and not BUILT_IN[self.name].ordered

    @property
    def use(self) -> Use:
        return BUILT_IN[self.name].use if self.built_in else "either"

    @property
    def traced(self) -> bool:
        """Whether it is run as a user's function is, with a watch for kinks."""
        return not self.built_in or bool(self.needs) or BUILT_IN[self.name].kinked(**self.params)

    @property
    def manifold(self) -> Manifold:
        m = self.shape[1]
        if self.blocks:
            return BlockOblique(self.blocks)
        return Oblique(m, m) if self.oblique else Orthogonal(m)

    def call(self) -> CriterionCall:
        if self.traced:
            return users_call(self.function, self.shape, self.needs, self.params)
        return CriterionCall(Partial(self.function, **self.params))

    def __str__(self) -> str:
        scalars = [f"{k}={v:g}" for k, v in self.params.items() if isinstance(v, int | float)]
        return f"{self.name} ({', '.join(scalars)})" if scalars else self.name


def as_params(params: Any) -> dict[str, Any]:
    if params is not None and not isinstance(params, Mapping):
        raise TypeError(f"params must be a dict such as {{'delta': 0.01}}, not {brief(params)}")
    return dict(params or {})


def choose_criterion(
    given: Any, oblique: Any, params: Any, shape: tuple[int, ...], blocks: Any = None
) -> Criterion:
    params, name = as_params(params), _built_in_name(given)
    oblique = None if oblique is None else checks.as_flag("oblique", oblique)
    function = given if name is None else BUILT_IN[name].function
    needs = _check_names(name or function_name(given), function, params, built_in=bool(name))
    sizes = () if blocks is None else _check_blocks(blocks, oblique, shape[1])
    if name is None:
        for key, value in params.items():
            checks.require_concrete(parameter(key), value)
    else:
        _check_use(name, oblique, sizes, shape[1])
        params = _checked_params(name, params, needs, shape)
        oblique = BUILT_IN[name].use == "oblique" if oblique is None else oblique
    oblique = max(sizes) > 1 if sizes else bool(oblique)
    sizes = sizes if oblique and len(sizes) > 1 else ()
    return Criterion(
        name or function_name(given), function, params, needs, oblique, sizes, bool(name), shape
    )


def _checked_params(
    name: str, given: dict[str, Any], needs: tuple[str, ...], shape: tuple[int, ...]
) -> dict[str, Any]:
    entry = BUILT_IN[name]
    defaults = {p.name: p.default for p in _parameters(entry.function) if p.name not in needs}
    params = {k: entry.checks[k](parameter(k), v, shape) for k, v in (defaults | given).items()}
    all_count = "target" in params and np.all(params.get("weights", 1))
    if all_count and np.isin(params["target"], (0, 1)).all() and params["target"].any():
        warn(
            f"{parameter('target')} holds only 0 and 1, so each 1 asks for a loading of 1. "
            "NaN marks a free cell: if that was meant, pass np.where(target, np.nan, 0)"
        )
    return params


def _check_blocks(given: Any, oblique: bool | None, factors: int) -> tuple[int, ...]:
    name = option("blocks")
    if isinstance(given, str | Mapping) or np.ndim(np.asarray(given, object)) != 1:
        raise TypeError(
            f"{name} must list the size of each block, such as [2, 1], not {brief(given)}"
        )
    sizes = tuple(checks.as_integer(f"each size in {name}", size, 1) for size in given)
    if sum(sizes) != factors:
        raise ValueError(
            f"the sizes in {name} sum to {sum(sizes)}, but the loadings have "
            f"{counted(factors, 'factor')}; give every factor a block"
        )
    if oblique is False and max(sizes) > 1:
        raise ValueError(
            f"{name} lets the factors of a block correlate; drop {option('oblique', False)}"
        )
    return sizes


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


def _check_names(
    name: str, function: Callable[..., Any], params: dict[str, Any], *, built_in: bool
) -> tuple[str, ...]:
    """Refuse unknown and missing parameters, and give those that we supply."""
    try:
        declared = _parameters(function)
    except ValueError:  # It has no signature to check against.
        return ()
    named = {p.name: p for p in declared if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
    if not any(p.kind is p.VAR_KEYWORD for p in declared):
        settable = BUILT_IN[name].checks if built_in else named
        for key in params.keys() - settable.keys():
            raise ValueError(f"{option('params')}: {unknown(f'{name} parameter', key, settable)}")
    missing = [key for key, p in named.items() if p.default is p.empty and key not in params]
    for key in missing:
        if key not in SUPPLIED:
            ours = f", or name it {key.lower()} to be given that" * (key.lower() in SUPPLIED)
            raise ValueError(
                f"{name} needs a value for {key!r}; pass {parameter(key, '...')}{ours}"
            )
    return tuple(missing)


def _check_use(name: str, oblique: bool | None, blocks: tuple[int, ...], factors: int) -> None:
    entry = BUILT_IN[name]
    in_blocks = max(blocks, default=1) > 1
    if entry.use == (
        "orthogonal" if oblique or in_blocks else "oblique" if oblique is False else ""
    ):
        culprit = option("blocks") if in_blocks else option("oblique", oblique)
        raise ValueError(
            f"{name} is for {entry.use} rotation only; drop {culprit}, or use {entry.instead}"
        )
    if factors < entry.least_factors:
        raise ValueError(
            f"{name} is not defined for {counted(factors, 'factor')}; "
            f"extract at least {entry.least_factors}"
        )

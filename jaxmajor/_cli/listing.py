"""The `criteria` command."""

import inspect
from collections.abc import Callable
from typing import Any

from jaxmajor._built_in_criteria import BUILT_IN
from jaxmajor._problems.rotation.factors import SUPPLIED
from jaxmajor._problems.rotation.promax import promax
from jaxmajor._search.options import DEFAULTS


def own_parameters(function: Callable[..., Any]) -> dict[str, Any]:
    """The defaults of all that follows the loadings, but for what is not set by --param."""
    _, *parameters = inspect.signature(function).parameters.values()
    return {p.name: p.default for p in parameters if p.name not in (*DEFAULTS, *SUPPLIED)}


def list_criteria() -> str:
    entries = [(name, entry.use, entry.function) for name, entry in BUILT_IN.items()]
    rows = [("criterion", "rotation", "parameters")] + [
        (name, use, " ".join(_with_default(*item) for item in own_parameters(function).items()))
        for name, use, function in sorted([*entries, ("promax", "oblique", promax)])
    ]
    width = max(len(name) for name, _, _ in rows)
    return "\n".join(f"{name:{width}}  {use:10}  {keys}".rstrip() for name, use, keys in rows)


def _with_default(name: str, default: Any) -> str:
    if default is inspect.Parameter.empty:
        return f"{name} (required)"
    return name if default is None else f"{name}={default}"

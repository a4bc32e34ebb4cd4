"""The closed-form kernels that some criteria have."""

from collections.abc import Callable
from typing import Any

from jaxmajor._problems.rotation.catalog import Criterion


def kernels_for(criterion: Criterion, maximize: bool) -> dict[str, Callable[[], Any]]:
    return {}

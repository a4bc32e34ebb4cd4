"""A loading matrix with its labels."""

from typing import Any

import numpy as np

from jaxmajor._display.render import Displayed
from jaxmajor._display.report import Report, matrix_table
from jaxmajor._types import Floats, record


@record
class Loadings(Displayed):
    """A matrix of variables by factors, with their names. `rotate` takes it as it is."""

    values: Floats
    variables: tuple[str, ...]
    factors: tuple[str, ...]
    source: str = ""
    """The file or publication that the numbers come from."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return np.array(self.values, dtype, copy=copy)

    def _report(self) -> Report:
        table = matrix_table("loadings", self.values, self.variables, self.factors)
        title = f"{len(self.variables)} variables by {len(self.factors)} factors"
        return Report(title, [self.source] if self.source else [], [table])

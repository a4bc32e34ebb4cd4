"""Raw data in groups."""

from typing import Any

import numpy as np

from jaxmajor._display.render import Displayed
from jaxmajor._display.report import Report, matrix_table
from jaxmajor._types import Floats, public_result, record


@public_result
@record
class Measurements(Displayed):
    """Raw data in groups.

    Attributes:
        values: Individuals by variables.
        variables: The names of the variables.
        groups: The group of each individual.
        source: Who collected and published them.
    """

    values: Floats
    variables: tuple[str, ...]
    groups: tuple[str, ...]
    source: str

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return np.array(self.values, dtype, copy=copy)

    def _report(self) -> Report:
        table = matrix_table(
            "values", self.values, self.groups, self.variables, formats="g", most_rows=5
        )
        title = f"{len(self.groups)} individuals in {len(set(self.groups))} groups"
        return Report(title, [self.source], [table])

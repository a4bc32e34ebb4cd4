"""Raw data in groups."""

from typing import Any

import numpy as np

from jaxmajor._display.render import Displayed
from jaxmajor._display.report import Report, matrix_table
from jaxmajor._types import Floats, record


@record
class Measurements(Displayed):
    """Individuals by variables, with the group of each individual."""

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

"""The result of a concordance analysis."""

import numpy as np

from jaxmajor._display.render import Displayed
from jaxmajor._display.report import Report, Table, matrix_table
from jaxmajor._inputs.checks import numbered
from jaxmajor._messages import counted
from jaxmajor._types import Floats, public_result, record


@public_result
@record
class ConcordanceResult(Displayed):
    """Concordant axes. Every matrix has a column for each step, and every tuple one for each block.

    Attributes:
        values: Each step's maximum. They never increase.
        contributions: Blocks by steps: the squared covariance of a block's score with y's. A column
            sums to that step's value.
        block_axes: Each block's axes, orthonormal in its metric.
        y_axes: The same for y.
        block_weights: The metric times the axes: what the centred data are multiplied by.
        y_weights: The same for y.
        block_scores: Individuals by steps, or None if only cross-covariances were given.
        y_scores: The same for y.
        blocks: The names of the blocks.
        block_variables: The names of each block's variables.
        y_variables: The same for y.
    """

    values: Floats
    contributions: Floats
    block_axes: tuple[Floats, ...]
    y_axes: Floats
    block_weights: tuple[Floats, ...]
    y_weights: Floats
    block_scores: tuple[Floats, ...] | None
    y_scores: Floats | None
    blocks: tuple[str, ...]
    block_variables: tuple[tuple[str, ...], ...]
    y_variables: tuple[str, ...]

    def _report(self) -> Report:
        title = f"Concordance of {counted(len(self.blocks), 'block')} with y"
        if not len(self.values):
            return Report(title, ["No steps: no block covaries with y"], [])
        steps = numbered("step ", len(self.values))
        stacked = [
            f"{block}: {variable}"
            for block, variables in zip(self.blocks, self.block_variables, strict=True)
            for variable in variables
        ]
        tables = [
            Table("values", steps, {"value": self.values}, ".7g"),
            matrix_table("contributions", self.contributions, self.blocks, steps, formats=".4g"),
            matrix_table("y_axes", self.y_axes, self.y_variables, steps, formats=".4f"),
            matrix_table("block_axes", np.vstack(self.block_axes), stacked, steps, formats=".4f"),
        ]
        return Report(title, [counted(len(steps), "step")], tables)

    def _frame_tables(self) -> list[Table]:
        return super()._frame_tables() or [Table("values", (), {"value": self.values})]

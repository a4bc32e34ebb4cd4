"""Reading a matrix of loadings from a file, as other programs and people save it.

A file becomes rows of cells (`source`, then `delimited`, `aligned` or `excel`). The rows fall
into `blocks`. A block's `header`, `columns` and `totals` are told from its loadings, and
`table` joins the blocks that belong together. A step that cannot be sure refuses.
"""

from jaxmajor._files.read import read_loadings

__all__ = ["read_loadings"]

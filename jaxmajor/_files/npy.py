"""NumPy's .npy files. They are never unpickled."""

import io
import math
import tokenize

import numpy as np

from jaxmajor._files.limits import check_bytes
from jaxmajor._inputs.checks import as_array
from jaxmajor._types import Floats

MAGIC = np.lib.format.MAGIC_PREFIX
_DAMAGED = "the .npy file is damaged; save it again"


def read_npy(content: bytes, blank: float | None) -> Floats:
    # NumPy allocates whatever the header claims, so the header is checked first.
    shape, dtype = _header(io.BytesIO(content))
    if dtype.kind not in "biuf":
        raise ValueError(f"the array holds {dtype}, not real numbers; save it as floats")
    check_bytes(math.prod(shape) * dtype.itemsize, what=f"an array of shape {shape}")
    try:
        array = np.load(io.BytesIO(content), allow_pickle=False)
    except ValueError:
        raise ValueError(_DAMAGED) from None
    matrix = array[:, None] if array.ndim == 1 else array
    values = as_array("the array", matrix, 2, allow_nan=blank is not None)
    return values if blank is None else np.where(np.isnan(values), blank, values)


def _header(file: io.BytesIO) -> tuple[tuple[int, ...], np.dtype[np.generic]]:
    try:
        if np.lib.format.read_magic(file) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    except (ValueError, SyntaxError, tokenize.TokenError):
        raise ValueError(_DAMAGED) from None
    return shape, dtype

"""The check on one positive definite matrix that is not part of a stack."""

from jaxmajor._base.checks import as_array
from jaxmajor._base.matrices import as_definite_stack
from jaxmajor._base.types import ArrayLike, Floats


def as_definite_matrix(name: str, given: ArrayLike, *, allow_singular: bool = False) -> Floats:
    try:
        return as_definite_stack(name, as_array(name, given, 2), allow_singular=allow_singular)[0]
    except ValueError as error:
        raise ValueError(str(error).replace(f"{name}[0] ", f"{name} ")) from None

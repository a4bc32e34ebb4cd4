"""How a problem describes itself to the driver, and how that becomes compilable data."""

import dataclasses
import enum
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmajor._jax.snapshots import snapshots
from jaxmajor._jax.staging import Staged, stage
from jaxmajor._manifolds import Manifold
from jaxmajor._messages import brief
from jaxmajor._types import Floats, PyTree, record


class Symmetry(enum.Enum):
    """Which solutions of equal value are one optimum."""

    UNKNOWN = enum.auto()
    """All of them."""
    NONE = enum.auto()
    """Only equal matrices."""
    COLUMNS = enum.auto()
    """Those that differ in the order and signs of their columns."""
    SPAN = enum.auto()
    """Those with the same column space."""


@record
class Task:
    """One optimisation problem, or a stack of them that differ only in data."""

    objective: Callable[..., Any]
    """`objective(x, *args, *case)`, a scalar. It is a pytree: a `UserFunction`, or a
    `jax.tree_util.Partial` of a module-level function."""
    manifold: Manifold
    maximize: bool = False
    args: tuple[PyTree, ...] = ()
    cases: tuple[Floats, ...] = ()
    """Arrays whose leading axis runs over the problems of a stack."""
    good_starts: Floats | None = None
    """Points of the manifold to try first, shape (n, *manifold.shape)."""
    random_starts: Manifold | None = None
    """Where the other starts are drawn, if not from `manifold`."""
    symmetry: Symmetry = Symmetry.UNKNOWN
    kernels: Mapping[str, Callable[[], Any]] = dataclasses.field(default_factory=dict)
    """The problem's own solvers by name. Each is built only if it is chosen."""
    default_solver: str = "accelerated"
    direct: Callable[[Floats, int], float] | None = None
    """`direct(x, case)` is the objective by an ordinary call of the user's own function."""
    magnification: float = 1.0
    """How much larger an error in x can be in the matrix that the user sees."""
    weakness: str = ""
    """What in the data would explain a failure, with its remedy."""

    @property
    def sign(self) -> float:
        """What turns the objective into one to minimise, and back."""
        return -1.0 if self.maximize else 1.0

    @property
    def case_count(self) -> int:
        return len(self.cases[0]) if self.cases else 1


@dataclasses.dataclass(frozen=True)
class UserFunction:
    """A user's scalar function of one matrix, which `prepare` replaces by its trace."""

    function: Callable[..., Any]
    shape: tuple[int, ...]
    role: str
    """Its name in messages."""
    args: tuple[Any, ...] = ()
    params: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def __call__(self, x: Any) -> Any:
        return self.function(x, *self.args, **self.params)

    def directly(self, x: Floats) -> float:
        """The value at x, with none of our tracing, caching or batching."""
        call, arrays = _with_arrays_apart(self)
        with snapshots(), jax.disable_jit():
            return float(call(*jax.tree.map(jnp.asarray, (_cast(x), arrays))))


def prepare(tree: PyTree, *, plain: bool = False) -> PyTree:
    """Make `tree` fit to be an argument of compiled code, in the current precision."""

    def convert(leaf: Any) -> Any:
        if not isinstance(leaf, UserFunction):
            return _cast(leaf)
        call, arrays = _with_arrays_apart(leaf)
        if plain:  # A new function is in no cache.
            return jax.tree_util.Partial(snapshots()(lambda arrays, x: call(x, arrays)), arrays)
        x = jax.ShapeDtypeStruct(leaf.shape, jax.dtypes.canonicalize_dtype(float))
        return jax.tree.map(
            _cast, jax.tree_util.Partial(_call_staged, stage(call, x, arrays), arrays)
        )

    return jax.tree.map(convert, tree)


def _cast(leaf: Any) -> Any:
    if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return leaf
    array = np.asarray(leaf)
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)


def _with_arrays_apart(user: UserFunction) -> tuple[Callable[..., Any], dict[int, Any]]:
    """Arrays and floats among the arguments are traced; the rest reach the function as given."""
    leaves, structure = jax.tree.flatten((user.args, dict(user.params)))
    arrays = {i: as_traced(leaf) for i, leaf in enumerate(leaves) if is_traced(leaf)}

    def call(x: Any, traced: dict[int, Any]) -> Any:
        args, params = jax.tree.unflatten(structure, [traced.get(*e) for e in enumerate(leaves)])
        return checked_scalar(user.role, lambda: user.function(x, *args, **params))

    return call, arrays


def _call_staged(staged: Staged, arrays: PyTree, x: Any) -> Any:
    return staged(x, arrays)


def is_traced(leaf: Any) -> bool:
    if isinstance(leaf, int | np.integer | np.bool_):
        return False
    if isinstance(leaf, float | jax.Array):
        return True
    return hasattr(leaf, "__array__") and np.asarray(leaf).dtype.kind in "biufc"


def as_traced(leaf: Any) -> Any:
    """Floats of any width become floats of the working precision."""
    if isinstance(leaf, jax.Array) and not jnp.issubdtype(leaf.dtype, jnp.floating):
        return _cast(leaf)
    array = np.array(leaf)
    return _cast(array.astype(float) if array.dtype.kind == "f" else array)


def checked_scalar(role: str, call: Callable[[], Any]) -> Any:
    """The result of `call`, with JAX's long tracing errors put in a line."""
    try:
        value = call()
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"the {role} hands its argument to NumPy, SciPy or pandas, which JAX cannot "
            "differentiate; "
            "write it with jax.numpy or jax.scipy"
        ) from _only_the_place(error)
    except (jax.errors.ConcretizationTypeError, jax.errors.NonConcreteBooleanIndexError) as error:
        raise TypeError(
            f"the {role} branches on its argument or on a float parameter (`if`, `max`, "
            "`sorted`, `float`, `math`, a boolean mask); use jnp.where, jnp.sort and other "
            " jax.numpy functions"
        ) from _only_the_place(error)
    except (AttributeError, ValueError) as error:
        if "Tracer" not in str(error):
            raise
        raise TypeError(
            f"the {role} treats its argument as a data frame, but it is a JAX array; "
            "use jax.numpy on it, and np.asarray on any frame that it meets"
        ) from _only_the_place(error)
    if not isinstance(value, jax.Array | np.ndarray | np.number | float):
        raise TypeError(f"the {role} must return one real number, but returned {brief(value)}")
    if jnp.ndim(value) != 0:
        raise TypeError(
            f"the {role} must return a scalar, but returned an array of shape "
            f"{jnp.shape(value)}; reduce it, for instance with jnp.sum"
        )
    if not jnp.issubdtype(jnp.result_type(value), jnp.floating):
        raise TypeError(
            f"the {role} must return a real float, but returned {jnp.result_type(value)}; "
            "only a real function has a gradient to follow"
        )
    return jnp.asarray(value)


def _only_the_place(error: Exception) -> Exception:
    """Keep the traceback, which shows the user's line, without JAX's page of explanation."""
    return TypeError("it happened here").with_traceback(error.__traceback__)

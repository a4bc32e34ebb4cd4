"""What a search returns. Each problem adds its own solution fields to these."""

from collections.abc import Callable, Mapping
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from jaxmajor._display.render import Displayed
from jaxmajor._display.report import Report, Table
from jaxmajor._messages import counted
from jaxmajor._search.curvature import Kind
from jaxmajor._search.run import Status
from jaxmajor._types import Bools, Floats, Ints, record

_OPTIMA_SHOWN = 8
_SOLVER_TITLES = {
    "accelerated": "L-BFGS",
    "lbfgs": "L-BFGS",
    "newton": "Newton",
    "bsv": "BSV with doubling alpha",
}


@record
class Runs(Displayed):
    """How each start fared, in the order of the starts."""

    value: Floats
    steps: Ints
    stationarity: Floats
    """Jennrich's index v at the end of the run."""
    status: Ints
    """Codes that compare equal to the members of `Status`."""
    optimum: Ints
    """The rank of the optimum reached, 0 for the best, or -1 if the run did not converge."""

    @property
    def converged(self) -> Bools:
        return np.asarray(self.status == Status.CONVERGED)

    def __len__(self) -> int:
        return len(self.value)

    def _outcomes(self) -> str:
        counts = np.bincount(self.status.ravel(), minlength=len(Status))
        parts = (f"{counts[status]:,} {_words(status)}" for status in Status if counts[status])
        return f"{counted(self.value.size, 'start')}: {', '.join(parts)}"

    def _table(self) -> Table:
        names = np.array([_words(status) for status in Status], object)
        columns = {
            "value": self.value.ravel(),
            "steps": self.steps.ravel(),
            "stationarity": self.stationarity.ravel(),
            "status": names[self.status.ravel()],
            "optimum": self.optimum.ravel(),
        }
        formats = ".7g", "d", ".1e", "", "d"
        return Table("runs", range(self.value.size), columns, formats, most_rows=10)

    def _report(self) -> Report:
        return Report(self._outcomes(), [], [self._table()])


def _words(status: Status) -> str:
    return status.name.lower().replace("_", " ")


@record
class History:
    """Arrays of shape (starts, steps + 1). Column 0 is the start; NaN follows a run's end."""

    value: Floats
    stationarity: Floats

    def __repr__(self) -> str:
        return f"History(value, stationarity; each of shape {self.value.shape})"


@record
class Settings:
    """The search options as they were applied."""

    maximize: bool
    solver: str
    seed: int | None
    """None if a JAX key was given."""
    rtol: float
    atol: float
    max_steps: int
    dtype: str
    _distance: float = 0.0
    """The default tolerance, if it was in force. Then `rtol` only said when to apply it."""
    _rescue: bool = False
    _plain: bool = False

    def __repr__(self) -> str:
        seed = "from a key" if self.seed is None else self.seed
        solver = _SOLVER_TITLES.get(self.solver, self.solver) + " then Newton" * self._rescue
        tolerances = f"distance {self._distance:g}" if self._distance else f"rtol {self.rtol:g}"
        tolerances += f", atol {self.atol:g}" * bool(self.atol)
        return (
            f"solver {solver}, seed {seed}, {tolerances}, "
            f"at most {counted(self.max_steps, 'step')}, {self.dtype}" + ", plain" * self._plain
        )


class Solution(Displayed):
    """Base of a problem's own fields, which its result and each of its optima both have."""

    def _title(self) -> str:
        raise NotImplementedError

    def _facts(self) -> list[str]:
        return []

    def _tables(self) -> list[Table]:
        raise NotImplementedError


@record
class Optimum(Solution):
    """One local optimum."""

    value: float
    count: int
    """The starts that reached it."""
    share: float
    """`count` as a fraction of all starts."""
    kind: Kind
    """"strict"; "flat" if some direction has no curvature, so the solution may not be unique;
    "saddle" if nudging the run did not free it; "unchecked" if the Hessian is no guide there."""

    def _report(self) -> Report:
        reached = f"reached from {counted(self.count, 'start')} ({self.share:.1%})"
        facts = [f"Value {self.value:.7g} ({self.kind}), {reached}", *self._facts()]
        return Report(self._title(), facts, self._tables())


_O = TypeVar("_O", bound=Optimum, covariant=True)


@record
class Result(Solution, Generic[_O]):
    """The best solution found, and the evidence for it."""

    value: float
    converged: bool
    runs: Runs
    optima: tuple[_O, ...]
    """The distinct local optima, best first, up to `max_optima` of them."""
    optima_found: int
    """How many there were, listed or not."""
    unseen: float
    """The chance that one more start would find a new optimum: Good and Turing's estimate,
    the fraction of starts whose optimum no other start reached."""
    history: History | None
    settings: Settings
    _value_gap: float
    """Values nearer than this to the best cannot be told from it."""

    def _report(self) -> Report:
        goal = "Maximised" if self.settings.maximize else "Minimised"
        verdict = "converged" if self.converged else "NOT converged"
        facts = [f"{goal}: value {self.value:.7g}, {verdict}", *self._facts()]
        facts += [self.runs._outcomes(), *self._optima_facts(), f"Settings: {self.settings}"]
        optima = [self._optima_table()] if self.optima else []
        return Report(self._title(), facts, self._tables() + optima)

    def _optima_facts(self) -> list[str]:
        if not self.optima:
            return []
        chance = f"about {self.unseen:.2g}" if self.unseen else f"under {1 / len(self.runs):.2g}"
        found = counted(self.optima_found, "optimum", "optima")
        listed = f" (best {len(self.optima):,} listed)" * (self.optima_found > len(self.optima))
        facts = [f"{found} found{listed}; the chance of a new one per start is {chance}"]
        if not self.converged:
            facts.append("The run shown did not converge, but it beats every optimum")
        elif self.optima[0].kind == "flat":
            facts.append("The best is flat in some direction, so it may not be unique")
        return facts

    def _optima_table(self) -> Table:
        fields = "value", "count", "share", "kind"
        columns = {name: [getattr(o, name) for o in self.optima] for name in fields}
        formats = "#.7g", ",d", ".1%", ""
        return Table("optima", range(len(self.optima)), columns, formats, most_rows=_OPTIMA_SHOWN)

    def _frame_tables(self) -> list[Table]:
        return [*self._tables(), self._optima_table(), self.runs._table()]


_R = TypeVar("_R", bound=Result[Any])


class Found(NamedTuple):
    """The outcome of a search, for the problem to put in its own terms."""

    x: Floats
    """The matrix of each listed optimum, after that of the best run if it did not converge."""
    values: Floats
    """The objective at each x, in the sign that the problem wrote."""
    optima: list[dict[str, Any]]
    """The fields of each `Optimum`."""
    summary: dict[str, Any]
    """The fields of `Result`, but for `optima`."""
    scale: float
    values_at: Callable[..., Floats]
    """The objective at a stack of points (of the first case, or of the cases given next),
    by the program that is already compiled."""

    def detached(self) -> "Found":
        """Without the compiled program, so that it can be kept and pickled."""
        return self._replace(values_at=None)  # type: ignore[arg-type]

    def build(
        self,
        result_type: type[_R],
        optimum_type: type[Optimum],
        solutions: Mapping[str, Any],
        **common: Any,
    ) -> _R:
        """Typed results. `solutions` has one entry per x in each field; `common` goes to all."""
        fields = [
            {name: _plain(stack[i]) for name, stack in solutions.items()} | common
            for i in range(len(self.x))
        ]
        listed = fields[len(fields) - len(self.optima) :]
        optima = tuple(optimum_type(**o, **own) for o, own in zip(self.optima, listed, strict=True))
        return result_type(**self.summary, optima=optima, **fields[0])


def _plain(entry: Any) -> Any:
    return entry.item() if isinstance(entry, np.generic) else entry

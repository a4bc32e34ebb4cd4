"""Whether a search can be trusted: checks that it follows the function that the user wrote, and
warnings about its answer, each with its cause and remedy.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmajor._jax.jaxprs import CUSTOM_RULES
from jaxmajor._kinks import advice_on_stalling, culprits
from jaxmajor._loop import Batching, Minimization, Paused, Runner, Status, is_users
from jaxmajor._manifolds.manifolds import BUILT_IN, is_bounded
from jaxmajor._manifolds.product import single_parts
from jaxmajor._messages import ConvergenceWarning, counted, option, warn
from jaxmajor._search.outcome import SearchOutcome
from jaxmajor._search.results import Runs, describe_runs
from jaxmajor._search.task import Symmetry, Task
from jaxmajor._types import Bools, Floats, Ints
from jaxmajor._verdict.quotient import ignores_rotation, rotated_axis

_MOST_CASES = 5
_ADVICE = {
    Status.STALLED: "no step improves it although its gradient is not zero; "
    "check that the objective has no jump, and any derivative written by hand",
    Status.COLLAPSED: "its factors collapsed; check `maximize` and `params`, or try fewer factors",
    Status.NOT_FINITE: "its value is not finite; guard any log, root or division",
}
_STAIRCASE = (
    "the gradient is zero at every start, so no run moved. The objective changes only by jumps, "
    "which come from {}; replace any count, threshold or rounding by something continuous"
)
_NAN_GRADIENT = (
    "its value is finite but its gradient is not. jnp.nansum and jnp.where hide a NaN from the "
    "value only, so replace it before any arithmetic, as in "
    "jnp.where(known, L - jnp.nan_to_num(target), 0), and keep zeros out of roots and logs"
)


class Disagreement(ValueError):
    """Two evaluations at one point differ. Under `plain` both are JAX's, so the function does."""

    def __init__(self, values: str) -> None:
        super().__init__(
            f"{values}, so it changes from call to call; draw any random numbers once, outside it"
        )
        self.values = values


class SecondOpinion:
    """The objective's values from a new trace, batched by JAX alone. It compiles meanwhile."""

    def __init__(self, runner: Runner) -> None:
        self._runner, self._eps = runner, float(np.finfo(runner.point.dtype).eps)
        self._values = runner.retraced(_value, Batching(1, "least"), runner.point)

    def on_random_points(self, at_typical: Paused) -> None:
        """They catch a wrong function that happens to be right at its own optimum."""
        own = at_typical[self._cases()]
        # Cancellation may cost the values that share of their digits before it stops a search.
        slack = max(self._eps, self._runner.survey.narrowed) ** 0.4 * self._runner.scales[own.case]
        self._compare(own.x.fetch(), own.case, own.value, slack, "a random point")

    def on_the_best(self, outcomes: list[SearchOutcome], sign: float) -> None:
        """Not on a kink, or where a run has failed, since rounding is magnified there."""
        for case in self._cases() if not self._runner.setup.plain else ():
            if (own := outcomes[case]).converged and own.kinds[0] != "kink":
                slack = 100 * (own.value_gap + self._eps * own.scale)
                self._compare(
                    own.x[:1], np.array([case]), sign * own.values[:1], slack, "the result"
                )

    def _cases(self) -> Ints:
        return np.unique(np.linspace(0, len(self._runner.scales) - 1, _MOST_CASES, dtype=int))

    def _compare(self, x: Floats, case: Ints, ours: Floats, slack: float, where: str) -> None:
        theirs, sign = self._values(case, x), np.sign(self._runner.problem.factor)
        with np.errstate(invalid="ignore"):
            wrong = np.isfinite(ours) & ~(abs(theirs - ours) <= slack + 1e4 * self._eps * abs(ours))
        if wrong.any():  # A function that is constant has no scale, and its values are noise.
            wrong &= ~(abs(theirs - ours) <= 100 * self._noise(x, case))
        if wrong.any():
            theirs, ours = (sign * each[wrong][0] for each in (theirs, ours))
            raise Disagreement(
                f"your function gives {theirs:.10g} at {where}, but the search computed {ours:.10g}"
            )

    def _noise(self, x: Floats, case: Ints) -> Floats:
        """How far apart the values lie at points that differ from x only in the last digits."""
        factors = 1 + 100 * self._eps * np.random.default_rng(0).normal(size=(8, *x.shape))
        around, cases = (x * factors).reshape(-1, *x.shape[1:]).astype(x.dtype), np.tile(case, 8)
        both = self._values(cases, around), self._runner.evaluate(around, cases).value
        return np.asarray(np.ptp(np.reshape(both, (2, 8, -1)), axis=1).sum(axis=0))


def _value(problem: Minimization, x: Array) -> Array:
    return problem.factor * jax.tree.leaves(problem.objective(x, *problem.args))[0]


def require_true_gradient(runner: Runner, at_typical: Paused, lengths: Floats) -> None:
    """The gradient of a user's function must be the slope of its values.

    It fails if it is off by a hundredth at most of the points, in a way that two step lengths agree
    on. Without a rule by hand, only our own batching could be at fault, and two points will do.
    """
    by_hand = not runner.operations.isdisjoint({"stop_gradient", *CUSTOM_RULES})
    if not by_hand and (runner.setup.plain or not runner.operations):
        return
    own = at_typical[at_typical.case == 0][: None if by_hand else 2]
    eps = float(np.finfo(runner.point.dtype).eps)
    x = own.x.fetch()
    way = runner.tangents(x, np.random.default_rng(0).normal(size=x.shape) * lengths)[0]
    steps = max(eps, runner.survey.narrowed) ** (1 / 3) * np.array([1, -1, 3, -3])
    around = (x + np.multiply.outer([*steps, 0], way)).reshape(-1, *x.shape[1:])
    there = runner.evaluate(around, np.tile(own.case, 5))
    values = there.value.reshape(5, -1)[:4].astype(float)
    claimed = (there.gradient[-len(x) :] * way).reshape(len(x), -1).sum(axis=1)
    with np.errstate(all="ignore"):
        fine, coarse = (values[::2] - values[1::2]) / (2 * steps[::2, None])
        noise = 10 * abs(fine - coarse) + 10 * eps * abs(values[0]) / steps[0]
        wrong = abs(fine - claimed) > noise + 1e-2 * (abs(fine) + abs(claimed))
    if wrong.mean() > 0.5 and not by_hand:
        raise Disagreement(
            "the gradient that the search computed is not the slope of your function"
        )
    if wrong.mean() > 0.5:
        raise ValueError(
            "the gradient of your function is not the slope of its values, so no run could be "
            "judged; remove jax.lax.stop_gradient, or correct the custom_jvp or custom_vjp rule. "
            "For a reweighting scheme, write the function that it minimises"
        )


def is_invariant(task: Task, runner: Runner, at_typical: Paused) -> bool:
    """Whether a user's objective ignores a common rotation. If it was declared to, it must."""
    found = bool(runner.operations) and ignores_rotation(runner, at_typical)
    if Symmetry.ROTATION in jax.tree.leaves(task.symmetry) and not found:
        fault = "the objective changes when the points in x are rotated together"
        if rotated_axis(task.manifold) is None:
            fault = (
                f"that is for a matrix on Oblique, Stiefel or Euclidean, not for {task.manifold}"
            )
        raise ValueError(f"symmetry is 'rotation', but {fault}; drop symmetry=")
    return found


class Doubts(NamedTuple):
    """What the warnings need to know of a search, besides its outcomes."""

    task: Task
    nonsmooth: frozenset[str]
    """The objective's operations that may kink or jump."""
    lengths: Floats
    """The manifold's `typical_lengths`."""
    named: bool
    """Whether the user chose the solver."""
    enough_starts: bool

    def warn(self, outcomes: list[SearchOutcome]) -> None:
        _require_a_finite_value(outcomes)
        for doubt in _DOUBTS:
            if messages := {i: text for i, o in enumerate(outcomes) if (text := doubt(self, o))}:
                first, matrices = min(messages), counted(len(messages), "matrix", "matrices")
                where = f" for {matrices}, first at index {first}" * (len(outcomes) > 1)
                warn(messages[first].replace("{where}", where), ConvergenceWarning)
        if not self.enough_starts:
            warn(
                f"{option('starts', repr('auto'))} stopped at its cap of {len(outcomes[0].runs):,} "
                "with the best optimum rare or new ones still appearing; pass a larger count to "
                "search on",
                ConvergenceWarning,
            )

    def any_of_each(self, outcomes: list[SearchOutcome]) -> Bools:
        _require_a_finite_value(outcomes)
        return np.array([any(doubt(self, each) for doubt in _DOUBTS) for each in outcomes])


def _require_a_finite_value(outcomes: list[SearchOutcome]) -> None:
    runs = outcomes[0].runs
    if not any(np.isfinite(each.values).any() or each.runs.steps.any() for each in outcomes):
        raise ValueError(
            f"the objective is {runs.value[0]} at every start; look for a log, root or "
            "division outside its domain, or for NaN in its data"
        )


def _every_run(outcome: SearchOutcome) -> Runs:
    if not len(outcome.hops):
        return outcome.runs
    both = vars(outcome.runs), vars(outcome.hops)
    return Runs(**{name: np.concatenate([each[name] for each in both]) for name in both[0]})


def _none_converged(search: Doubts, outcome: SearchOutcome) -> str | None:
    if outcome.runs.converged.any() or outcome.hops.converged.any():
        return None
    return (
        f"no start converged{{where}} ({describe_runs(outcome.runs)}). "
        f"The best run is returned: {_advice(search, outcome)}"
    )


def _best_did_not_converge(search: Doubts, outcome: SearchOutcome) -> str | None:
    runs, sign = _every_run(outcome), search.task.sign
    if outcome.converged or not runs.converged.any():
        return None
    optimum = sign * np.min(sign * runs.value[runs.converged])
    return (
        f"the best run did not converge{{where}}. It is returned, since its value of "
        f"{outcome.values[0]:.7g} beats the best optimum's {optimum:.7g}: "
        + _advice(search, outcome)
    )


def _better_runs_are_unusable(search: Doubts, outcome: SearchOutcome) -> str | None:
    runs, best = _every_run(outcome), search.task.sign * outcome.values[0]
    if not outcome.counts or runs.converged.all():
        return None
    better = (runs.optimum < 0) & (
        search.task.sign * runs.value < best - outcome.value_gap - 1e-9 * abs(best)
    )
    if not better.any():
        return None
    collapsed = (runs.status[better] == Status.COLLAPSED).any()
    cause = "by collapsing their factors" if collapsed else "by becoming infinite"
    weakness = f"; {search.task.weakness}" if search.task.weakness else ""
    return (
        f"{counted(better.sum(), 'run')} beat the returned value{{where}}, but only {cause}. "
        f"The result is a local optimum, and the objective may have no global one{weakness}"
    )


def _vanished(search: Doubts, outcome: SearchOutcome) -> str | None:
    """A gradient that has underflowed looks like that of a flat optimum."""
    runs = _every_run(outcome)
    if not (is_users(search.task.objective) and outcome.converged and outcome.kinds[0] == "flat"):
        return None
    motionless = not (runs.stationarity.any() or runs.steps.any() or outcome.scale)
    # Where starts cover the whole manifold, one value at all of them means a constant.
    bounded = all(map(is_bounded, single_parts(search.task.manifold)))
    if motionless and (outcome.optima_found > 2 or not bounded):
        return (
            "the gradient is zero at every start{where}, so no run moved. Unless the objective is "
            "constant, it underflows or changes only by jumps; take its log, or pass nearer starts"
        )
    return _ran_out(search, outcome, runs.stationarity[runs.optimum == 0].min())


def _saddle(_: Doubts, outcome: SearchOutcome) -> str | None:
    if outcome.kinds[:1] != ["saddle"]:
        return None
    return "the best point found{where} is a saddle; add starts or steps"


_DOUBTS = _none_converged, _best_did_not_converge, _better_runs_are_unusable, _vanished, _saddle


def _ran_out(search: Doubts, outcome: SearchOutcome, v: float) -> str | None:
    if not (outcome.levels_off or (_size(search, outcome) > 30 and v < 1e-100)):
        return None
    return (
        f"x ran out to {np.abs(outcome.x[0]).max():.3g}, where the gradient vanishes, so the "
        "objective may have no optimum at any finite x; add a penalty or a constraint"
    )


def _size(search: Doubts, outcome: SearchOutcome) -> float:
    """That of the result, in lengths of a random start."""
    return float(np.abs(outcome.x[0] / search.lengths).max())


def _advice(search: Doubts, outcome: SearchOutcome) -> str:
    if _size(search, outcome) > 1e30 and not outcome.levels_off:
        return "x ran off towards infinity, so the objective looks unbounded; check its sign"
    if ran_out := _ran_out(search, outcome, outcome.runs.stationarity.min()):
        return ran_out
    own = [part for part in single_parts(search.task.manifold) if type(part) not in BUILT_IN]
    edge = f"; check too that {own[0]} is smooth and has no edge" if own else ""
    return _advice_by_status(search, outcome) + edge


def _advice_by_status(search: Doubts, outcome: SearchOutcome) -> str:
    runs, value = _every_run(outcome), outcome.values[0]
    alike = (runs.value == value) | (np.isnan(runs.value) & np.isnan(value))
    status = Status(runs.status[alike & ~runs.converged][0])
    if status == Status.NOT_FINITE and np.isfinite(value):
        return _NAN_GRADIENT
    if (operations := search.nonsmooth) and status == Status.STALLED:
        if not runs.stationarity.any():
            return _STAIRCASE.format(culprits(operations) or "its steps")
        return search.task.weakness or advice_on_stalling(operations, search.named)
    if search.task.weakness or status != Status.OUT_OF_STEPS:
        return search.task.weakness or _ADVICE[status]
    more = f"raise {option('max_steps')} or {option('rtol')}"
    if not search.named:
        return more
    return f"{more}; if it is ill-conditioned, drop {option('solver', '')} to use the default"

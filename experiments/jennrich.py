"""Jennrich (2001), A simple general procedure for orthogonal rotation: his figures and ours.

Runs stop at v <= 1e-6, as his do. He counts floating-point operations; we count steps and
time them, so compare his ratios of BSV to pairwise with ours.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.stats import ortho_group

import jaxmajor as jm

Checks = Iterator[tuple[str, Any]]

PERFECT = np.kron(np.eye(10), np.ones((10, 1)))
PLAIN_BSV = jm.solvers.BSV(alpha=0)
STOP: dict[str, Any] = {"atol": 1e-6, "rtol": 0, "max_steps": 20_000, "progress": False}
SAME_VALUE = 1e-8

# For Problems 1 to 3: the operations of BSV and of pairwise, in 10,000s, and of 100 matrices
# those on which the two agreed and those on which BSV ended higher.
TABLES = {
    "Table 1, quartimax": (
        0.0,
        [(46.88, 53.18, 100, 0), (163.47, 102.18, 100, 0), (2844, 896, 89, 8)],
    ),
    "Table 2, varimax": (
        1.0,
        [(97.80, 76.83, 100, 0), (82.37, 194.76, 100, 0), (2919, 1388, 86, 5)],
    ),
}
QUARTIMIN_TRACE = 77.3442, 56.9363, 26.2816, 5.8018, 0.0585, 0.0


def loadings(problem: int, count: int, rng: np.random.Generator) -> np.ndarray:
    if problem == 3:
        return rng.normal(size=(count, *PERFECT.shape))
    turns = ortho_group.rvs(10, count, random_state=rng).reshape(-1, 10, 10)
    return (PERFECT + 0.2 * (problem == 2)) @ turns


def orthomax(stack: np.ndarray, gamma: float, solver: Any, **options: Any) -> Any:
    """By default from the identity alone."""
    options = STOP | {"starts": 1} | options
    return jm.rotate_many(stack, "orthomax", params={"gamma": gamma}, solver=solver, **options)


def seconds(stack: np.ndarray, gamma: float, solver: Any) -> float:
    """Many starts on a few matrices, so that the steps outweigh the checking of optima."""
    began = time.perf_counter()
    orthomax(stack[: 1 + len(stack) // 25], gamma, solver, starts=2 * len(stack), max_optima=1)
    return time.perf_counter() - began


def quartimin(L: np.ndarray) -> np.ndarray:
    """On his scale, four times that of `jaxmajor.criteria.quartimin`."""
    return np.sum(np.sum(L**2, axis=-1) ** 2 - np.sum(L**4, axis=-1), axis=-1)


def tables(count: int, rng: np.random.Generator) -> Checks:
    stacks = {problem: loadings(problem, count, rng) for problem in (1, 2, 3)}
    for title, (gamma, reported) in TABLES.items():
        print(f"\n{title}: {count} matrices a problem (he had 100); his figures in brackets")
        print("problem  BSV steps  sweeps  time (operations) BSV/pairwise   agree  BSV higher")
        for (problem, stack), his in zip(stacks.items(), reported, strict=True):
            bsv, pairwise = (orthomax(stack, gamma, s) for s in (PLAIN_BSV, "pairwise"))
            ratio = seconds(stack, gamma, PLAIN_BSV) / seconds(stack, gamma, "pairwise")
            lead = pairwise.value - bsv.value  # We minimise the negated criterion.
            agree, higher = np.sum(np.abs(lead) <= SAME_VALUE), np.sum(lead > SAME_VALUE)
            print(
                f"{problem:7} {bsv.runs.steps.mean():10.1f} {pairwise.runs.steps.mean():7.1f} "
                f"{ratio:21.2f} ({his[0] / his[1]:.2f}) "
                f"{agree:4} ({his[2]:3}) {higher:5} ({his[3]})"
            )
            name = f"{title}, problem {problem}"
            yield f"{name}: all converge", bsv.converged.all() and pairwise.converged.all()
            yield f"{name}: values agree", agree >= (count / 2 if problem == 3 else count)
            if problem == 1:
                yield f"{name}: perfect structure", quartimin(bsv.loadings).max() < 1e-9


def quartimin_trace(rng: np.random.Generator, *, with_cubimax: bool) -> Checks:
    stack = loadings(1, 1, rng)
    with warnings.catch_warnings(action="ignore", category=jm.ConvergenceWarning):
        stopped = [orthomax(stack, 0.0, PLAIN_BSV, max_steps=steps) for steps in range(9)]
    trace = np.array([quartimin(fit.loadings[0]) for fit in stopped])
    print("\nQuartimin after each quartimax step. His rotation is not given, so ours is another")
    print("his ", *(f"{value:8.4f}" for value in QUARTIMIN_TRACE))
    print("ours", *(f"{value:8.4f}" for value in trace))
    yield "the quartimin value falls to zero", np.diff(trace).max() < 1e-9 and trace[-1] < 5e-5
    if with_cubimax:
        fit = jm.rotate(stack[0], "cubimax", solver=PLAIN_BSV, starts=1, history=True, **STOP)
        assert fit.history is not None
        near = np.argmax(fit.history.value[0] - fit.value < 5e-5)
        print(f"Cubimax: four decimals after {near} steps (5), v <= 1e-6 after {fit.runs.steps[0]}")
        yield "cubimax finds the perfect structure", quartimin(fit.loadings) < 1e-9


def dedicom(count: int, rng: np.random.Generator, *, with_others: bool) -> Checks:
    # The residual has twice the gradient of his f, so his increment 0.1 and v <= 1e-6 double.
    solvers = {"kiers-fixed": "kiers-fixed", "adaptive": jm.solvers.BSV(alpha=0, increment=0.2)}
    if with_others:
        solvers |= {name: name for name in ("kiers", "takane", "accelerated")}
    stop = STOP | {"atol": 2e-6, "max_optima": 1}
    matrices = rng.normal(size=(count, 10, 10))
    print(f"\nDEDICOM: {count} normal 10 by 10 matrices, rank 5, from the first columns of I")
    print("Each solver is compared with Kiers' fixed alpha; steps are those of converged runs")
    print("solver       converged   steps  fewer steps  less time  agree  fits better")
    rows = {}
    for name, solver in solvers.items():
        with warnings.catch_warnings(action="ignore", category=jm.ConvergenceWarning):
            fits = [jm.dedicom(Y, 5, solver=solver, starts=np.eye(10, 5), **stop) for Y in matrices]
            began = time.perf_counter()
            for Y in matrices[: 1 + count // 25]:
                jm.dedicom(Y, 5, solver=solver, starts=count, **stop)
        elapsed = time.perf_counter() - began
        steps = np.mean([fit.runs.steps[0] for fit in fits if fit.converged])
        rows[name] = elapsed, steps, np.array([fit.value for fit in fits])
        fixed_time, fixed_steps, fixed_values = rows["kiers-fixed"]
        lead, converged = fixed_values - rows[name][2], sum(fit.converged for fit in fits)
        agree = np.sum(np.abs(lead) <= SAME_VALUE)
        print(
            f"{name:12} {converged:9} {steps:7.1f} {fixed_steps / steps:11.2f}x "
            f"{fixed_time / elapsed:9.2f}x {agree:6} {np.sum(lead > SAME_VALUE):12}"
        )
        # Takane's rule can cycle, and the adaptive one stalls once rounding hides its gains.
        if name in ("takane", "adaptive"):
            yield f"DEDICOM, {name}: nearly all converge", converged >= 0.95 * count
        else:
            yield f"DEDICOM, {name}: all converge", converged == count
        if name == "adaptive":
            yield "DEDICOM: the adaptive rule saves steps", fixed_steps > 2 * steps
            yield "DEDICOM: values agree", agree >= count / 2
    print("His adaptive rule: 100 converged, 4.09x fewer operations, 91 agree, 5 fit better")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="8 matrices a problem, not 100")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    count, full = 8 if options.quick else 100, not options.quick
    streams = np.random.default_rng(options.seed).spawn(3)
    checks = [
        *tables(count, streams[0]),
        *quartimin_trace(streams[1], with_cubimax=full),
        *dedicom(count, streams[2], with_others=full),
    ]
    failed = [f"FAILED: {claim}" for claim, holds in checks if not holds]
    print(f"\n{len(checks) - len(failed)} of {len(checks)} checks hold")
    sys.exit("\n".join(failed) or None)


if __name__ == "__main__":
    main()

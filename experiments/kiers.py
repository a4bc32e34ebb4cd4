"""Kiers (1995): his Table 2 beside ours, what five starts miss, and his equation 19.

Usage: python -m experiments.kiers [--quick]

The paper does not say how its random matrices were drawn. Entries uniform on (-0.5, 0.5) give
iteration counts like his.
"""

import argparse
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

import jaxmajor as jm

Floats = npt.NDArray[np.float64]
Size = tuple[int, int, int]

FUNCTIONS: dict[str, dict[str, Any]] = {
    "h1~": {"columnwise": True},
    "H1": {},
    "h2~": {"columnwise": True, "squared": True},
    "H2": {"squared": True},
}
# For each (n, p, r), the local maxima and mean iterations of each function. One is illegible.
TABLE_2: dict[Size, tuple[tuple[int, ...], tuple[float, ...]]] = {
    (10, 2, 3): ((1, 1, 3, 3), (130.0, 30.4, 138.7, 46.2)),
    (10, 2, 6): ((3, 0, 0, 2), (308.1, 17.6, 147.0, 27.9)),
    (10, 4, 3): ((9, 9, 5, 5), (159.1, 43.4, 108.0, 58.4)),
    (10, 4, 6): ((5, 2, 3, 0), (288.7, np.nan, 177.6, 72.4)),
    (20, 2, 3): ((4, 6, 10, 5), (351.9, 56.1, 407.7, 120.4)),
    (20, 2, 6): ((9, 0, 4, 3), (492.5, 44.6, 390.3, 112.5)),
    (20, 4, 3): ((3, 9, 3, 5), (274.3, 69.7, 188.4, 122.2)),
    (20, 4, 6): ((6, 0, 10, 6), (406.2, 60.9, 332.5, 146.9)),
}
DATA_SETS, HIS_STARTS, HIS_GAIN = 5, 5, 1e-6
SHORTFALL = 0.001
"""A run further than this fraction below the best counts as a local maximum."""
AGREEMENT = 1.5


class Outcome(NamedTuple):
    """Of one function on one data set."""

    local_maxima: float
    steps: float
    missed: float
    """Whether his five starts fell short of the best of many."""
    share: float
    """The fraction of the many starts that did not."""
    optima: float


def data_sets(size: Size) -> Iterator[tuple[Floats, Floats]]:
    n, p, _ = size
    rng = np.random.default_rng([1995, *size])
    for _ in range(DATA_SETS):
        Z, Y = rng.uniform(-0.5, 0.5, (2, p, n, n))
        yield Z.mT @ Z, Y.mT @ Y + np.eye(n)


def compare(A: Floats, C: Floats, problem: dict[str, Any], many: dict[str, Any]) -> Outcome:
    his = jm.quotient_sum(A, C, **problem, starts=HIS_STARTS, min_gain=HIS_GAIN)
    ours = jm.quotient_sum(A, C, **problem, **many)
    near_best = (1 - SHORTFALL) * ours.value
    return Outcome(
        local_maxima=int(np.count_nonzero(his.runs.value < (1 - SHORTFALL) * his.value)),
        steps=his.runs.steps.mean(),
        missed=his.value < near_best,
        share=float(np.mean(ours.runs.value >= near_best)),
        optima=ours.optima_found,
    )


def simulate(size: Size, many: dict[str, Any]) -> list[list[Outcome]]:
    return [
        [
            compare(A, C, {"rank": size[2], "seed": seed, "max_optima": 1, **form}, many)
            for seed, (A, C) in enumerate(data_sets(size))
        ]
        for form in FUNCTIONS.values()
    ]


def print_row(label: object, cells: Any, spec: str = "") -> None:
    print(f"{label!s:<34}" + "".join(f"{cell:{spec}}".rjust(16) for cell in cells))


def print_beside(title: str, sizes: list[Size], his: Floats, ours: Floats, spec: str) -> None:
    print(f"\n{title}: Kiers / ours")
    print_row("(n, p, r)", FUNCTIONS)
    for size, *rows in zip(sizes, his, ours, strict=True):
        pairs = (f"{a:{spec}} / {b:{spec}}" for a, b in zip(*rows, strict=True))
        print_row(size, (pair.replace("nan", "?") for pair in pairs))


def table_2(sizes: list[Size], many: dict[str, Any]) -> Floats:
    """Print both studies, and return each function's geometric mean of our steps over his."""
    # Each has the axes: size, function, data set.
    local, steps, missed, share, optima = np.moveaxis(
        np.array([simulate(size, many) for size in sizes]), -1, 0
    )
    his_local, his_steps = np.array([TABLE_2[size] for size in sizes]).swapaxes(0, 1)
    print_beside("Local maxima in 25 runs", sizes, his_local, local.sum(axis=-1), ".0f")
    print_row("total, Kiers", his_local.sum(axis=0), ".0f")
    print_row("total, ours", local.sum(axis=(0, 2)), ".0f")

    print_beside("Mean iterations", sizes, his_steps, steps.mean(axis=-1), ".1f")
    ratios = np.exp(np.nanmean(np.log(steps.mean(axis=-1) / his_steps), axis=0))
    print_row("geometric mean of ours / his", ratios, ".2f")

    print(f"\nThe same {len(sizes) * DATA_SETS} problems with {many['starts']:,} starts each")
    print_row("", FUNCTIONS)
    print_row("five starts missed the best", missed.sum(axis=(0, 2)), ".0f")
    print_row("mean share of starts at the best", share.mean(axis=(0, 2)), ".1%")
    print_row("least share", share.min(axis=(0, 2)), ".1%")
    print_row("most optima", optima.max(axis=(0, 2)), ".0f")
    return ratios


def equation_19(A: Floats, C: Floats, x: Floats, steps: int) -> Iterator[float]:
    """h1 along the update that solves its stationarity equation the other way round."""
    for _ in range(steps):
        a, c = A @ x @ x, C @ x @ x
        yield float(np.sum(a / c))
        z = np.linalg.solve(np.tensordot(1 / c, A, 1), np.tensordot(a / c**2, C, 1) @ x)
        x = np.asarray(z / np.linalg.norm(z), float)


def oscillates() -> bool:
    A = np.array([[[14.0, -10], [-10, 9]], [[11, 8], [8, 11]]])
    C = np.array([[[3.0, 1], [1, 2]], [[9, -4], [-4, 5]]])
    start = np.array([1.0, 0])
    values = np.array(list(equation_19(A, C, start, 200)))
    monotone = jm.quotient_sum(A, C, starts=start[:, None], solver="kiers")
    print(f"\nFrom h1 = {values[0]:.5f}, equation 19 ends at", values[-4:].round(5))
    print(f"His monotone update reaches {monotone.value:.5f} in {monotone.runs.steps[0]} steps")
    alternates = abs(values[-1] - values[-3]) < 1e-8 and abs(values[-1] - values[-2]) > 0.1
    return bool(alternates and monotone.converged and monotone.value > values.max())


def main() -> None:
    parser = argparse.ArgumentParser(description="Reproduce the simulation of Kiers (1995).")
    parser.add_argument("--quick", action="store_true", help="the first row, with 20 starts")
    if parser.parse_args().quick:
        # One solver compiles half as much. One row is too noisy to judge function by function.
        ratios = table_2(list(TABLE_2)[:1], {"starts": 20, "solver": "kiers"})
        ratios = np.exp(np.log(ratios).mean(keepdims=True))
    else:
        ratios = table_2(list(TABLE_2), {"starts": 1000})
    if not oscillates():
        sys.exit("equation 19 did not oscillate below the maximum")
    if not np.all(np.abs(np.log(ratios)) <= np.log(AGREEMENT)):
        sys.exit(f"our iteration counts are {ratios.round(2)} times his, beyond {AGREEMENT}")


if __name__ == "__main__":
    main()

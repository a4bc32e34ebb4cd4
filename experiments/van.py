"""Nguyen Bac Van's concordance analysis on real data, with his formula for the number of steps.

Usage: python -m experiments.van [--quick]
"""

import argparse
import sys
from typing import Any

import numpy as np
import numpy.typing as npt

import jaxmajor as jm

Floats = npt.NDArray[np.float64]
ACCURACY = 1e-9


def formula(cross_covariances: list[Floats]) -> int:
    """m = min(p_1, ..., p_l, max_i rank A_i)."""
    ranks = [np.linalg.matrix_rank(A, rtol=1e-10) for A in cross_covariances]
    return int(min(*map(len, cross_covariances), max(ranks)))


def cross_covariance(X: Floats, Y: Floats) -> Floats:
    return (X - X.mean(axis=0)).T @ (Y - Y.mean(axis=0)) / len(X)


def on_iris() -> bool:
    iris = jm.datasets.iris()
    sepals, petals = np.hsplit(iris.values, 2)
    species = (np.array(iris.groups)[:, None] == np.unique(iris.groups)).astype(float)
    cases: dict[str, tuple[list[Floats], Floats, Any]] = {
        "sepals, petals | species": ([sepals, petals], species, "identity"),
        "the same, as correlations": ([sepals, petals], species[:, 1:], "mahalanobis"),
        "all four | species": ([iris.values], species[:, 1:], "mahalanobis"),
        "sepals, species | petals": ([sepals, species], petals, "identity"),
        "sepal length, petals | species": ([sepals[:, :1], petals], species, "identity"),
    }
    print(f"{'Iris: blocks | y':<32}{'formula':>8}{'steps':>6}  maxima")
    holds = True
    for name, (blocks, y, metrics) in cases.items():
        fit = jm.concordance(blocks, y, metrics=metrics)
        m = formula([cross_covariance(X, y) for X in blocks])
        print(f"{name:<32}{m:>8}{len(fit.values):>6} ", *(f"{v:.6g}" for v in fit.values))
        assert fit.block_scores is not None and fit.y_scores is not None
        reached = sum(np.diag(cross_covariance(s, fit.y_scores)) ** 2 for s in fit.block_scores)
        holds &= len(fit.values) == m and np.allclose(reached, fit.values, rtol=ACCURACY, atol=0)
    return holds


def degenerate_problem(rng: np.random.Generator) -> tuple[list[Floats], list[Floats]]:
    """Blocks of any rank, zero included, that each touch only some of y; and random metrics."""
    q, sizes = rng.integers(1, 7), rng.integers(1, 7, rng.integers(1, 5))
    blocks = []
    for p in sizes:
        rank = rng.integers(0, min(p, q) + 1)
        touched = rng.random(q) < 0.7
        blocks.append(rng.normal(size=(p, rank)) @ rng.normal(size=(rank, q)) * touched)
    roots = [rng.normal(size=(p, p)) for p in sizes]
    # A diagonal metric for y keeps blocks that touch different variables orthogonal.
    return blocks, [*(L @ L.T + np.eye(len(L)) for L in roots), np.diag(rng.uniform(1, 2, q))]


def on_degenerate_blocks(count: int) -> bool:
    rng = np.random.default_rng(2006)
    matches, free_choices, worst = 0, 0, 0.0
    for _ in range(count):
        blocks, metrics = degenerate_problem(rng)
        fit = jm.concordance(cross_covariances=blocks, metrics=metrics)
        matches += len(fit.values) == formula(blocks)
        free_choices += bool(np.any(fit.contributions <= 1e-20 * fit.values))
        for axes, M in zip((*fit.block_axes, fit.y_axes), metrics, strict=True):
            error = np.abs(axes.T @ M @ axes - np.eye(len(fit.values)))
            worst = max(worst, error.max(initial=0))
    print(f"\n{count:,} random problems; in {free_choices:,}, some block missed an axis of y")
    print(f"The formula gave the steps in {matches:,}; axes were orthonormal to {worst:.0e}")
    return matches == count and free_choices > 0 and worst < ACCURACY


def main() -> None:
    parser = argparse.ArgumentParser(description="Check Van's formula for the number of steps.")
    parser.add_argument("--quick", action="store_true", help="200 random problems, not 5,000")
    count = 200 if parser.parse_args().quick else 5000
    if not all([on_iris(), on_degenerate_blocks(count)]):
        sys.exit("a number of steps, a maximum or an axis is not what Van's paper says")


if __name__ == "__main__":
    main()

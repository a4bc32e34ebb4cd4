"""Every problem by its kernel, by BSV with our doubling alpha, and by L-BFGS."""

import argparse
import sys
from typing import Any

import numpy as np

import jaxmajor as jm
from experiments.benchmark.measuring import print_table


def problems() -> dict[str, tuple[Any, ...]]:
    """By name: the kernel, the entry point, its arguments and its keywords."""
    rng = np.random.default_rng(0)
    tests, iris = jm.datasets.harman24(), jm.datasets.iris()
    Z, Y = rng.uniform(-0.5, 0.5, (2, 4, 10, 10))
    quotients = Z.mT @ Z, Y.mT @ Y + np.eye(10)
    roots = rng.normal(size=(5, 10, 10))
    covariances = roots.mT @ roots / 10 + np.eye(10) / 10
    trace = rng.normal(size=(3, 6)), rng.normal(size=(3, 6, 6)), Z[:3, :3] @ Z[:3, :3].mT
    forms = {
        "h1": {},
        "H1": {"rank": 3},
        "h1 tilde": {"rank": 3, "columnwise": True},
        "h2": {"squared": True},
        "H2": {"rank": 3, "squared": True},
        "h2 tilde": {"rank": 3, "squared": True, "columnwise": True},
    }
    log_det = {"criterion": "log-det"}
    return {
        "varimax, 24 tests": ("pairwise", jm.rotate, [tests], {}),
        "CPC, iris": ("fg", jm.common_principal_components, [iris], {"groups": iris.groups}),
        "binormamin, 24 tests": ("kiers", jm.rotate, [tests, "binormamin"], {}),
        "log-det, five 10 x 10": ("fg", jm.joint_diagonalize, [covariances], log_det),
        "least squares, five 10 x 10": ("pairwise", jm.joint_diagonalize, [covariances], {}),
        "DEDICOM, 10 x 5": ("kiers", jm.dedicom, [rng.normal(size=(10, 10)), 5], {}),
        "trace class, 6 x 3": ("kiers", jm.minimize_trace, trace, {}),
        **{name: ("kiers", jm.quotient_sum, quotients, form) for name, form in forms.items()},
    }


def compare(name: str, problem: tuple[Any, ...], starts: int) -> list[str]:
    kernel, entry, args, keywords = problem
    solvers = [kernel, "bsv", "lbfgs"]
    options = {"starts": starts, "max_steps": 20_000, "progress": False}
    rows = jm.compare_solvers(entry, *args, solvers=solvers, **keywords, **options).rows.values()
    if min(row["share_at_best"] for row in rows) == 0:
        sys.exit(f"{name}: a solver missed the best optimum from every start")
    cells = (
        f"{row['steps']:,.0f} / {1e3 * row['seconds'] / starts:.2f} / {row['share_at_best']:.0%}"
        for row in rows
    )
    return [name, *cells]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two problems, with fewer starts")
    quick = parser.parse_args().quick
    chosen = list(problems().items())[: 2 if quick else None]
    starts = 50 if quick else 300
    print_table(
        f"Steps / ms per start / share at the best optimum, from {starts} starts",
        ["problem", "kernel", "BSV, doubling alpha", "L-BFGS"],
        (compare(name, problem, starts) for name, problem in chosen),
    )


if __name__ == "__main__":
    main()

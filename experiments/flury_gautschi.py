"""Flury and Gautschi (1986): when the FG algorithm has two minima. Their figures and ours.

Each example has two 2 by 2 matrices of weight one, so that Phi is a curve in the angle t of B.
"""

import argparse
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

import jaxmajor as jm


class Example(NamedTuple):
    name: str
    matrices: np.ndarray
    reported: str
    minima: int


def turn(t: Any) -> np.ndarray:
    """R(t), for one angle or an array of them."""
    cos, sin = np.cos(t), np.sin(t)
    return np.stack([np.stack([cos, -sin], -1), np.stack([sin, cos], -1)], -2)


def twins(r: float, apart: float) -> np.ndarray:
    """diag(d, 1) with (d - 1)^2 / d = r, and the same matrix turned."""
    A = np.diag([1 + r / 2 + np.sqrt(r + r**2 / 4), 1])
    return np.stack([A, turn(apart) @ A @ turn(apart).T])


EXAMPLES = [
    Example(
        "d = 100",
        np.array([np.diag([100, 1]), [[96.0143, 19.4603], [19.4603, 4.9857]]]),
        "two, near 0.08 and 0.12",
        2,
    ),
    Example(
        "d = 90",
        np.array([np.diag([90, 1]), [[86.4168, 17.4946], [17.4946, 4.5831]]]),
        "one, at 0.101",
        1,
    ),
    Example("r = 160", twins(160, 0.2), "two, near 0.039 and 0.161", 2),
]
ANGLES = np.linspace(0, 0.2, 401)


def phi(matrices: np.ndarray, t: Any) -> Any:
    """From its definition, without the package."""
    B = turn(t)[..., None, :, :]
    diagonals = np.linalg.diagonal(B.mT @ matrices @ B)
    return np.prod(diagonals.prod(axis=-1) / np.linalg.det(matrices), axis=-1)


def minima_of_curve(matrices: np.ndarray) -> list[float]:
    curve = phi(matrices, ANGLES)
    dips = 1 + np.flatnonzero((curve[1:-1] < curve[:-2]) & (curve[1:-1] <= curve[2:]))
    brackets = (tuple(ANGLES[i - 1 : i + 2]) for i in dips)
    return [minimize_scalar(lambda t: phi(matrices, t), bracket).x for bracket in brackets]


def angle_of(B: np.ndarray) -> float:
    """In [-pi/8, 3 pi/8), whatever the order and signs of the columns."""
    return float((np.arctan2(B[1, 0], B[0, 0]) + np.pi / 8) % (np.pi / 2) - np.pi / 8)


def fg(matrices: np.ndarray, **options: Any) -> Any:
    return jm.joint_diagonalize(matrices, criterion="log-det", solver="fg", **options)


def angles_found(fit: Any) -> list[float]:
    return sorted(angle_of(optimum.basis) for optimum in fit.optima)


def same_angles(found: list[float], expected: Any) -> bool:
    return len(found) == len(expected) and np.allclose(found, expected, rtol=0, atol=1e-5)


def print_curve(matrices: np.ndarray) -> None:
    angles = ANGLES[::20]
    curve = phi(matrices, angles)
    # The dips are shallow, so the bars show the root of the height above the lowest point.
    lengths = 1 + 50 * np.sqrt((curve - curve.min()) / np.ptp(curve))
    print("      t       Phi")
    for t, value, length in zip(angles, curve, lengths, strict=True):
        print(f"  {t:5.2f}  {value:8.5f}  {'#' * round(length)}")


def examples(**options: Any) -> Iterator[tuple[str, bool]]:
    for name, matrices, reported, minima in EXAMPLES:
        fit = fg(matrices, **options)
        print(f"\nExample {name}. Their minima: {reported}")
        for optimum in sorted(fit.optima, key=lambda optimum: angle_of(optimum.basis)):
            print(
                f"Ours: t = {angle_of(optimum.basis):.6f}, Phi = {np.exp(optimum.value):.6f}, "
                f"from {optimum.share:.0%} of the starts"
            )
        print_curve(matrices)
        found = angles_found(fit)
        yield f"{name}: as many minima as reported", len(found) == minima
        yield f"{name}: they are those of the curve", same_angles(found, minima_of_curve(matrices))
        ends = [angle_of(fg(matrices, starts=turn(t)).basis) for t in (0, 0.2)]
        yield f"{name}: each end leads to its own", same_angles(ends, [found[0], found[-1]])


def onset(**options: Any) -> Iterator[tuple[str, bool]]:
    """Their small-angle formula, and the exact minima t0 / 2 +- arccos(z) / 4."""
    t0 = 0.2
    print(f"\nEqual matrices {t0} apart. They expect two minima once r > {4 / t0**2:g}")
    print("    r  their formula   exact           ours")
    for r in (40, 80, 98, 120, 160, 400):
        z = (1 + 8 / r) * np.cos(2 * t0)
        half_gaps = np.sqrt(max(t0**2 - 4 / r, 0)) / 2, np.arccos(min(z, 1)) / 4
        theirs, exact = (sorted({t0 / 2 - gap, t0 / 2 + gap}) for gap in half_gaps)
        ours = angles_found(fg(twins(r, t0), **options))
        cells = (" ".join(f"{t:.4f}" for t in angles) for angles in (theirs, exact, ours))
        print(f"{r:5} ", *(f"{cell:15}" for cell in cells))
        yield f"r = {r}: the exact minima", same_angles(ours, exact)


def plot(path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 3.5), layout="constrained")
    for axes, example in zip(figure.subplots(1, len(EXAMPLES)), EXAMPLES, strict=True):
        found = np.array(angles_found(fg(example.matrices)))
        axes.plot(ANGLES, phi(example.matrices, ANGLES))
        axes.plot(found, phi(example.matrices, found), "o")
        axes.set(title=example.name, xlabel="angle t", ylabel="Phi")
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="20 starts, not 1,000")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plot", metavar="FILE", help="save the curves (needs matplotlib)")
    options = parser.parse_args()
    search = {"starts": 20 if options.quick else 1000, "seed": options.seed}
    checks = dict([*examples(**search), *onset(**search)])
    if options.plot:
        plot(options.plot)
    print(f"\n{sum(checks.values())} of {len(checks)} checks hold")
    sys.exit("\n".join(f"FAILED: {claim}" for claim in checks if not checks[claim]) or None)


if __name__ == "__main__":
    main()

"""Measurements that need a process in which nothing has run yet."""

import resource
import sys
import time

import jax.numpy as jnp

import jaxmajor as jm
from experiments.benchmark.measuring import serve, timed


def latency(criterion: str, oblique: bool) -> tuple[float, float]:
    A = jm.datasets.harman24()
    return timed(lambda: jm.rotate(A, criterion, oblique=oblique), repeats=31)[1:]


def long_run(starts: int, all_distinct: bool) -> tuple[float, float, int]:
    """Seconds after compilation, peak megabytes, and optima found."""
    A = jm.datasets.harman24()
    # One factor's loadings alone decide this criterion, so no two starts end alike.
    criterion = (lambda L: -jnp.sum(L[:, 0] ** 4)) if all_distinct else "varimax"
    jm.rotate(A, criterion)
    began = time.perf_counter()
    fit = jm.rotate(A, criterion, starts=starts, progress=False)
    seconds = time.perf_counter() - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, peak / (1e6 if sys.platform == "darwin" else 1e3), fit.optima_found


if __name__ == "__main__":
    serve({"latency": latency, "long_run": long_run})

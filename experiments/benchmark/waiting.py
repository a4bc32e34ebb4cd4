"""How long a user waits: for a first answer, at the command line, and at the sizes of EEG."""

import logging
import os
import subprocess
import sys
import tempfile
import time
from typing import Any
from unittest import mock

import numpy as np
from scipy.stats import ortho_group

import jaxmajor as jm
from experiments.benchmark.measuring import in_own_process, print_table

_STAMPED_COMMAND = (
    "import jaxmajor, runpy, time; print(time.time());"
    "runpy.run_module('jaxmajor', run_name='__main__')"
)


def latency() -> None:
    def row(oblique: bool) -> list[Any]:
        trials = [in_own_process("fresh", "latency", oblique) for _ in range(3)]
        first, repeat, another = np.median(trials, axis=0)
        return ["oblique" if oblique else "orthogonal", first, another, 1e3 * repeat]

    header = "rotation", "first call, s", "a new criterion, s", "repeat call, ms"
    print_table("24 x 4 with default options", header, [row(False), row(True)])


def command_line() -> None:
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"XDG_CACHE_HOME": folder, "JAXMAJOR_NO_CACHE": ""}

        def seconds(*arguments: str) -> float:
            """From the end of the import, whose time varies by more than the cache saves."""
            command = [sys.executable, "-c", _STAMPED_COMMAND, *arguments]
            imported = float(subprocess.check_output(command, env=environment).split()[0])
            return time.time() - imported

        def row(*flags: str) -> list[Any]:
            rotate = "rotate", "--example", "harman24", *flags
            commands = ("--version",), (*rotate, "--no-cache"), rotate
            seconds(*rotate)
            bare, *others = np.median([[seconds(*c) for c in commands] for _ in range(5)], axis=0)
            return [" ".join(flags) or "none", *(others - bare)]

        header = "flags", "without the cache, s", "with it, s"
        rows = row(), row("--criterion", "geomin", "--oblique")
        print_table("`jaxmajor rotate --example harman24`", header, rows)


class _Forecast(Exception):
    """Ends a search at its notice."""


def eeg() -> None:
    def row(channels: int, count: int) -> list[Any]:
        matrices = _nearly_commuting(channels, count)
        began, notice = time.perf_counter(), None
        with mock.patch.object(logging.getLogger("jaxmajor"), "warning", side_effect=_Forecast):
            try:
                jm.joint_diagonalize(matrices)
            except _Forecast:
                notice = time.perf_counter() - began
        sweeps = int(jm.joint_diagonalize(matrices, starts=1).runs.steps[0])
        ours = [_seconds_from(starts, matrices) for starts in (1, 100)]
        return [channels, count, notice, sweeps, *ours, _rjd_seconds(matrices)]

    times = "starts=1, s", "100 starts, s", "rjd, s"
    header = "channels", "matrices", "forecast after, s", "sweeps", *times
    sizes = (32, 10), (32, 20), (32, 100), (32, 528), (64, 2), (64, 20), (64, 528)
    print_table("Joint diagonalisation", header, (row(*size) for size in sizes))


def _seconds_from(starts: int, matrices: np.ndarray) -> float:
    began = time.perf_counter()
    jm.joint_diagonalize(matrices, starts=starts, progress=False)
    return time.perf_counter() - began


def _nearly_commuting(channels: int, count: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    mixing = ortho_group.rvs(channels, random_state=rng)
    sources = rng.normal(size=(count, channels, 500)) * rng.uniform(0.3, 3, (count, channels, 1))
    return mixing @ (sources @ sources.mT / 500) @ mixing.T


def _rjd_seconds(matrices: np.ndarray) -> float | None:
    try:
        from pyriemann.geometry.ajd import rjd
    except ImportError:
        return None
    began = time.perf_counter()
    rjd(matrices)
    return time.perf_counter() - began

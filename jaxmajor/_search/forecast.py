"""Telling a user who did not choose the number of starts, and may not expect a wait, its length."""

from jaxmajor._messages import notify, option
from jaxmajor._runtime import Runner
from jaxmajor._types import Ints

_LARGE_FOOTPRINT = 2**12
_USUAL_STEPS = 5, 500
"""Sweeps span this range, from matrices that nearly commute to those that are far from it."""
_SLOW_STEP = 0.15
"""Seconds for one step of all the starts."""
_LONG_WAIT = 1.0
"""Seconds that fewer starts would save."""
_LARGE_SWEEP = 12_000
"""With a larger footprint, the default starts can take longer than other packages' single one."""
_sizes_swept: set[int] = set()


class Forecast:
    """It speaks at most once: before the search if a step is dear, or when runs prove long."""

    def __init__(self, runner: Runner, starts: int, *, wanted: bool) -> None:
        self._runner, self._starts, self._wanted = runner, starts, wanted
        self._paused = self._steps = 0

    def from_calibration(self) -> None:
        # In a small problem a slow first call says nothing.
        if not self._wanted or self._runner.footprint <= _LARGE_FOOTPRINT:
            return
        each, (few, many) = self._runner.seconds_per_step, _USUAL_STEPS
        of_all = self._starts * each
        if _is_first_large_sweep(self._runner) or of_all >= _SLOW_STEP:
            self._tell(
                f"a step takes about {each:.1g} s here, so the default {self._starts:,} starts "
                f"need {_duration(few * of_all)} at {few} steps each, and "
                f"{_duration(many * of_all)} at {many}"
            )

    def from_runs(self, steps: Ints) -> None:
        """Of more runs at their first pause. They may go on, so it gives a lower bound."""
        if not self._wanted or not len(steps):
            return
        self._paused, self._steps = self._paused + len(steps), self._steps + int(steps.sum())
        each = self._steps / self._paused * self._runner.seconds_per_step
        if (self._starts - self._paused - self._runner.lanes) * each >= _LONG_WAIT:
            self._tell(
                f"going by the first runs, the default {self._starts:,} starts need "
                f"{_duration(self._starts * each)} or more"
            )

    def _tell(self, cost: str) -> None:
        self._wanted = False
        notify(
            f"{cost}. Pass {option('starts', '1')} for the first start alone, or a few more to "
            "look for other optima. Ctrl-C keeps those that have finished"
        )


def _is_first_large_sweep(runner: Runner) -> bool:
    """The first of its size, that is. A loop over recordings should not repeat the notice."""
    if not runner.sweeps or runner.footprint <= _LARGE_SWEEP or runner.footprint in _sizes_swept:
        return False
    _sizes_swept.add(runner.footprint)
    return True


def _duration(seconds: float) -> str:
    unit, length = ("h", 3600) if seconds > 7200 else ("min", 60) if seconds > 120 else ("s", 1)
    return f"{seconds:.1g} s" if seconds < 1 else f"{seconds / length:.0f} {unit}"

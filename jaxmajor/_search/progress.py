"""The progress bar."""

import sys
import time
from collections.abc import Callable
from typing import Any, Self

_PATIENCE = 2.0
_SUMMARY_SHARE = 0.05
"""The summary sorts every run so far, so it is renewed only as often as this share allows."""


class Progress:
    """Opens a bar, and imports tqdm, only once one is due."""

    def __init__(
        self, wanted: bool | None, summary: Callable[[], str] = str, unit: str = "start"
    ) -> None:
        self._summary, self._unit = summary, unit
        self._bar: Any = None
        self._total = self._done = 0
        self._next_summary = 0.0
        patience = 0 if wanted else _PATIENCE if wanted is None and _is_watched() else float("inf")
        self._due = time.monotonic() + patience

    def expect(self, runs: int) -> None:
        self._total += runs

    def advance(self, runs: int) -> None:
        self._done += runs
        now = time.monotonic()
        if now < self._due:
            return
        if self._bar is None:
            self._bar = _open_bar(self._total, self._done, self._unit)
        bar = self._bar
        if self._done and (now >= self._next_summary or self._done == self._total):
            bar.set_postfix_str(self._summary(), refresh=False)
            self._next_summary = now + (time.monotonic() - now) / _SUMMARY_SHARE
        bar.total = self._total
        bar.update(self._done - bar.n)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()


def _open_bar(total: int, done: int, unit: str) -> Any:
    # Plain tqdm draws in notebooks too, and does not warn there about missing widgets.
    from tqdm import tqdm

    return tqdm(total=total, initial=done, unit=unit)


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())

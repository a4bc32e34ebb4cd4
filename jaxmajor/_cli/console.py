"""What the command line says, and its exit statuses."""

import enum
import sys
from typing import Any

from jaxmajor._messages import Spelling


class Exit(enum.IntEnum):
    SUCCESS = 0
    ERROR = 1
    USAGE = 2
    NOT_CONVERGED = 3
    INTERRUPTED = 130
    CLOSED_PIPE = 141


class UsageError(Exception):
    """The arguments do not make a command."""


class Flags(Spelling):
    """Makes the library's messages advise flags in place of keywords."""

    def option(self, name: str, value: Any) -> str:
        flag = "param" if name == "params" else name.replace("_", "-")
        if value is False:
            return "--orthogonal" if name == "oblique" else f"--no-{flag}"
        if isinstance(value, tuple):
            value = "-".join(map(str, value))
        return f"--{flag} {value}" if value and value is not True else f"--{flag}"

    def parameter(self, key: str, value: str | None) -> str:
        return f"--param {key}" if value is None else f"--param {key}={value}"


def show(text: str) -> None:
    """Print even what the terminal's encoding lacks."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def tell(kind: str, message: str) -> None:
    """One line on standard error."""
    joined = " ".join(filter(None, map(str.strip, message.splitlines())))
    line = "".join(c if c.isprintable() else " " for c in joined)
    print(f"jaxmajor: {kind}: {line}", file=sys.stderr)


def describe(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if type(error) in (ValueError, TypeError, ImportError):
        return str(error)
    summary = str(error).strip().partition("\n")[0]
    return f"{type(error).__name__}: {summary}".removesuffix(": ")

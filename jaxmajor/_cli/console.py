"""What the command line says, and its exit statuses."""

import enum
import re
import sys


class Exit(enum.IntEnum):
    SUCCESS = 0
    ERROR = 1
    USAGE = 2
    NOT_CONVERGED = 3
    INTERRUPTED = 130
    CLOSED_PIPE = 141


class UsageError(Exception):
    """The arguments do not make a command."""


# The library's messages advise keywords, and here the same advice has to be in flags.
_FLAGS = {
    r"\bheader=True": "--header",
    r"\bheader=False": "--no-header",
    r"\brow_names=True": "--row-names",
    r"\brow_names=False": "--no-row-names",
    r"\boblique=True": "--oblique",
    r"\boblique=False": "--orthogonal",
    r"\bmaximize=True": "--maximize",
    r"\blines=\((\w+), (\w+)\)": r"--lines \1-\2",
    r"\b(separator|decimal|encoding|sheet|blank|starts)=": r"--\1 ",
    r"\bparams=\{'(\w+)': \.\.\.\}": r"--param \1=...",
    r"\bparams\['(\w+)'\]": r"--param \1",
    r"^params: ": "--param: ",
    r"\bmax_steps or rtol\b": "--max-steps or --rtol",
    r"^max_steps\b": "--max-steps",
}


def show(text: str) -> None:
    """Print even what the terminal's encoding lacks."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def tell(kind: str, message: str) -> None:
    """One line on standard error."""
    for keyword, flag in _FLAGS.items():
        message = re.sub(keyword, flag, message)
    line = "".join(c if c.isprintable() else " " for c in re.sub(r"\s*\n\s*", " ", message.strip()))
    print(f"jaxmajor: {kind}: {line}", file=sys.stderr)


def describe(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if type(error) in (ValueError, TypeError, ImportError):
        return str(error)
    summary = str(error).strip().partition("\n")[0]
    return f"{type(error).__name__}: {summary}".removesuffix(": ")

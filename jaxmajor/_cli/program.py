"""Running a command, and turning however it ends into an exit status."""

import os
import sys
import warnings
from collections.abc import Sequence

from jaxmajor._cli.console import Exit, Flags, UsageError, describe, show, tell
from jaxmajor._cli.listing import list_criteria
from jaxmajor._cli.parser import build_parser
from jaxmajor._cli.rotating import run_rotate
from jaxmajor._messages import SPELLING


def main(argv: Sequence[str] | None = None) -> int:
    keywords = SPELLING.set(Flags())
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: tell("warning", str(message))
            return _run(argv)
    except UsageError as error:
        tell("error", str(error))
        return Exit.USAGE
    except BrokenPipeError:
        # Python flushes standard output as it exits, which would fail once more.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return Exit.CLOSED_PIPE
    except KeyboardInterrupt:
        tell("interrupted", "there is no result")
        return Exit.INTERRUPTED
    except Exception as error:
        tell("error", describe(error))
        return Exit.ERROR
    finally:
        SPELLING.reset(keywords)


def _run(argv: Sequence[str] | None) -> Exit:
    parser = build_parser()
    try:
        arguments = parser.parse_args(argv)
    except SystemExit:  # After --help or --version.
        sys.stdout.flush()
        return Exit.SUCCESS
    if arguments.command == "rotate":
        return run_rotate(arguments)
    show(list_criteria() if arguments.command == "criteria" else parser.format_help().rstrip())
    return Exit.SUCCESS

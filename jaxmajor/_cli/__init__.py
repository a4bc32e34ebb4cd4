"""The command line."""

from jaxmajor._cli.program import main

__all__ = ["main"]

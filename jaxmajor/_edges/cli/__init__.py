"""The command line."""

from jaxmajor._edges.cli.program import main

__all__ = ["main"]

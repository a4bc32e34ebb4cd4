"""The one driver. A problem describes itself as a `Task` and calls `search`."""

from jaxmajor._search.options import SearchOptions, takes_search_options
from jaxmajor._search.results import Found, Optimum, Result, Solution
from jaxmajor._search.run import Status
from jaxmajor._search.search import search, search_each
from jaxmajor._search.task import Symmetry, Task, UserFunction

__all__ = [
    "Found",
    "Optimum",
    "Result",
    "SearchOptions",
    "Solution",
    "Status",
    "Symmetry",
    "Task",
    "UserFunction",
    "search",
    "search_each",
    "takes_search_options",
]

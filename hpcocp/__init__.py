"""Optimal control of the heat equation and its relatives, in parallel.

The names in `__all__` are the public interface. All modules and packages below this one are private.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hpcocp.case.case import Case
    from hpcocp.case.load import load_case
    from hpcocp.commands.api import ReducedObjective, place, simulate, solve
    from hpcocp.errors import InputError, RunError
    from hpcocp.output.result import Result

__version__ = "0.1.0"
__all__ = ["Case", "InputError", "ReducedObjective", "Result", "RunError", "load_case", "place", "simulate", "solve"]

# Imported on first use, so that the command answers quickly and reading a result starts no MPI.
_HOMES = {
    "Case": "case.case",
    "InputError": "errors",
    "RunError": "errors",
    "load_case": "case.load",
    "Result": "output.result",
    **dict.fromkeys(("ReducedObjective", "place", "simulate", "solve"), "commands.api"),
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'hpcocp' has no attribute {name!r}")
    return getattr(importlib.import_module(f"hpcocp.{_HOMES[name]}"), name)

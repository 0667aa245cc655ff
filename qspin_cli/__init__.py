"""qspin: exact, fast propagators and resonance scans for driven two-level systems.

The names in `__all__` are the whole public Python interface. They are imported on first use, so
that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from qspin_cli.version import VERSION

if TYPE_CHECKING:
    from qspin_cli.api import fit, load, optimize, read, scan, solve
    from qspin_cli.api.results import Fit, Optimum, Scan, Trace
    from qspin_cli.case.case import Case
    from qspin_cli.case.problems import InputError

__all__ = [
    "Case",
    "Fit",
    "InputError",
    "Optimum",
    "Scan",
    "Trace",
    "fit",
    "load",
    "optimize",
    "read",
    "scan",
    "solve",
]
__version__ = VERSION


def __getattr__(name: str) -> object:
    if name in __all__:
        return getattr(import_module("qspin_cli.api"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

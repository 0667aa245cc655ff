"""Which kernel runs: the fastest that this machine has, unless QSPIN_KERNEL names another.

Importing this imports no NumPy, so that `qspin --version` stays quick.
"""

import os
import sys
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from qspin_cli.engine.call import Arrays, DriveArrays, Kernel, Settings
    from qspin_cli.maths.gauss import Rule

NUMPY = "numpy"
NUMPY_SLOWDOWN = 20  # roughly, against AVX2


class UnknownKernel(ValueError):
    """QSPIN_KERNEL names a kernel that cannot run here. The text says which can."""


@cache
def _compiled() -> ModuleType | None:
    try:
        return import_module("qspin_cli.engine._compiled")
    except ImportError:
        return None


@cache
def available() -> tuple[str, ...]:
    """The kernels that can run here, fastest first."""
    module = _compiled()
    return (*(module.variants() if module else ()), NUMPY)


def chosen() -> str:
    """The name of the kernel that is to run."""
    asked = os.environ.get("QSPIN_KERNEL", "")
    name = asked.strip().lower() or available()[0]
    if name not in available():
        raise UnknownKernel(
            f"QSPIN_KERNEL={asked}: there is no such kernel here; choose from"
            f" {', '.join(available())}, or unset it"
        )
    return name


def slow_path_advice() -> str | None:
    """What to tell a user who is on the NumPy path, if that is so."""
    if chosen() != NUMPY:
        return None
    remedy = "install a C compiler (GCC or Clang) and Python's headers, and install qspin again"
    if _compiled():
        remedy = "unset QSPIN_KERNEL"
    elif sys.platform == "win32":  # Microsoft's compiler cannot build the kernel
        remedy = (
            "install qspin-cli's win_amd64 wheel, which 'make wheels' builds on Linux or in WSL"
        )
    return f"running on the NumPy kernel, which is about {NUMPY_SLOWDOWN} times slower; {remedy}"


@cache
def load(name: str) -> "Kernel":
    """The kernel of this name. c/module.c reads a call's arrays in the order given here."""
    if name == NUMPY:
        from qspin_cli.engine.numpy_kernel import run

        return run
    module = _compiled()
    assert module is not None
    sweep = module.sweep

    def compiled(
        settings: "Settings", rule: "Rule", drive: "DriveArrays", arrays: "Arrays"
    ) -> None:
        sweep(name, settings, (*rule, *arrays[:2], *drive, *arrays[2:]))

    return compiled

"""Spares tests that start many processes the compiling of qspin in each of them."""

import compileall
import os
import shutil
import sys
from functools import cache
from pathlib import Path

import qspin_cli


@cache
def compiled_environment(temporary):
    """The variables with which a new process finds qspin's bytecode.

    Where Python may not write bytecode, as in many containers, compiling takes half of a short run.
    A copy of the package under `temporary` is then compiled once.
    """
    if not sys.dont_write_bytecode:
        return {}
    home = temporary / "compiled"
    shutil.copytree(Path(qspin_cli.__file__).parent, home / "qspin_cli")
    assert compileall.compile_dir(home, quiet=1)
    return {"PYTHONPATH": os.pathsep.join(filter(None, (str(home), os.environ.get("PYTHONPATH"))))}

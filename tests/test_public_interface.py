"""The examples in the docstrings of the public names, and what importing them leaves alone."""

import dataclasses
import doctest
import math
import subprocess
import sys

import pytest

import qspin_cli

# Compares the state of the process before and after every module is loaded and a case is solved.
# The libraries come first, as their own effects are not qspin's.
IMPORTING = """
import importlib, logging, os, pkgutil, random, signal, sys, threading, warnings
import click, h5py, numpy, rich, scipy.integrate, scipy.linalg, scipy.optimize, scipy.special, yaml

def state():
    return {
        "environment": dict(os.environ),
        "signals": [signal.getsignal(number) for number in signal.valid_signals()],
        "warnings": list(warnings.filters),
        "NumPy": (numpy.geterr(), numpy.get_printoptions()),
        "subnormal numbers": float(numpy.float64(5e-324) * 2).hex(),
        "random": (random.getstate(), numpy.random.get_state()[1].tolist()),
        "threads": threading.enumerate(),
        "hooks": (sys.excepthook, sys.unraisablehook, list(logging.root.handlers)),
        "paths": (list(sys.path), os.getcwd(), os.listdir()),
        "YAML": (dict(yaml.SafeLoader.yaml_constructors), dict(yaml.SafeDumper.yaml_representers),
                 repr(yaml.SafeLoader.yaml_implicit_resolvers)),
    }

before = state()
import qspin_cli
from qspin_cli import *
for module in pkgutil.walk_packages(qspin_cli.__path__, "qspin_cli."):
    if not module.name.startswith(("qspin_cli.__main__", "qspin_cli.cli.", "qspin_cli.examples")):
        importlib.import_module(module.name)
import qspin_cli.cli.main
solve(Case(g=0.1, time=[1], noise={"gamma": 0.1}))
print([name for name, value in state().items() if value != before[name]])
"""


@pytest.mark.parametrize("name", qspin_cli.__all__)
def test_the_example_in_the_docstring_runs(name, folder):
    names = {name: getattr(qspin_cli, name) for name in qspin_cli.__all__}
    example = doctest.DocTestParser().get_doctest(names[name].__doc__, names, name, None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted
    assert not failed


def python(program):
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    return done.stdout + done.stderr


def test_importing_has_no_side_effects(folder):
    assert python(IMPORTING) == "[]\n"


def test_the_bare_import_loads_no_library():
    program = "import sys, qspin_cli; print({'numpy', 'yaml', 'click'} & set(sys.modules))"
    assert python(program) == "set()\n"


def test_a_program_may_have_its_own_kinds_of_case():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Decorated(qspin_cli.Case):
        pass

    class Rabi(qspin_cli.Case):
        label: str = "rabi"

        def __init__(self, rabi):
            super().__init__(S1=0, g=rabi / 2, time=[1])
            self.rabi = rabi

    for case in (Decorated(S1=0, g=0.1, time=[1]), Rabi(0.2)):
        assert abs(qspin_cli.solve(case).P[0] - math.sin(0.1) ** 2) < 1e-14
        with pytest.raises(dataclasses.FrozenInstanceError):
            case.g = 1

"""Each kind of result has the fields and shapes that its docstring lists, and no others."""

import inspect
import math
import re
from dataclasses import fields, replace

import h5py
import numpy as np
import pytest

from qspin_cli import Case, Fit, Optimum, Scan, Trace, fit, optimize, scan, solve
from qspin_cli.case.noise import sources_of
from qspin_cli.observe import results
from qspin_cli.observe.records import Record, values_of
from qspin_cli.storage import layout

TIME = {"time": {"stop": 4, "points": 7}}
WHITE = {"gamma": 0.1, "realizations": 6, "keep": 5, "seed": 1}
SLOW = {"spectrum": "quasi-static", "sigma": 0.05}
TABLE = {"shape": "table", "interpolation": "step", "dt": 0.5, "samples": [0.1] * 8}
TARGET = {"target": {"state": [0, 1]}}
DECAYING = {"relaxation": {"T1": 5}}
DATA = {"t": [1, 2, 3, 4, 5], "P": [0.01, 0.03, 0.04, 0.03, 0.01]}
VARY = {"vary": {"g": [0, 1]}}

# The keys of a case, and "data" for a fit. "has" names a condition that a glance at
# the keys does not settle.
KINDS = {
    "trace": TIME,
    "checked": TIME | {"compare": "auto", "series": {"order": 1, "sidebands": 2}},
    "closed forms": TIME | {"omega": 1, "approximations": ["rwa"]},
    "lossy": TIME | {"decay": 0.1, "filter_function": "0:1:9"},
    "mixed": TIME | {"initial": {"bloch": [0, 0, 0.5]}, "derivatives": ["g"]},
    "spectra": DECAYING | {"emission": "-2:2:9", "g2": "0:1:3", "has": "steady"},
    "relaxing": TIME | DECAYING | {"has": "steady"},
    "never steady": TIME | DECAYING | {"pulse": {"center": 2, "sigma": 0.5}},
    "slopes": TIME | TARGET | {"coupling": [TABLE], "derivatives": ["g", "coupling.0.samples"]},
    "ensemble": TIME | TARGET | {"noise": WHITE, "derivatives": ["g"], "filter_function": [0]},
    "relaxing ensemble": TIME | DECAYING | {"noise": WHITE},
    "one given realization": TIME | {"noise": {"gamma": 0.1, "Z": [[0.5, 1, -1]]}},
    "sources": TIME | {"noise": [WHITE, SLOW]},
    "too many": {"time": {"stop": 1, "points": 1001}, "has": "too many"}
    | {"noise": {"gamma": 0.1, "realizations": 1000, "seed": 1}},
    "lines": {"scan": {"omega": "0.8:1.2:5"}, "has": "resonances"},
    "no lines": {"scan": {"omega": [0.9, 1], "resonances": False}, "compare": "auto"},
    "map": {"scan": {"omega": "0.8:1.2:5", "g": [0.1, 0.2]}, "has": "lines"},
    "finite": TIME | TARGET | {"scan": {"S1": "0:1:5", "g": [0.1, 0.2]}},
    "noisy scan": TIME | {"noise": {"gamma": 0.1, "realizations": 3}, "scan": {"g": [0.1, 0.2]}},
    "steady scan": DECAYING | {"scan": {"omega": "0.8:1.2:5"}, "has": "resonances"},
    "observing": TIME | {"observe": ["x"], "derivatives": ["g"]},
    "observing scan": TIME
    | {"observe": ["x"], "derivatives": ["g"], "scan": {"g": [0, 1], "t_max": 4}},
    "scan of spectra": DECAYING | {"emission": [0, 1], "g2": [0], "scan": {"g": [0.1, 0.2]}},
    "optimum": TIME | TARGET | {"optimize": VARY, "compare": "auto"},
    "robust": TIME | {"optimize": VARY | {"maximize": "energy", "robust": {"S1": [0.9, 1.1]}}},
    "minimum": TIME | {"observe": ["z"], "optimize": VARY | {"minimize": "z"}},
    "noisy optimum": TIME | TARGET | {"optimize": VARY, "noise": WHITE},
    "fit": TIME | {"data": DATA, "has": "curve"},
    "noisy fit": TIME | {"data": DATA | {"sigma": 0.01}, "noise": WHITE, "has": "curve"},
    "fit of a map": TIME
    | {"data": {"S0": [0, 0.1, 0], "S1": [1, 1, 0.9], "P": [0.03, 0.04, 0.05]}},
}


def conditions(case, keys, from_file):
    """Whether each heading of the docstrings holds, judged by the case alone."""
    sources, has = list(sources_of(case.noise).values()), keys.get("has")
    mixed, noisy = bool(case.relaxation or "initial" in keys), bool(sources)
    steady = bool(case.relaxation) and not case.time
    request = keys.get("optimize", {})
    return {
        "Always": True,
        "With noise": noisy,
        "With noise, unless its coefficients Z were given": noisy and not sources[0].Z,
        "With several sources of noise": len(sources) > 1,
        "If all noise is white and on the level": {s.spectrum for s in sources} == {"white"},
        "For a pure state, unless too many trajectories are stored": not mixed
        and has != "too many",
        "With relaxation or a mixed state, unless too many trajectories are stored": mixed
        and has != "too many",
        "Without noise, for a pure state": not (noisy or mixed),
        "Without noise, with relaxation or a mixed state": mixed and not noisy,
        "With relaxation and no noise, if there is one steady state and it is cheap or asked for": (
            has == "steady"
        ),
        "With a target": "target" in keys,
        "With `observe`": "observe" in keys,
        'Unless compare is "none"': "compare" in keys,
        "Over all time": not (case.time or steady),
        "Over a finite time": bool(case.time),
        "In the steady state": steady,
        "Along one axis on which lines can be found, unless `resonances` is false": (
            has == "resonances"
        ),
        "On a map of plain cosines, over two of omega0, omega, e0, g and S1": has == "lines",
        "With `maximize`": "maximize" in request,
        "With `minimize`, unless that is the infidelity": "minimize" in request,
        "With more than one realization": noisy and case.noise.count > 1,
        "The same, unless it was stopped": noisy and case.noise.count > 1,
        "If a signal stopped the search": False,
        "With `robust`": "robust" in request,
        "For keys that were typed with a unit": "time_unit" in keys,
        "For each case of a joint fit, where `values` to `dof` are those of the whole": False,
        "For the whole of a joint fit, whose rows are those of one case after another": False,
        "If the data have `sigma`": "sigma" in keys.get("data", ()),
        "If the data have one axis, which is not of whole numbers or too costly": has == "curve",
        "Unless it is read from a file, which has it as its stored case": not from_file,
        "Unless it is read from a file that lacks them": True,
    }


def rules(cls):
    """By field: the heading that it is listed under, and the axes of its shape if it has one."""
    found = {}
    for heading, rows in re.findall(r"^(\S.*):\n((?:    .*\n?)+)", inspect.getdoc(cls), re.M):
        for names, shape in re.findall(r"^    (\w+(?:, \w+)*)(?:  +\((.*?),?\))?", rows, re.M):
            for name in names.split(", "):
                assert name not in found
                found[name] = heading, shape.split(", ") if shape else None
    return found


def assert_follows_its_rules(record, keys, holds, lengths):
    """`lengths` are those of the axes by name. An axis that is None is left out."""
    listed = rules(type(record))
    for name, value in values_of(record).items():
        if listed:
            heading, axes = listed[name]
            asked = heading == "If the case has the key of that name"
            present = value is not None and not (isinstance(value, dict) and not value)
            assert present == (name in keys if asked else holds[heading]), (name, heading)
            assert isinstance(value, np.ndarray) == bool(present and axes), name
            if present and axes:
                assert_shape(value, axes, lengths, name)
        for key, inner in value.items() if isinstance(value, dict) else [(name, value)]:
            if isinstance(inner, Record):
                own = {"[sample]": len(TABLE["samples"]) if key.endswith(".samples") else None}
                # The trace of an optimum is solved with the same keys.
                assert_follows_its_rules(inner, keys, holds, lengths | own)


def assert_shape(array, axes, lengths, name):
    axes = [a for axis in axes for a in (lengths[axis] if axis == "*grid" else [axis])]
    axes = [axis for axis in axes if lengths.get(axis, 0) is not None]
    assert array.ndim == len(axes), name
    for axis, length in zip(axes, array.shape, strict=True):
        assert length == (int(axis) if axis.isdecimal() else lengths.setdefault(axis, length)), name


@pytest.mark.parametrize("kind", KINDS)
def test_a_result_has_what_its_docstring_lists(kind, folder):
    keys = KINDS[kind]
    case = Case(g=0.1, **{k: x for k, x in keys.items() if k not in ("has", "compare", "data")})
    compare = keys.get("compare", "none")
    if "data" in keys:
        result = fit(case, keys["data"], "g", search=False)
    else:
        result = (optimize if case.optimize else scan if case.scan else solve)(
            case, compare=compare
        )

    stored = (case.noise.keep or case.noise.count) if case.noise else None
    lengths = {"t": case.time.points if case.time else 1, "unknown": 1, "combination": 2}
    lengths |= {"realization": stored, "[realization]": stored}
    lengths["*grid"] = [str(length) for length in case.scan.shape] if case.scan else []
    lengths["row"] = len(keys["data"]["P"]) if "data" in keys else math.nan
    with h5py.File("result.h5", "w") as file:
        layout.write_result(file, "c", result)
        read = layout.read_result(file["c"])
    for record in (result, replace(result), read):
        assert_follows_its_rules(
            record, keys, conditions(case, keys, record is read), dict(lengths)
        )


@pytest.mark.parametrize(
    "cls",
    [Trace, Scan, Optimum, Fit, results.Derivative, results.FilterFunction, results.Refined],
)
def test_the_docstring_lists_every_field(cls):
    assert set(rules(cls)) == {field.name for field in fields(cls)} - {"_displaced"}

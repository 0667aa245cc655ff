"""Every pair of features goes with every kind of job, or is refused as docs/combinations.md says.

A case holds as many features as go together, and a seeded covering design chooses cases until every
pair has met in every job, or with a `COSTLY` feature in one. With QSPIN_ALL_PAIRS=1, each pair gets
a case of its own in every job instead.

To add a feature, add its keys to `FEATURES`. To add a kind of job, add a function to `JOBS`.
"""

import csv
import os
import random
import re
from contextlib import suppress
from functools import cache, reduce
from itertools import combinations, product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import yaml

from qspin_cli import Case, InputError, fit, optimize, scan, solve

from support.data import ROOT
from support.results import contents
from support.strategies import eager_strides, walked

EXHAUSTIVE = os.environ.get("QSPIN_ALL_PAIRS") == "1"
MOST_IN_A_CASE = 2 if EXHAUSTIVE else 16

# Step by step a long repeat takes seconds. It has a job of its own, where it goes by powers, and
# meets the other features one at a time: these, or with QSPIN_ALL_PAIRS all of them.
BESIDE_A_LONG_REPEAT = ("pulsed jump", "periodic decay")
# The same goes for a carrier that is fast enough for strides, with noise and without.
FAST_CARRIER = {"S1": 4000, "omega": 4000}
BESIDE_A_FAST_CARRIER = ("target gate",)


class V(float):
    """A number that the jobs vary: they scan it, differentiate by it, and search along it."""


def coupling(**keys):
    return {"coupling": [keys]}


def noise(**keys):
    return {"noise": [keys]}


def jump(**keys):
    return {"relaxation": {"jumps": [keys]}}


def bath(name, **keys):
    return {"baths": {name: {"operator": "x", "temperature": 0.5} | keys}}


def observing(*names):
    return {"observe": {name: name for name in names}}


BELL = {"shape": "gaussian", "center": 4, "sigma": 0.7}
WAVE = [{"amplitude": V(0.06)}, {"amplitude": 0.03, "frequency": 0.5}]
STEP = {"angle": V(1.1), "duration": 0.9}
TIMES = dict.fromkeys(("down", "up", "dephasing"))  # None: what cannot stand beside T1 and T2

# By group, one line each. Lists are joined, and features that set the same key are alternatives.
# ruff: noqa: E501
FEATURES = {
    "tones": {
        "carrier": {"omega": 1},
        "modulation": {"e0": V(0.3), "omega0": 0.5},
        "rotating carrier": coupling(amplitude=V(0.1), frequency=1, phase=0.4, rotating=True),
        "mixer": coupling(amplitude="0.1 + 0.05j", frequency=1.5, phase=V(0.3), mixer=True),
        "periodic formula": coupling(shape="formula", expression="cos(t/2)^3", period="4*pi", amplitude=V(0.1)),
    },
    "pulses": {
        "paper's pulse": {"pulse": {"center": 4, "sigma": V(1.5)}},
        "gaussian": coupling(shape="gaussian", center=V(3), sigma=0.8, area=0.5),
        "sech": coupling(shape="sech", center=5, width=V(0.6), amplitude=0.3, frequency=1),
        "square": coupling(shape="square", start=2.3, stop=V(4.9), amplitude=0.2),
        "smooth square": coupling(shape="square", start=2, stop=V(4.2), amplitude=0.2, smooth=0.3),
        "smooth table": coupling(shape="table", samples=[0.1, 0.3, -0.2], dt=0.7, delay=3, frequency=1, smooth=V(0.2)),
        "ramp": {"level": [{"shape": "ramp", "center": 4, "amplitude": V(0.05)}]},
        "drag": coupling(**BELL, area=0.6, frequency=1, drag=V(0.5)),
        "chirp": coupling(**BELL, amplitude=0.2, frequency=1, chirp=V(0.3)),
        "step table": coupling(shape="table", samples=[0.1, 0.3, -0.2], dt=0.7, delay=V(2.1), interpolation="step"),
        "cubic table": coupling(shape="table", samples=[[2, 0], [3, 0.3], [5, 0.2], [7, 0]], interpolation="cubic", amplitude=V(1)),
        "slots": coupling(shape="square", start=2, stop=5, amplitude=0.1, slots=3, frequency=V(1)),
        "formula": coupling(shape="formula", expression="exp(-(t - 4)^2)*sin(3*t)", amplitude=V(0.4)),
    },
    "sequences": {
        "steps": {"sequence": [STEP | {"shape": "gaussian", "sigma": 0.2}, {"wait": 0.4, "detuning": 0.3}]},
        "ideal pulse": {"sequence": [{"wait": 0.3}, {"angle": V(0.8), "axis": "y", "duration": 0}]},
        "indexed repeat": {"sequence": [{"repeat": 2, "index": "k", "steps": [STEP | {"axis": "k", "duration": 0.3}]}]},
        "long repeat": {"sequence": [{"repeat": 1001, "steps": [{"angle": V(0.002), "duration": 0.001}, {"wait": 0.0005}]}]},
        "open end": {"sequence": [{"wait": V(5.5)}], "time": {"stop": None}},
    },
    "noise": {
        "white noise": noise(gamma=V(0.1), modes=6),
        "ornstein-uhlenbeck noise": noise(spectrum="ou", sigma=0.1, tau=V(2), modes=5),
        "1/f noise": noise(spectrum="1/f", sigma=V(0.1), low=0.3, high=0.6),
        "quasi-static noise": noise(spectrum="quasi-static", sigma=V(0.1)),
        "formula noise": noise(spectrum="formula", expression="0.01/(1 + omega^2)", high=0.9),
        "table noise": noise(spectrum="table", samples=[[0, 0.01], [0.3, 0.02], [0.8, 0]]),
        "white amplitude noise": noise(acts_on="amplitude", gamma=V(0.1), modes=4),
        "phase noise": noise(acts_on="phase", spectrum="ou", sigma=V(0.2), tau=3, modes=3),
    },
    "decay": {
        "constant decay": {"decay": V(0.03)},
        "periodic decay": {"decay": WAVE},
    },
    "relaxation": {
        "T1 and T2": {"relaxation": {"T1": V(9), "T2": 7, **TIMES}},
        "rates": {"relaxation": {"down": V(0.1), "up": 0.02, "temperature": None}},
        "temperature": {"relaxation": {"T1": 9, "temperature": V(0.6), **TIMES}},
        "constant jump": jump(operator="x", rate=V(0.08)),
        "matrix jump": jump(operator=[["0.3j", 1], [V(0.4), 0.1]], rate=0.1),
        "periodic jump": jump(operator="lower", rate=WAVE),
        "periodic rate": {"relaxation": {"dephasing": WAVE}},
        "pulsed jump": jump(operator="y", rate=[BELL | {"amplitude": V(0.2)}]),
    },
    "baths": {
        "ohmic bath": bath("cold", strength=V(0.03), cutoff=10),
        "own density": bath("line", operator=[[0.5, "1j"], ["-1j", 0]], density="0.03*omega/(1 + (omega - 1.5)^2)", temperature=V(0.8)),
        "switched bath": bath("on", strength=WAVE),
        "pulsed bath": bath("stroke", strength=[{"shape": "square", "amplitude": 0.03, "start": V(2.6), "stop": 5.1}]),
        "entropy production": bath("hot", strength=0.02, temperature=V(1.2)) | observing("entropy_production", "heat.hot"),
    },
    "energies": {
        "eigenbasis": observing("internal_energy", "gap", "excited", "entropy"),
        "heat and work": observing("heat", "work", "internal_energy"),
        "work by term": observing("work.g"),
    },
    "averages": {
        "gaussian average": {"average": {"S1": {"gaussian": V(0.002)}}},
        "offsets": {"average": {"g": {"offsets": [-0.02, 0.01], "weights": [1, 2]}}},
    },
    "spectra": {
        "emission": {"emission": [0.7, 1.1]},
        "absorption": {"absorption": [0.9, 1.2]},
        "g2": {"g2": [0, 3]},
    },
    "states": {
        "ground": {"initial": "ground"},
        "thermal": {"initial": {"temperature": V(0.7)}},
        "amplitudes": {"initial": [0.6, "0.8j"]},
        "bloch vector": {"initial": {"bloch": [0.6, 0, -0.8]}},
        "mixed state": {"initial": {"bloch": [0.3, -0.2, 0.5]}},
    },
    "others": {
        "parameters": {"parameters": {"gain": V(1)}, "g": "0.2*gain"},
        "shifted levels": {"S0": 1.4, "S1": 0.3},
        "late start": {"time": {"start": 1.5}},
        "target state": {"target": {"state": [1, "1j"], "gate": None}},
        "target eigenstate": {"target": {"state": "excited", "gate": None}},
        "target gate": {"target": {"gate": "H"}},
        "observe": {"observe": {"y": "y", "purity": "purity", "sum": "ergotropy + x*z"}},
        "derivatives": {"derivatives": "by each number that varies"},
        "floquet": {"floquet": True},
        "floquet bath": bath("dressed", strength=V(0.01), cutoff=10, basis="floquet"),
        "units": {"time_unit": "ns", "S1": "165 MHz"},
        "filter_function": {"filter_function": [0, 0.8]},
    },
}  # fmt: skip
KEYS = {name: keys for group in FEATURES.values() for name, keys in group.items()}

# Each of these multiplies the time of a case, or splits the design into many more cases.
COSTLY = ("baths", "energies", "averages", "floquet", "floquet bath", "absorption", "ground")
COSTLY += ("thermal", "smooth square", "smooth table", "formula noise", "table noise")
COSTLY += ("target eigenstate",)
ODDS = {"trace": 12, "ensemble": 12, "finite scan": 3}  # of a quick job for such a pair, against 1

# What a case has unless a feature says otherwise.
DEFAULTS = {"g": V(0.2), "time": {"stop": 8, "points": 4}}
DAMPING = {"relaxation": {"down": 0.1}}


def merged(first, second):
    """Raises KeyError if both set one key, to different values."""
    if isinstance(first, dict) and isinstance(second, dict):
        return first | {k: merged(first[k], x) if k in first else x for k, x in second.items()}
    if all(isinstance(each, list) and isinstance(each[0], dict) for each in (first, second)):
        return first + second
    if first != second:
        raise KeyError(second)
    return max(first, second, key=lambda value: isinstance(value, V))


def are_alternatives(a, b):
    with suppress(KeyError):
        return not merged(KEYS[a], KEYS[b]) or ("initial" in KEYS[a] and "initial" in KEYS[b])
    return True


def leaves(tree, path=()):
    if not isinstance(tree, dict | list):
        yield ".".join(map(str, path)).removeprefix("parameters."), tree
        return
    for step, branch in tree.items() if isinstance(tree, dict) else enumerate(tree):
        yield from leaves(branch, (*path, step))


def written(tree, values, path=()):
    """The keys as a user writes them, with other values for some."""
    if isinstance(tree, dict):
        return {k: written(x, values, (*path, k)) for k, x in tree.items() if x is not None}
    if isinstance(tree, list):
        return [written(x, values, (*path, k)) for k, x in enumerate(tree)]
    name = ".".join(map(str, path)).removeprefix("parameters.")
    return float(values.get(name, tree)) if isinstance(tree, V) else tree


class Combination:
    """Some features in one case. `needs` are keys that the job adds where the case has none."""

    def __init__(self, names, **needs):
        own = reduce(merged, (KEYS[name] for name in names), {})
        if own.keys() & FEATURES["spectra"]:
            needs |= DAMPING
        if {"floquet bath", "entropy production"} & {*names}:  # these damp, and go with no other
            needs.pop("relaxation", None)
        self.tree = DEFAULTS | needs | own
        if "time" in own:
            self.tree["time"] = (needs.get("time") or DEFAULTS["time"]) | own["time"]
        if sources := self.tree.get("noise"):
            self.tree["noise"] = [sources[0] | {"realizations": 3, "seed": 1}, *sources[1:]]
        self.varied = {name: float(x) for name, x in leaves(self.tree) if isinstance(x, V)}
        self.random = random.Random(repr(names))
        # Two keys stand for all. A parameter reaches the most code, so it is always one of them.
        order = self.random.sample(list(self.varied), len(self.varied))
        self.axes = sorted(order, key=lambda name: (name != "gain", name == "g"))[:2]
        if "derivatives" in own:
            self.tree["derivatives"] = order[: 2 * MOST_IN_A_CASE // 3 + 1]

    def keys(self, values=(), **more):
        return written(self.tree | more, dict(values))

    def trace(self, values=(), **more):
        return solve(Case(**self.keys(values, **more)))

    def grid(self):
        return {name: [self.varied[name], 0.9 * self.varied[name]] for name in self.axes}

    def scanned(self, **options):
        """The keys of its scan."""
        return self.keys(scan=self.grid() | {"resonances": False} | options)

    def point(self):
        """An index of the grid, and the axes' values there."""
        place = {name: self.random.randrange(2) for name in self.axes}
        return place, {name: self.grid()[name][i] for name, i in place.items()}


def assert_close(found, expected, what, within=1e-9):
    np.testing.assert_allclose(found, expected, 0, within, equal_nan=False, err_msg=what)


def curves_of(trace):
    """The arrays that have derivatives, by the names of those."""
    P = trace.P if trace.P_mean is None else trace.P_mean
    maps = {} if trace.realizations else {"U": trace.U, "channel": trace.channel}
    delta_E = trace.delta_E if trace.P_mean is None else trace.delta_E_mean
    found = {"P": P, "delta_E": delta_E, "infidelity": trace.infidelity, **maps}
    return {name: x for name, x in found.items() if x is not None} | observed(trace)


def observed(result):
    return {f"observed/{name}": values for name, values in result.observed.items()}


def as_trace(case):
    """The trace has a state, its observables are those of the state, and its slopes are right."""
    trace, step = case.trace(), 1e-5
    assert trace.error_estimate < 1e-8
    x, y, z = trace.battery.bloch.T
    assert (x * x + y * y + z * z <= 1 + 1e-9).all()
    if "y" in trace.observed:
        assert_close(trace.observed["y"], y, "y")
        assert_close(trace.observed["sum"], trace.battery.ergotropy + x * z, "an expression")
    if "heat" in trace.observed:
        energy, heat, work = map(trace.observed.get, ("internal_energy", "heat", "work"))
        assert_close(heat + work, energy - energy[0], "the first law")
    assert np.min(trace.observed.get("entropy_production", 0)) > -1e-9
    if keys := case.tree.get("derivatives"):
        moves = {key: case.random.uniform(0.5, 1) * case.varied[key] for key in keys}
        above, below = (
            curves_of(
                case.trace({k: case.varied[k] + h * moves[k] for k in keys}, derivatives=None)
            )
            for h in (step, -step)
        )
        for name in above:
            slopes = (vars(each) | observed(each) for each in map(trace.derivatives.get, keys))
            slope = sum(
                each[name] * move for each, move in zip(slopes, moves.values(), strict=True)
            )
            difference = (above[name] - below[name]) / (2 * step)
            assert_close(slope, difference, name, 1e-5 * max(1, np.abs(slope).max()))
    return case.keys()


CURVES = [("emission", "spectrum"), ("absorption", "spectrum"), ("g2", "value")]
CURVES += product(["filter_function"], ["level", "amplitude"])
CURVES += product(["floquet"], ["quasi_energy", "mean_energy"])


def scan_and_trace(case, keys, **more):
    """A scan, an index in its grid, and the trace at that point. Their spectra must agree."""
    result, (place, values) = scan(Case(**keys)), case.point()
    index, trace = tuple(place[name] for name in result.axes), case.trace(values, **more)
    assert np.isin(result.status, [0, 4] if "baths" in keys else 0).all()  # 4: a bath is strong
    for name, curve in CURVES:
        if name in case.tree:
            ours, theirs = (getattr(getattr(each, name), curve) for each in (result, trace))
            assert_close(ours[index], theirs, name, 1e-7)
    return result, index, trace


def as_finite_scan(case):
    """A point has the last values of its trace, and the same peak."""
    stop = case.tree["time"]["stop"]
    keys = case.scanned(**{"t_max": stop} if stop else {})
    result, index, trace = scan_and_trace(case, keys)
    assert_close(result.final_bloch[index], trace.battery.bloch[-1], "the Bloch vector")
    assert_close(result.max_delta_E[index], trace.battery.peak_energy, "the peak", 1e-7)
    finals = {"P": result.final_P, "infidelity": result.final_infidelity, **observed(result)}
    for name, curve in curves_of(trace).items():
        if name not in ("U", "channel", "delta_E"):
            assert_close(finals[name][index], curve[-1], name)
    assert list(result.derivatives) == case.tree.get("derivatives", [])
    for key, ours in result.derivatives.items():
        theirs = {"P": trace.derivatives[key].P} | observed(trace.derivatives[key])
        for name, slope in ({"P": ours.final_P} | observed(ours)).items():
            assert_close(slope[index], theirs[name][-1], f"{name} by {key}", 1e-7)
    return keys


def as_steady_scan(case):
    """A point has the means of a late period of its trace, or of heat and work the gain."""
    keys, late = case.scanned(), (4 * np.pi * (400 + np.arange(257) / 256)).tolist()
    result, index, trace = scan_and_trace(case, keys, time=late)
    assert_close(result.steady_bloch[index], trace.battery.bloch[0], "the Bloch vector", 1e-8)
    assert_close(result.steady_P[index], trace.P[1:].mean(), "P", 1e-6)
    for name, curve in observed(trace).items():
        is_flow = re.search("heat|work|production", name)
        mean = (curve[-1] - curve[0]) / (4 * np.pi) if is_flow else curve[1:].mean()
        assert_close(observed(result)[name][index], mean, name, 1e-8 if is_flow else 1e-4)
    return keys


def as_scan_over_all_time(case):
    """A point's maxima are not exceeded in a long trace, which comes near them."""
    keys = case.scanned()
    result, index, trace = scan_and_trace(case, keys, time={"stop": 3000, "points": 3000})
    assert result.maximum == "over all time"
    assert 0.9 * result.max_P[index] < trace.P.max() <= result.max_P[index] + 1e-7
    assert 0.9 < trace.battery.peak_energy / result.max_delta_E[index] <= 1 + 1e-7
    return keys


def as_optimum(case):
    """A few steps do not make the figure worse, and it is that of the values' own trace."""
    vary = {name: [0.9 * case.varied[name], 1.1 * case.varied[name]] for name in case.axes}
    aim = {"minimize": "y"} if "y" in case.tree.get("observe", ()) else {}
    best = optimize(Case(**case.keys(optimize={"vary": vary, "iterations": 2, **aim})))
    before, after = (case.trace(values, derivatives=None) for values in ({}, best.values))
    first, last = (t.observed["y"][-1] if aim else t.infidelity[-1] for t in (before, after))
    assert_close(best.history[[0, -1]], [first, last], "the figure", 1e-8)
    assert_close(best.infidelity, after.infidelity[-1], "the infidelity")
    assert last <= first + 1e-12


def as_fit(case):
    """Data from a slightly different key are met."""
    key, times = case.axes[0], {"time": case.tree["time"] | {"points": 6}}
    truth = case.trace({key: 0.99 * case.varied[key]}, observe=["rho11"], derivatives=None, **times)
    data = {"t": truth.t, "P": truth.observed["rho11"], "sigma": 1e-3}
    found = fit(Case(**case.keys()), data, [key], search=False)
    times["time"] |= {"stop": truth.t[-1]}
    again = case.trace(found.values, observe=["rho11"], derivatives=None, **times)
    assert found.chi2 < 1e-4
    assert_close(again.observed["rho11"], data["P"], "the fitted curve", 1e-5)


def as_scan_through_zero(case):
    """Each key in turn goes through 0 beside a second axis. That is valid, or else bad input."""
    for key, value in case.varied.items():
        for end in (0, -value) if EXHAUSTIVE else (0,):
            with suppress(InputError):
                made = Case(**case.keys(scan={key: [end, value], "S1": [0.9, 1.1]}))
                assert made.scan.shape == (2, 2)


def named(*groups):
    """The features that some names stand for, each of a feature or of a group."""
    return [name for group in groups for name in FEATURES.get(group, [group])]


class Job(NamedTuple):
    """A kind of job. `run` returns the keys of a case that the commands can take, if it has one."""

    run: object
    needs: dict  # as in `Combination`
    elsewhere: tuple = ()  # features with which it would be another of the jobs
    always: tuple = ()  # features that each of its cases has


TIMELESS = ("sequences", "late start")
APERIODIC = ("pulses", "sequences", "noise", "pulsed jump", "pulsed bath")
UNLIKE_IN_REPEATS = ("tones", "pulses", "noise", "pulsed jump", "periodic jump", "periodic rate")
UNLIKE_IN_REPEATS += ("periodic decay", "switched bath", "pulsed bath", "spectra")
UNLIKE_IN_REPEATS += ("filter_function", "derivatives", "averages")  # a mean takes minutes there
JOBS = {
    "trace": Job(as_trace, {}, ("noise",)),
    "ensemble": Job(as_trace, noise(gamma=V(0.05), modes=4)),
    "finite scan": Job(as_finite_scan, {}),
    "steady scan": Job(as_steady_scan, DAMPING | {"time": None}, TIMELESS),
    "scan over all time": Job(as_scan_over_all_time, {"time": None}, (*TIMELESS, "relaxation", "baths", "floquet bath", "spectra")),
    "optimize": Job(as_optimum, {"target": {"state": [0, 1]}}),
    "fit": Job(as_fit, {}),
    "scan through zero": Job(as_scan_through_zero, {}),
    # Any pulse in a case would hide these two ways through time.
    "powers of a period": Job(as_finite_scan, {"time": {"stop": 700, "points": 4}}, (*APERIODIC, "derivatives", "filter_function")),
    "powers of a repeat": Job(as_finite_scan, {}, UNLIKE_IN_REPEATS, ("long repeat",)),
}  # fmt: skip


class Refusal(NamedTuple):
    features: frozenset
    word: str  # a pattern for what the message must name


@cache
def refusals(job):
    """What the manual lists for a job, as sets of features."""
    page, found = (ROOT / "docs/combinations.md").read_text(encoding="utf-8"), []
    for jobs, features, words in re.findall(r"^\| (.*?) \| (`.*?) \| (.*?) \|.*\|$", page, re.M):
        assert jobs == "Any" or set(jobs.lower().split(", ")) <= set(JOBS), jobs
        sides = (named(*re.findall("`(.*?)`", side)) for side in features.split(" with "))
        if jobs == "Any" or job in jobs.lower().split(", "):
            word = "|".join(map(re.escape, words.split(", ")))
            found += [Refusal(frozenset(names), word) for names in product(*sides)]
    assert all(refusal.features <= set(KEYS) for refusal in found)
    return found


def features_of(job):
    left_out = named(*JOBS[job].elsewhere, "long repeat")
    return [name for name in KEYS if name not in left_out or name in JOBS[job].always]


@cache
def forbidden(job):
    """The sets of features that no case of a job may hold."""
    alternatives = (pair for pair in combinations(KEYS, 2) if are_alternatives(*pair))
    return {*map(frozenset, alternatives), *(refusal.features for refusal in refusals(job))}


def is_allowed(job, names):
    names = {*names, *JOBS[job].always}
    return not any(features <= names for features in forbidden(job))


@cache
def allowed_pairs(job):
    names = [name for name in features_of(job) if is_allowed(job, [name])]
    return {pair for pair in combinations(sorted(names), 2) if is_allowed(job, pair)}


def meets_in(job, pair):
    """Whether an allowed pair must meet in a job. With a costly feature, one job is drawn."""
    if EXHAUSTIVE or not set(pair) & set(named(*COSTLY)):
        return True
    if job == "scan through zero":  # which solves nothing
        return "parameters" in pair
    jobs = [each for each in JOBS if pair in allowed_pairs(each) and each != "scan through zero"]
    if set(pair) & set(named("averages")) and "trace" in jobs:  # elsewhere they take seconds
        jobs = ["trace"] if "gaussian average" in pair else ["trace", "finite scan", "fit"]
    odds = [ODDS.get(each, 1) for each in jobs]
    return [job] == random.Random(repr(pair)).choices(jobs, odds)


@cache
def design(job):
    """Sets of features in which each pair meets. Each greedily takes the most new pairs."""
    names = [name for name in features_of(job) if is_allowed(job, [name])]
    unmet = {pair for pair in allowed_pairs(job) if meets_in(job, pair)}
    shuffled, cases = random.Random(job), []

    def gain(name):
        return sum(tuple(sorted((name, other))) in unmet for other in chosen)

    while unmet:
        chosen = list(shuffled.choice(sorted(unmet)))
        while len(chosen) < MOST_IN_A_CASE:
            rest = [name for name in shuffled.sample(names, len(names)) if name not in chosen]
            useful = sorted(filter(gain, rest), key=gain, reverse=True)
            if not (best := next((n for n in useful if is_allowed(job, [*chosen, n])), None)):
                break
            chosen.append(best)
        unmet -= set(combinations(sorted(chosen), 2))
        cases.append(tuple(name for name in KEYS if name in (*chosen, *JOBS[job].always)))
    return cases


def sample(jobs):
    """A few cases of the designs, among which every job and every feature occurs."""
    cases, chosen = designs(jobs), []
    unmet = {name for job, names in cases for name in (job, *names)}
    while unmet:
        job, names = max(cases, key=lambda case: len(unmet & {case[0], *case[1]}))
        chosen.append((job, names))
        unmet -= {job, *names}
    return chosen


def designs(jobs):
    return [(job, names) for job in jobs for names in design(job)]


def run(job, names):
    return JOBS[job].run(Combination(names, **JOBS[job].needs))


def each(cases):
    return pytest.mark.parametrize(
        ("job", "names"), cases, ids=[f"{job}: {', '.join(names)}" for job, names in cases]
    )


@each(designs(JOBS))
def test_features_go_together(job, names):
    run(job, names)


@pytest.mark.parametrize("name", features_of("ensemble") if EXHAUSTIVE else BESIDE_A_LONG_REPEAT)
def test_a_long_repeat_equals_its_steps(name):
    """A repeat that uses its index has to be taken step by step."""
    if is_allowed("trace", ["long repeat", name]):
        case = Combination(("long repeat", name))
        long, *others = case.tree["sequence"]
        steps = [long["steps"][0] | {"angle": "0.002 + 0*k"}, long["steps"][1]]
        walked = case.trace(
            sequence=[long | {"index": "k", "steps": steps}, *others], derivatives=None
        )
        assert_close(case.trace().battery.bloch, walked.battery.bloch, "the Bloch vector")


@pytest.mark.parametrize("noisy", [(), ("quasi-static noise",)], ids=["quiet", "noisy"])
@pytest.mark.parametrize("name", features_of("ensemble") if EXHAUSTIVE else BESIDE_A_FAST_CARRIER)
def test_strides_equal_the_walk(name, noisy):
    """In a trace and in a scan. Some features need a period, or set the levels or the carrier."""
    apart = named("baths", "floquet bath", "floquet", "spectra", "averages", "units", "carrier")
    if name in (*apart, "shifted levels") or not is_allowed("finite scan", [name, *noisy]):
        return
    case = Combination((name, *noisy), **FAST_CARRIER)
    with eager_strides():
        as_finite_scan(case)
        found, exact = case.trace(), walked(case.trace)
    assert name not in BESIDE_A_FAST_CARRIER or "strides" in found.notes[0]
    assert_close(found.battery.bloch, exact.battery.bloch, "the Bloch vector")
    assert_close(found.battery.peak_energy, exact.battery.peak_energy, "the peak", 1e-6)


@pytest.mark.skipif(not EXHAUSTIVE, reason="it takes seconds; set QSPIN_ALL_PAIRS=1")
@pytest.mark.parametrize("job", ["optimize", "fit"])
def test_a_search_takes_a_long_repeat(job):
    run(job, ("long repeat",))


@pytest.mark.parametrize("job", [job for job in JOBS if job != "scan through zero"])
def test_what_the_manual_lists_is_refused_by_name(job):
    listed = {refusal.features for refusal in refusals(job)}
    for features, word in refusals(job):
        # One that holds another would be refused for that one's reason.
        if features <= set(features_of(job)) and not any(other < features for other in listed):
            with pytest.raises(InputError, match=word):
                run(job, tuple(name for name in KEYS if name in (*features, *JOBS[job].always)))
                pytest.fail(f"{sorted(features)} is no longer refused; take it off the page")


@each(sample(["trace", "ensemble", "finite scan", "steady scan", "scan over all time"]))
def test_the_commands_check_store_export_draw_and_merge(qspin, job, names):
    keys = run(job, names)
    if "derivatives" in keys:  # more would be beyond the check's budget
        keys["derivatives"] = keys["derivatives"][:2]
    if "scan" in keys:
        first = next(iter(keys["scan"]))
        keys["scan"][first] = keys["scan"][first][:1]
    Path("case.yaml").write_text(yaml.safe_dump(keys, sort_keys=False))
    solving = "solve", "case.yaml", "--workers", 1
    qspin(*solving, "-o", "whole.h5")  # its status says that the ODE check agrees
    assert "partly" not in qspin("show", "whole.h5").stdout
    for shard in range(2):
        qspin(*solving, "--shard", f"{shard}/2", "-o", f"part{shard}.h5")
    qspin("merge", "part0.h5", "part1.h5", "-o", "merged.h5", "--compare", "none")
    whole = contents("whole.h5")
    assert contents("merged.h5") == {k: x for k, x in whole.items() if not re.search("/ode[/@]", k)}
    asked = [name for name in named("spectra", "filter_function", "derivatives") if name in names]
    for table in ("main", *asked):
        text = qspin("export", "whole.h5", "--table", table).stdout
        heading, *rows = csv.reader(line for line in text.splitlines() if line[:1] != "#")
        assert rows and {len(row) for row in rows} == {len(heading)} == {len(set(heading))}
        assert table != "main" or "observe" not in names or any("sum" in name for name in heading)
    qspin("plot", "whole.h5", "-o", "figure.png")
    assert Path("figure.png").stat().st_size

import json
from dataclasses import FrozenInstanceError, replace
from pathlib import Path

import pytest

from qspin_cli import Case, InputError, load, solve
from qspin_cli.case.files import CaseFile, Override, to_yaml

from support.data import ROOT

CLEAN = "# a comment\nS0: -0.5\ng: 0.001\ne0: 10\nomega0: pi\ntime:\n  stop: 60\n"
EXPECTED = Case(name="c", S0=-0.5, g=0.001, e0=10, omega0="pi", time={"stop": 60})


def loaded(content):
    Path("c.yaml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return load("c.yaml")


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(encoding)
            for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        CLEAN.replace("comment", "café").replace("-0.5", "–0.5").encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("  ", "\t").replace(": ", ":\t"),
        CLEAN.replace(" ", "\N{NO-BREAK SPACE}"),
        CLEAN.replace("-0.5", "−0.5").replace("pi", "π").replace("omega0", "ω0"),
        CLEAN.replace("omega0", "omega_0").replace("S0", "s0"),
        CLEAN.replace("0.001", "1e-3").replace("e0: 10", "e0: 010"),
        CLEAN.replace("0.001", "'1.0d-3'"),
        f"---\n{CLEAN}---\n",
        CLEAN + "\tstart: 0\n",
        CLEAN.replace("\n  stop: 60", " 0:60:601"),
        json.dumps(
            {"S0": -0.5, "g": 1e-3, "e0": 10, "omega0": "pi", "omega": None, "time": {"stop": 60}},
            indent="\t",
        ),
        (
            "x-base: &b {S0: -0.5, g: 1, e0: &ten 10}\ncases:\n  c: {<<: *b, g: 0.001, omega0: pi,"
            " time: {stop: 60}}\n"
        ),
    ],
)
def test_files_as_people_save_them(folder, content):
    assert loaded(content) == {"c": EXPECTED}


def test_defaults_merge_key_by_key(folder):
    cases = loaded(
        "defaults: {g: 0.1, omega: 2, time: '10:20:11'}\n"
        "cases:\n  no: {time: {stop: 30}}\n  2.10: {omega: null, time: [1, 2]}\n  a/b:\n"
        "  '[red]': {e0: 1, scan: {omega0: 1:2:30}}\n"
    )
    assert list(cases) == ["no", "2.10", "a/b", "[red]"]
    assert cases["no"].time.plain() == {"start": 10, "stop": 30, "points": 11}
    assert (cases["2.10"].omega, cases["2.10"].paper_case, cases["a/b"].omega) == (None, 1, 2)
    assert cases["[red]"].scan.shape == (30,)


def test_overrides():
    text = "g: 0.1\nomega: 1\ntime: 1:5:3\ncoupling: [{amplitude: 1}]"
    changes = [
        "time.stop=2*pi",
        "omega=null",
        "coupling.0.phase=1",
        "noise={gamma: 0.1}",
        "initial=[0, 1]",
    ]
    (case,) = (
        CaseFile.parse(text, "f", Path(), "c")
        .changed([Override.parse(c) for c in changes])
        .build()
        .values()
    )
    keys = {
        "time": "1:2*pi:3",
        "coupling": [{"amplitude": 1, "phase": 1}],
        "noise": {"gamma": 0.1},
        "initial": [0, 1],
    }
    assert case == Case(name="c", g=0.1, **keys)


BASE = "g: 0.1\ntime: {stop: 5}\n"
MISTAKES = {
    BASE + "omga: 2": "c.yaml:3: omga: unknown key; did you mean 'omega'?",
    BASE + "g: 0.2": "c.yaml:3: g: is repeated from line 1",
    BASE + "e0: 1\nomega0: 1\nω0: 2": "c.yaml:5: omega0: is repeated",
    BASE + "omega: 0,1": "c.yaml:3: omega: '0,1' has a comma",
    BASE + "omega:": "c.yaml:3: omega: expected a number",
    BASE + "omega: .nan": "omega: '.nan' is not a finite number",
    BASE + "omega: [1, 2]": "omega: expected one number, but found a list",
    BASE + "S1: 1+2j": "S1: must be real",
    BASE + "gamma: 0.1": "'decay', and the strength of white noise is 'noise.gamma'",
    BASE + "Gamma: 0.1": "'decay', and the strength of white noise is 'noise.gamma'",
    BASE + "decay: -1": "c.yaml:3: decay: must be 0 or more",
    BASE + "initial: [0, 0]": "initial: is zero",
    BASE + "initial: [1]": "initial: needs two amplitudes",
    BASE + "tolerance: 0": "tolerance: must be greater than 0",
    BASE + "case: 2": "case: is 2, which has omega",
    BASE + "e0: 1": "c.yaml: omega0: is missing",
    BASE + "pulse: {center: 1, sigma: 1, area: 1}": "pulse.area: and 'g' both",
    BASE + "pulse: {center: 1, sigma: 0}": "pulse.sigma: must be greater than 0",
    BASE + "pulse: {center: 900, sigma: 1e-20}": (
        "pulse.sigma: 1e-20 is too short for double precision"
    ),
    BASE + "noise: {gamma: -1}": "noise.gamma: must be 0 or more",
    BASE + "noise: {gamma: 1, modes: 0}": "noise.modes: must be a whole number from 1",
    BASE + "noise: {gamma: 1, Z: [[1, 2], [3]]}": "noise.Z: row 1 has 1 numbers",
    BASE + "noise: {gamma: 1, modes: 3, Z: [[1, 2]]}": "noise.modes: is 3, but Z has 2 columns",
    BASE + "noise: {gamma: 1, realizations: 3, Z: [[1, 2]]}": (
        "noise.realizations: is 3, but Z has 1 rows"
    ),
    BASE + "noise: {e0: 1, friction: 1}": "noise.temperature: is missing",
    BASE + "noise: {spectrum: 1/f, sigma: 1, low: 2, high: 1}": "noise.high: must be above",
    BASE + "level:\n- {amplitude: 1}\n- {amplitude: 1j}": "level.1: must be real",
    BASE + "coupling:\n- {amplitude: 1}\n- {shape: sech, amplitude: 1, sigma: 1}": (
        "c.yaml:5: coupling.1.sigma: does not apply"
    ),
    BASE + "coupling: [{shape: table, file: none.csv}]": "coupling.0.file: none.csv: no such file",
    BASE + "scan: {omega: -1:1:5}": "scan.omega: a frequency scan must stay above 0",
    BASE + "scan: {omega: 1:1:5}": "scan.omega: the range '1:1:5' is empty",
    BASE + "scan: {omega: [1], g: [1], S1: [1]}": "scan: has 3 axes",
    BASE + "scan: {omega: 1:2:10000, g: 1:2:10000}": "the limit is 10,000,000",
    BASE + "scan: {decay: -1:1:3}": "scan.decay: at an end of its range",
    BASE + "scan: {omgea: [1]}": "did you mean 'omega'",
    BASE + "  omega: 1": "c.yaml:3: is not valid YAML",
    BASE + "---\ng: 1": "second YAML document",
    BASE + "name: [red]": "needs quotes",
    "g: 0.1\ntime: {stop: -5}": "time.stop: must be later than the start",
    "g: 0.1\ntime: {stop: 0,5}": "decimal comma",
    "g: 0.1\ntime: [0,5, 1,5]": "could be one number or two",
    "g: 0.1\ntime: [-1, 2]": "propagated from 0",
    "g: 0.1\ntime: {stop: 5, points: 1e9}": (
        "time.points: must be a whole number from 2 to 10,000,000"
    ),
    "g: 0.1\ntime: {start: 1e17, stop: 1e17+1e3}": "double precision cannot follow",
    "g: 0.1\ncases: {a: {time: [1]}}": "g: cannot stand beside 'cases'; move it under 'defaults'",
    "": "c.yaml: expected lines such as",
    "\0\1\2binary": "c.yaml",
    "g: " + "[" * 50 + "]" * 50: "nested more than",
    "g: " + "[" * 5000: "nest",
    "a: &a [1, 1]\n"
    + "".join(
        f"{b}: &{b} [{f'*{a}, ' * 9}]\n" for a, b in zip("abcdefgh", "bcdefghi", strict=True)
    ): "aliases expand",
    "g: &a [*a]": "no finished anchor",
}


@pytest.mark.parametrize("content", MISTAKES, ids=range(len(MISTAKES)))
def test_each_mistake_gets_its_message(folder, content):
    with pytest.raises(InputError) as caught:
        loaded(content)
    assert MISTAKES[content] in str(caught.value)
    assert str(caught.value).startswith("c.yaml")


def test_all_mistakes_are_reported_in_one_go_and_each_once(folder):
    with pytest.raises(InputError) as caught:
        loaded(
            "defaults: {decay: -1}\ncases:\n  a: {g: x, time: [1], omga: 1}\n  b: {e0: 1, tiem:"
            " [1]}\n"
        )
    assert sorted(problem.path for problem in caught.value.problems) == [
        ("decay",),
        ("g",),
        ("g",),
        ("omega0",),
        ("omga",),
        ("tiem",),
    ]


@pytest.mark.parametrize(
    "path",
    [ROOT / "cases.yaml", *sorted((ROOT / "examples").glob("*.yaml"))],
    ids=lambda path: path.name,
)
def test_a_case_reads_back_from_its_own_yaml(path):
    for case in load(path).values():
        assert CaseFile.parse(to_yaml(case), "spec", Path(), "other").build() == {case.name: case}


@pytest.mark.parametrize("name", ["null", "no", "1e3", "a: b", "# [x]", "ω₀"])
def test_odd_names_and_long_tables_read_back(name):
    case = Case(
        name=name,
        coupling=[
            {
                "shape": "table",
                "amplitude": "1e-20-3j",
                "samples": [[t, 1e-300 / (t + 1)] for t in range(999)],
            }
        ],
        time=[1],
    )
    assert CaseFile.parse(to_yaml(case), "spec", Path(), "other").build() == {name: case}


def test_cases_are_frozen_and_validated_when_changed():
    with pytest.raises(FrozenInstanceError):
        EXPECTED.g = 1
    assert replace(EXPECTED, g="1/4").g == 0.25
    with pytest.raises(InputError, match="decay"):
        replace(EXPECTED, decay=-1)


def test_unnormalised_state_is_normalised_with_a_notice():
    result = solve(Case(g=0, initial=[3, 4], time=[1]))
    assert result.delta_E[0] == pytest.approx(0.64)
    assert "norm 5" in result.warnings[0]


def test_a_pulse_outside_the_time_span_is_pointed_out():
    assert (
        "outside the time span"
        in solve(Case(pulse={"center": 100, "sigma": 1}, time=[1e-7])).warnings[0]
    )

"""The JSON Schema, by an independent validator. It must never refuse what qspin accepts."""

import re

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from qspin_cli.case.case import Case
from qspin_cli.case.files import CaseFile, to_yaml
from qspin_cli.case.problems import InputError, canonical, other_spellings
from qspin_cli.case.schema import Builder, case_file_schema
from qspin_cli.case.section import Section
from qspin_cli.case.templates import TEMPLATES, template
from qspin_cli.jobs.prepare import prepare
from qspin_cli.paper.approximations import APPROXIMATIONS

from support.data import ROOT

jsonschema = pytest.importorskip("jsonschema", reason="it comes with the extra 'test'")

SCHEMA = case_file_schema(list(APPROXIMATIONS))
VALIDATOR = jsonschema.Draft7Validator(SCHEMA)
TEXTS = {name: template(name) for name in TEMPLATES} | {
    f"{page.stem}-{index}": code
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    for index, code in enumerate(re.findall(r"```yaml\n(.*?)```", page.read_text("utf-8"), re.S))
}
BASE = "g: 0.1\ntime: {stop: 9}\n"


def cases_in(text):
    return CaseFile.parse(text, "case.yaml", ROOT / "examples", "case").build()


def subclasses(kind):
    return {inner for child in kind.__subclasses__() for inner in (child, *subclasses(child))}


def test_it_is_a_schema():
    jsonschema.Draft7Validator.check_schema(SCHEMA)


def test_every_key_of_every_section_is_described():
    """A new key with a reader of its own needs a line in `Builder._own_readers`."""
    builder = Builder(())
    builder.keys(Case)
    builder.scan(with_parameters=True)
    assert builder.undescribed == []
    sections = {kind.__name__ for kind in subclasses(Section) if "qspin_cli" in kind.__module__}
    assert sections - set(SCHEMA["definitions"]) == {"CaseKeys", "ScanRequest", "UntilTheEnd"}
    assert list(SCHEMA["definitions"]["Case"]["properties"]) == Case.key_names()


@pytest.mark.parametrize("name", TEXTS)
def test_the_examples_and_the_manual_are_valid(name):
    VALIDATOR.validate(yaml.safe_load(TEXTS[name]))


@pytest.mark.parametrize("name", TEMPLATES)
def test_stored_cases_are_valid(name):
    for case in cases_in(template(name)).values():
        VALIDATOR.validate(yaml.safe_load(to_yaml(case)))


@pytest.mark.parametrize(
    "text",
    [
        BASE + "e0: 10*sqrt(2)\nω₀: 1e-3\ns1: 2π\nomega: null",
        BASE + "pulse: {centre: 3, σ: 1}\nname: 12",
        BASE + "noise: {spectrum: OU, sigma: 1, τ: 2, realisations: AUTO, modes: 2*3}",
        BASE + "noise: {gamma: 0, Z: [0.1, 0.2]}",
        BASE + "coupling: [{shape: Gaussian, area: 1+2j, sigma: 1, rotating: 'Yes'}]",
        BASE + "approximations: Bloch-Siegert\ninitial: {bloch: [0, 0, 1/2]}",
        BASE + "parameters: {tau: 1}\ntau: 2*pi",
        BASE + "target: {gate: hadamard}\noptimize: {vary: g}\nderivatives: S1",
        BASE + "target: {gate: {angle: pi, axis: -z}}\noptimize: {vary: {g: '0:1', S1: [0, ~]}}",
        BASE + "target: {state: {bloch: [1, 0, 0]}}\noptimize: {vary: [g], robust: {S1: [1, 2]}}",
        "g: 1\ntime: '0:10:11'\nlevel: []",
        "g: 1\nscan: {omega_0: [1, 2], relaxation.T1: '1:9:3', t-max: 5}",
        "parameters: {a: 1}\ng: a\nscan: {parameters.a: [1, 2]}",
        "defaults: {parameters: {a: 1}, g: a, time: [1]}\ncases: {one: , two: {a: 2}}",
        "x-base: &base {g: 1, time: [1]}\ncases: {one: {<<: *base, parameters: {a: 1}, a: 2}}",
    ],
)
def test_what_qspin_accepts_is_valid(text):
    assert cases_in(text)
    VALIDATOR.validate(yaml.safe_load(text))


@pytest.mark.parametrize(
    "text",
    [
        BASE + "omgea: 1",
        BASE + "omega: [1, 2]",
        BASE + "decay: -1",
        BASE + "tolerance: 1",
        BASE + "relaxation: {T1: 0}",
        BASE + "initial: [1, 0, 0]",
        BASE + "noise: {gamma: 1, realizations: 2.5}",
        BASE + "noise: [{gamma: 1}, {gamma: 1, seed: 1}]",
        BASE + "noise: [{gamma: 1, acts_on: drive}]",
        BASE + "noise: {spectrum: brown, sigma: 1}",
        BASE + "coupling: [{shape: gauss, amplitude: 1, sigma: 1}]",
        BASE + "coupling: [{amplitude: 1, rotating: maybe}]",
        BASE + "coupling: {amplitude: 1}",
        BASE + "approximations: [rwaa]",
        BASE + "parameters: {a: 1}\nrelaxaton: {T1: 1}",
        BASE + "target: {gate: Q}",
        BASE + "target: {gate: [[1, 0]]}",
        BASE + "target: {gate: H}\noptimize: {vary: {g: [0, 1, 2]}}",
        "sequence: [{wait: 1, angle: pi}]",
        "g: 1\nscan: {omega: '1:2'}",
        "g: 1\nscan: {omgea: [1, 2]}",
        "g: 1\nscan: {relaxaton.T1: [1, 2]}",
        "g: 1\ncases: {one: {time: [1]}}",
        "defaults: {g: 1, time: [1]}\ncases: {one: {a: 2}}",
        "defaults: {g: 1, time: [1], omgea: 1}\ncases: {one: , two: {S1: 2}}",
    ],
)
def test_mistakes_are_found(text):
    with pytest.raises(InputError):
        for case in cases_in(text).values():
            prepare(case)
    assert not VALIDATOR.is_valid(yaml.safe_load(text))


def keys_in(tree, path=()):
    for name, value in tree.items() if isinstance(tree, dict) else enumerate(tree):
        if isinstance(name, str):
            yield path, tree, name
        if isinstance(value, dict | list):
            yield from keys_in(value, (*path, name))


@settings(max_examples=200)
@given(st.sampled_from(sorted(TEXTS)), st.data())
def test_any_misspelt_key_is_found(name, data):
    """Except where the user chooses the names, or it could be a parameter."""
    tree = yaml.safe_load(TEXTS[name])
    free = (
        "parameters",
        "cases",
        "scan",
        "vary",
        "robust",
        "observe",
        "baths",
        "average",
        "axes",
        "scale",
    )
    candidates = [
        (block, key)
        for path, block, key in keys_in(tree)
        if not (path and path[-1] in free)
        and not (
            "parameters" in TEXTS[name]
            and (path in ((), ("defaults",)) or path[:-1] == ("cases",))
            and not isinstance(block[key], dict | list)
        )
    ]
    block, key = data.draw(st.sampled_from(candidates))
    block[key + "q"] = block.pop(key)
    assert not VALIDATOR.is_valid(tree)


def test_other_spellings_mean_their_key():
    assert {"ω0", "ω₀", "omega_0", "ω_0"} <= set(other_spellings("omega0"))
    assert {canonical(name) for name in other_spellings("S1")} == {"S1"}
    assert other_spellings("g") == []

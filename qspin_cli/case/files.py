"""Case files: one case or many, defaults, and changes from the command line."""

import json
import re
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from qspin_cli.case import limits, yaml_tree
from qspin_cli.case.average import Spread
from qspin_cli.case.case import Case
from qspin_cli.case.noise import ENSEMBLE_KEYS, is_for_the_ensemble
from qspin_cli.case.parameters import gathered
from qspin_cli.case.problems import InputError, Problem, check_case_names, show, suggest
from qspin_cli.case.templates import TEMPLATES
from qspin_cli.case.text import Located, read_text
from qspin_cli.case.times import spelt_out


@dataclass(frozen=True)
class Override:
    """A new value for one key, from the command line."""

    path: tuple[str, ...]
    value: object
    origin: str

    @classmethod
    def parse(cls, assignment: str) -> "Override":
        """Reads key=value, where the key may be dotted and the value is YAML."""
        name, equals, text = assignment.partition("=")
        origin = f"--set {assignment if len(assignment) < 60 else name}"
        if not equals or not all(name.strip().split(".")):
            raise InputError(f"{origin}: expected key=value, as in --set time.stop=100")
        path = yaml_tree.canonical(name.strip()).split(".")
        if path[0] == "observe":  # the names below it are the user's, and stay as they are
            path = name.strip().split(".", 1)
        if path[0] == "scan" and len(path) > 2:  # an axis has dots of its own
            path = ["scan", ".".join(path[1:])]
        if path[0] == "average" and len(path) > 2:  # and so has an averaged key
            end = len(path) - (path[-1] in Spread.key_names())
            path = ["average", ".".join(path[1:end]), *path[end:]]
        value, repeats = yaml_tree.parse(text, origin, Path(), below=path[0])
        if repeats:
            raise InputError(*repeats)
        return cls(tuple(path), spelt_out(value) if path == ["time"] else value, origin)

    def apply(self, tree: Any, depth: int = 0) -> Any:
        """A copy of a case's tree with this change. `depth` steps of the path lie above it."""
        if self.path[:depth] == ("noise",) and (meant := self._for_noise(tree)) is not self:
            return meant.apply(tree, depth)
        if depth == len(self.path):
            return merge(tree, self.value)
        step = self.path[depth]
        if isinstance(tree, list) and step.isdecimal():
            if len(step) > 9 or int(step) >= len(tree):
                raise InputError(
                    f"{self.origin}: that list has {len(tree)} entries, counted from 0"
                )
            return [
                self.apply(item, depth + 1) if i == int(step) else item
                for i, item in enumerate(tree)
            ]
        old = tree if isinstance(tree, dict) else {}
        if self.value is None and step not in old and depth + 1 < len(self.path):
            return tree
        name = (
            step
            if step in old and depth + 1 < len(self.path)
            else Located.at(step, self.origin, Path())
        )
        new = self.apply(old.get(step), depth + 1)
        return old | {name: new} if name is step else _without(old, step) | {name: new}

    def _for_noise(self, noise: object) -> "Override":
        """The same change, with its path fitted to one source or to a list of them.

        The keys of the ensemble go to a list's first entry, and a lone source is entry 0.
        """
        _, *rest = self.path
        if isinstance(noise, dict) and rest[:1] == ["0"]:
            return replace(self, path=("noise", *rest[1:]))
        if isinstance(noise, dict) and rest and rest[0].isdecimal():
            raise InputError(f"{self.origin}: this noise has one source; for more, write a list")
        if not isinstance(noise, list) or not noise or (rest and rest[0].isdecimal()):
            return self
        if rest and rest[0] in ENSEMBLE_KEYS:
            return replace(self, path=("noise", "0", *rest))
        if rest:
            raise InputError(
                f"{self.origin}: this noise is a list; say which source, as in noise.0.{rest[0]}"
            )
        return self


def _without(tree: dict[Any, Any], *names: str) -> dict[Any, Any]:
    return {name: value for name, value in tree.items() if name not in names}


def merge(base: Any, changes: Any) -> Any:
    """`base` with the changes: mappings are merged key by key, and anything else is replaced."""
    if isinstance(base, list) and base and is_for_the_ensemble(changes):  # a list of noise sources
        return [merge(base[0], changes), *base[1:]]
    if not (isinstance(base, dict) and isinstance(changes, dict)):
        return changes
    return _without(base, *changes) | {
        name: merge(base.get(name), value) for name, value in changes.items()
    }


@dataclass(frozen=True)
class Draft:
    """A case that has been read but not validated."""

    name: str
    tree: dict[Any, Any]
    origin: str
    among_others: bool = False

    def changed(self, overrides: Sequence[Override]) -> "Draft":
        tree = self.tree
        for override in overrides:
            name, scan = ".".join(override.path).removeprefix("parameters."), tree.get("scan")
            if override.origin.startswith("--set") and isinstance(scan, dict) and scan.get(name):
                raise InputError(
                    f"{override.origin}: {name} is scanned in case {self.name!r}; change its range"
                    f" with --set scan.{name}=A:B:N, or first drop the scan with --set scan=null"
                )
            tree = gathered(override.apply(tree))
        return replace(self, tree=tree)

    def build(self) -> Case:
        """The validated case. Raises InputError, with the file and line of each problem."""
        try:
            return Case.read({"name": self.name} | self.tree)
        except InputError as error:
            raise self.locate(error) from None

    def locate(self, error: InputError) -> InputError:
        """The same problems, each with the line of its key, or of the nearest one above it."""
        located = []
        for problem in error.problems:
            origin, node = "", self.tree
            for step in problem.path:
                if isinstance(node, list) and step.isdecimal():
                    node = node[int(step)] if int(step) < len(node) else None
                elif isinstance(node, dict) and step in node:
                    origin, node = (
                        getattr(next(k for k in node if k == step), "origin", origin),
                        node[step],
                    )
                else:
                    break
            if not origin:
                origin = f"{self.origin}: case {self.name!r}" if self.among_others else self.origin
            located.append(replace(problem, origin=origin))
        return InputError(*located)


@dataclass(frozen=True)
class CaseFile:
    """The cases of one file, with `defaults` merged in, before they are validated."""

    drafts: list[Draft]
    problems: list[Problem]  # of the file as a whole; they are reported along with the cases' own

    @classmethod
    def read(cls, path: Path) -> "CaseFile":
        if path.stem in TEMPLATES:
            remedy = f"'qspin init {path.stem}' writes one to start from"
        else:
            remedy = "check its name, or write an example with 'qspin init case2'"
        return cls.parse(read_text(path, remedy), str(path), path.parent, path.stem)

    @classmethod
    def parse(cls, text: str, source: str, folder: Path, name: str) -> "CaseFile":
        """Reads YAML text. Messages cite `source`, and tables are looked for in `folder`.

        `name` is for a lone case that gives none.
        """
        tree, problems = yaml_tree.parse(text, source, folder)
        if not isinstance(tree, dict):
            raise InputError(
                f"{source}: expected lines such as 'g: 0.1', but found {show(tree or '')}; 'qspin"
                " init case2' writes an example"
            )
        if "cases" not in tree:
            return cls([Draft(name, gathered(tree), source)], problems)

        for stray in _without(tree, "cases", "defaults"):
            # A block that only holds anchors can be named x-... or .…, as in other tools.
            if not re.match(r"x-|[._]", stray):
                hint = (
                    "move it under 'defaults'"
                    if stray in Case.key_names()
                    else suggest(stray, ("cases", "defaults"), "keys here")
                )
                problems.append(
                    Problem(f"cannot stand beside 'cases'; {hint}", (stray,), stray.origin)
                )
        defaults, cases = tree.get("defaults") or {}, tree["cases"]
        if not isinstance(defaults, dict):
            raise InputError(
                *problems,
                f"{source}: defaults: expected keys and values, such as {{g: 0.1}}, but found"
                f" {show(defaults)}",
            )
        if not isinstance(cases, dict) or not 0 < len(cases) <= limits.CASES:
            raise InputError(
                *problems,
                f"{source}: cases: expected 1 to {limits.CASES:,} named cases, each like 'fast:"
                " {e0: 10, omega0: 10}'",
            )
        drafts = []
        for label, body in cases.items():
            if body and not isinstance(body, dict):
                problems.append(
                    Problem(
                        f"expected the keys of a case, but found {show(body)}",
                        (label,),
                        label.origin,
                    )
                )
            else:
                merged = gathered(merge(gathered(_without(defaults, "name")), body or {}))
                own = merged.get("name")
                drafts.append(
                    Draft(own if isinstance(own, str) else str(label), merged, label.origin, True)
                )
        return cls(drafts, problems)

    def select(self, names: Sequence[str]) -> "CaseFile":
        """Only the named cases, or all if none is named."""
        known = [str(draft.tree.get("name") or draft.name) for draft in self.drafts]
        check_case_names(names, known)
        return replace(
            self,
            drafts=[
                d for d, name in zip(self.drafts, known, strict=True) if name in names or not names
            ],
        )

    def changed(self, overrides: Sequence[Override]) -> "CaseFile":
        return replace(self, drafts=[draft.changed(overrides) for draft in self.drafts])

    def valid(self) -> tuple[list[tuple[Draft, Case]], list[Problem]]:
        """The cases that are valid, and all that is wrong with the others and with the file."""
        problems, built = list(self.problems), dict[str, tuple[Draft, Case]]()
        for draft in self.drafts:
            try:
                case = draft.build()
            except InputError as error:
                problems += error.problems
                continue
            if case.name in built:
                problems.append(
                    Problem(
                        f"two cases are called {case.name!r}; rename one", ("name",), draft.origin
                    )
                )
            built[case.name] = draft, case
        return list(built.values()), problems

    def build(self) -> dict[str, Case]:
        """The validated cases by name. Raises InputError with all that is wrong."""
        built, problems = self.valid()
        if problems:
            raise InputError(*problems)
        return {case.name: case for _, case in built}


def as_one_file(specs: Mapping[str, str]) -> str:
    """What `to_yaml` wrote for some cases, by their names, as one case file."""
    if len(specs) == 1:
        return next(iter(specs.values()))
    blocks = (
        f"  {json.dumps(name, ensure_ascii=False)}:\n{textwrap.indent(spec, '    ')}"
        for name, spec in specs.items()
    )
    return "cases:\n" + "".join(blocks)


def to_yaml(case: Case) -> str:
    """The case with every default filled in, as a file that reads back as the same case."""
    return yaml_tree.dump(case.plain())


def from_yaml(specs: Sequence[str], source: str) -> CaseFile:
    """The cases that `to_yaml` wrote."""
    files = [CaseFile.parse(spec, f"{source} (stored case)", Path(), "case") for spec in specs]
    return CaseFile([draft for file in files for draft in file.drafts], [])

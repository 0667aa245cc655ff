"""The `observe` key: observables, or named expressions of them and of the parameters."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from qspin_cli.case import expressions as links
from qspin_cli.case import limits, numbers
from qspin_cli.case.expressions import Link, Unreadable, parse
from qspin_cli.case.problems import InputError, Problems, show, suggest
from qspin_cli.case.units import UNITS
from qspin_cli.maths.expressions import evaluate
from qspin_cli.observe.observables import OBSERVABLES

_EXAMPLE = '[x, ergotropy] or {signal: "abs(z)"}'

# A name is that of an HDF5 dataset and heads a column of CSV, where a first "=" starts a formula.
_NAME = re.compile(r"""[\w(][^/\\,;"'#]*(?<! )""")


@dataclass(frozen=True)
class Observe:
    """What a case observes. In each expression, the observables are the names without a value."""

    expressions: tuple[tuple[str, Link], ...]  # each after the name under which it is stored

    @property
    def uses(self) -> frozenset[str]:
        return links.NO_NAMES.union(*(link.uses for _, link in self.expressions))

    def relinked(self, values: links.Values) -> "Observe":
        return Observe(tuple((name, link.relinked(values)) for name, link in self.expressions))

    def plain(self) -> list[str] | dict[str, str]:
        written = {name: link.plain() for name, link in self.expressions}
        return list(written) if list(written) == list(written.values()) else written


def read_observe(value: object) -> Observe | None:
    """Reads one observable, a list of them, or a mapping from names to expressions."""
    if isinstance(value, Observe):
        value = value.plain()
    if isinstance(value, str):
        value = [value]
    if isinstance(value, Mapping):
        entries = [(str(name), name, text) for name, text in value.items() if text is not None]
    elif isinstance(value, list | tuple):
        entries = [(str(place), text, text) for place, text in enumerate(value)]
    else:
        raise InputError(f"expected observables, such as {_EXAMPLE}, but found {show(value)}")
    problems, found = Problems(), {}
    for step, name, text in entries:
        with problems.under(step):
            link = read_observable(text)
            found[_stored_name(name)] = link
    problems.raise_any()
    return Observe(tuple(found.items())) if found else None


def _stored_name(name: object) -> str:
    if not (
        isinstance(name, str)
        and _NAME.fullmatch(name)
        and name.isprintable()
        and len(name) <= limits.NAME_LENGTH
    ):
        raise InputError(
            f"{show(name)} cannot name a dataset and a column; give it a name of letters, digits"
            ' and _, as in {ratio: "x/z"}'
        )
    return str(name)


def is_observable(name: str) -> bool:
    """Whether it has the form of one. The case judges what follows heat. or work."""
    return name.startswith(("heat.", "work.")) or name in OBSERVABLES


def read_observable(value: object) -> Link:
    """Reads a real expression of observables and parameters. A parameter hides an observable."""
    text = numbers.expression_text(value) if isinstance(value, str) else ""
    try:
        expression = parse(text)
    except Unreadable as error:
        remedy = f"; {error}" if text else ""
        raise InputError(
            f'expected an observable or an expression, such as z or "abs(z)", but found'
            f" {show(value)}{remedy}"
        ) from None
    parameters = links.SCOPE.get() or {}
    observables = [name for name in expression.names if is_observable(name)]
    observables = [name for name in observables if name not in parameters]
    for name in sorted(expression.names.difference(observables, parameters, UNITS)):
        hint = suggest(name, [*OBSERVABLES, *parameters], "known ones", nearest=True)
        raise InputError(f"{show(name)} is not an observable; {hint}")
    link = Link.in_scope(expression, *observables)
    if np.iscomplexobj(
        evaluate(link.expression.tree, {**dict.fromkeys(observables, 0.5), **link.values})
    ):
        raise InputError(f"{show(text)} is complex; observe its two parts, or its abs(...)")
    return link

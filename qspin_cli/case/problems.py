"""What is wrong with the input, where it stands, and what was probably meant."""

import difflib
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache

_MOST_SHOWN = 20


@dataclass(frozen=True)
class Problem:
    """One fault in the input, shown as 'file:line: key: message'."""

    message: str  # says what is wrong and what to do
    path: tuple[str, ...] = ()  # the key
    origin: str = ""  # the file and line, or the flag

    def __str__(self) -> str:
        return ": ".join(part for part in (self.origin, ".".join(self.path), self.message) if part)


class InputError(ValueError):
    """A case, a file or an option that cannot be used. The text has one line for each problem.

    >>> from qspin_cli import Case
    >>> try:
    ...     Case(g=0.1)
    ... except InputError as error:
    ...     print(error)
    time: is missing; add 'time: {stop: 60}' for a trace, or a 'scan'
    """

    def __init__(self, *problems: Problem | str) -> None:
        super().__init__(*problems)
        self.problems = tuple(
            dict.fromkeys(Problem(p) if isinstance(p, str) else p for p in problems)
        )

    def __str__(self) -> str:
        lines = [str(problem) for problem in self.problems[:_MOST_SHOWN]]
        if len(self.problems) > _MOST_SHOWN:
            lines.append(f"... and {len(self.problems) - _MOST_SHOWN} more")
        return "\n".join(lines)


class Problems:
    """Collects problems, so that all of them can be reported in one go."""

    def __init__(self) -> None:
        self.found: list[Problem] = []

    def add(self, key: str, message: str) -> None:
        """Notes a problem of a dotted key, or of the whole block if the key is ''."""
        self.found.append(Problem(message, tuple(key.split(".")) if key else ()))

    @contextmanager
    def under(self, *path: str) -> Iterator[None]:
        """Takes in what the block raises, as problems of the keys below this path."""
        try:
            yield
        except InputError as error:
            self.take(error, *path)

    def take(self, error: InputError, *path: str) -> None:
        self.found += [replace(p, path=(*path, *p.path)) for p in error.problems]

    def raise_any(self) -> None:
        if self.found:
            raise InputError(*self.found)


def show(value: object) -> str:
    """A user's value, short enough for a message."""
    if isinstance(value, dict):
        return "a mapping"
    if isinstance(value, list | tuple):
        return "a list"
    text = str(value)
    return (
        repr(text if len(text) <= 40 else text[:37] + "...")
        if text and value is not None
        else "nothing"
    )


def suggest(word: str, choices: Iterable[str], what: str = "choices", nearest: bool = False) -> str:
    """'did you mean …?', or the list of choices. With `nearest`, a far one is offered too."""
    folded = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(word[:100].lower(), folded, n=1)
    if close:
        return f"did you mean {folded[close[0]]!r}?"
    listing = f"the {what} are {', '.join(folded.values())}"
    far = nearest and difflib.get_close_matches(word[:100].lower(), folded, n=1, cutoff=0.3)
    return f"the nearest is {folded[far[0]]!r}, and {listing}" if far else listing


def check_case_names(asked: Iterable[str], known: list[str]) -> None:
    """Raises InputError if --case asks for a name that the file does not have."""
    for name in asked:
        if name not in known:
            raise InputError(
                f"--case {name}: the file has no such case; {suggest(name, known, 'cases')}"
            )


# The other ways in which people spell keys and names.
_SYMBOLS = str.maketrans({"ω": "omega", "γ": "gamma", "σ": "sigma", "τ": "tau", "₀": "0", "₁": "1"})
_SPELLINGS = {
    "s0": "S0",
    "s1": "S1",
    "z": "Z",
    "centre": "center",
    "realisations": "realizations",
    "t-max": "t_max",
}


@lru_cache(1024)  # the cases of a file share their keys
def canonical(name: str) -> str:
    """A key, or a dotted path of keys, as the manual spells it: ω0 and omega_0 are omega0."""
    steps = (
        re.sub(r"^(omega|[eSs])_([01])$", r"\1\2", step)
        for step in name.translate(_SYMBOLS).split(".")
    )
    return ".".join(_SPELLINGS.get(step, step) for step in steps)


def other_spellings(key: str) -> list[str]:
    """All else that `canonical` turns into this key."""
    found = {key, *(other for other, meant in _SPELLINGS.items() if meant == key)}
    found |= {f"{name[:-1]}_{name[-1]}" for name in found}
    for symbol, letters in _SYMBOLS.items():
        found |= {name.replace(str(letters), chr(symbol)) for name in found}
    return sorted(name for name in found - {key} if canonical(name) == key)

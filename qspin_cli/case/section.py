"""The base of every block of a case file: a frozen dataclass that reads and checks its own keys.

Text from a file and values from Python go through the same readers, so they are validated once.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cache, cached_property
from typing import Any, ClassVar, Self, dataclass_transform

from qspin_cli.case import expressions as links
from qspin_cli.case.limits import Limit
from qspin_cli.case.numbers import Number, Span, Whole, as_written
from qspin_cli.case.problems import InputError, Problems, show, suggest
from qspin_cli.frozen import Frozen

_A_FUNCTION = (
    "is a Python function, which the solver cannot bound; write a drive f as a formula, with"
    " coupling=[{'shape': 'formula', 'expression': '0.1*exp(-t^2)'}], or sample it at times t, with"
    " coupling=[{'shape': 'table', 'samples': numpy.c_[t, f(t)], 'interpolation': 'cubic'}]"
)


@dataclass(frozen=True)
class Key:
    """How a key is read. See `key`."""

    read: Callable[[Any], object]
    default: object
    number: Number[Any] | Whole | None
    is_axis: bool
    is_matrix: bool
    missing: str


def key(
    read: Callable[[Any], object],
    default: object = None,
    *,
    number: Number[Any] | Whole | None = None,
    is_axis: bool | None = None,
    is_matrix: bool = False,
    missing: str = "",
) -> Any:
    """Declares a key. `read` turns a user's value into the stored one, or raises InputError.

    A key whose reader is a `Number` can be scanned and varied within its bounds, and a whole one
    cannot, unless `is_axis` says otherwise. If the reader takes other things too, `number` says
    which numbers it takes; in a matrix they are the entries, such as `operator.0.1`. A key is
    needed if `missing` gives the remedy for its absence, in which {} is the block's example.
    """
    if isinstance(read, Number | Whole):
        number = read
    if is_axis is None:
        is_axis = isinstance(number, Number)
    return field(
        default=default, metadata={"key": Key(read, default, number, is_axis, is_matrix, missing)}
    )


class Choice:
    """The reader of one of these words, in any case of letters."""

    def __init__(self, *words: str) -> None:
        self.words = words

    def __call__(self, value: object) -> str:
        word = str(value).strip().lower()
        if not isinstance(value, str) or word not in self.words:
            raise InputError(f"{show(value)} is not known; {suggest(word, self.words)}")
        return word


def flag(value: object) -> bool:
    """Reads true or false, also spelt yes, no, on and off."""
    word = str(value).lower()
    if word not in ("true", "yes", "on", "false", "no", "off"):
        raise InputError(f"expected true or false, but found {show(value)}")
    return word in ("true", "yes", "on")


@dataclass(frozen=True)
class OrWord:
    """A reader that also takes one word, such as `auto`."""

    read: Callable[[object], object]
    word: str

    def __call__(self, value: object) -> object:
        if isinstance(value, str) and value.lower() == self.word:
            return self.word
        try:
            return self.read(value)
        except InputError as error:
            raise InputError(f"{error} (or write {self.word})") from None


choice, or_word = Choice, OrWord


class _Linked(dict[str, Any]):
    """The keys of a section that depend on names. A section that changes gets a new one."""

    @cached_property
    def uses(self) -> frozenset[str]:
        return links.NO_NAMES.union(*map(links.uses, self.values()))


@dataclass_transform(frozen_default=True, kw_only_default=True)
class Section(Frozen):
    """A block of keys. A subclass declares each as `name: type = key(reader, default)`.

    Making one reads every value, runs `_check_presence` and `_check`, tests its `_limits`, and
    raises InputError with all that is wrong. The methods with an underscore are for all of `case/`;
    they have it to stay out of the public `Case`.
    """

    EXAMPLE: ClassVar[str] = ""
    HINTS: ClassVar[Mapping[str, str]] = {}  # for unknown keys whose remedy is not a spelling
    # The keys that depend on names, each with its last value that was no array. It is no key.
    linked: ClassVar[_Linked] = _Linked()
    _is_stale: ClassVar[bool] = False  # whether `read` must validate this instance again

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("qspin_cli."):  # a program's own kind of `Case` adds no keys
            super().__init_subclass__()

    @classmethod
    def key_names(cls) -> list[str]:
        return list(cls._keys())

    @classmethod
    @cache
    def _keys(cls) -> dict[str, Key]:
        return {f.name: f.metadata["key"] for f in fields(cls)}

    @classmethod
    def read(cls, value: object) -> Self:
        """The section for a user's mapping. Unknown keys are reported with a suggestion."""
        if isinstance(value, cls):
            follows_names = value.linked and links.SCOPE.get() is not None
            return replace(value) if follows_names or value._is_stale else value
        if callable(value):
            raise InputError(_A_FUNCTION)
        if not isinstance(value, Mapping):
            raise InputError(
                f"expected keys and values, such as {cls.EXAMPLE}, but found {show(value)}"
            )
        problems, known = Problems(), cls._keys()
        for name in value:
            if name not in known:
                with problems.under(str(name)):
                    raise InputError(f"unknown key; {cls._hint(str(name))}")
        # A misspelt key explains why the right one is missing.
        explained = " ".join(problem.message for problem in problems.found)
        try:
            section = cls(**{str(name): item for name, item in value.items() if name in known})
        except InputError as error:
            problems.found += [
                p
                for p in error.problems
                if not (p.message.startswith("is missing") and f"'{p.path[0]}'" in explained)
            ]
        problems.raise_any()
        return section

    @classmethod
    def _hint(cls, name: str) -> str:
        if name.count(")") > name.count("("):
            return "if this is the end of an expression with a comma, put quotes around that"
        if name[:1].isdigit():
            return "if this is the end of a number with a decimal comma, write it with a point"
        if ":" in name or "=" in name:
            return "write a key, a colon, a space and the value, as in 'g: 0.1'"
        return cls.HINTS.get(name) or suggest(name, cls.key_names(), "keys here")

    def __post_init__(self) -> None:
        problems = Problems()
        for name, key in self._keys().items():
            value = getattr(self, name)
            if value is key.default:
                continue
            try:
                self._set(name, key.default if value is None else key.read(value))
            except InputError as error:
                problems.take(InputError(_A_FUNCTION) if callable(value) else error, name)
        readable = not problems.found
        self._check_presence(problems)
        if readable and self._is_complete(problems):
            self._check(problems)
            self._check_limits(problems)
        problems.raise_any()

    def _is_complete(self, problems: Problems) -> bool:
        """Whether every needed key is given. Reports those that are not."""
        count = len(problems.found)
        for name, key in self._keys().items():
            if key.missing and getattr(self, name) in (None, ()):
                problems.add(name, f"is missing; {key.missing.replace('{}', self.EXAMPLE)}")
        return len(problems.found) == count

    def _key_values(self) -> tuple[object, ...]:
        return tuple([getattr(self, name) for name in self._DEFAULTS])

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Section) or type(other) is not type(self):
            return NotImplemented
        return self._key_values() == other._key_values()

    def __hash__(self) -> int:
        return hash(self._key_values())

    def __repr__(self) -> str:
        """As that of a dataclass. The digest of a run's input is taken of it, so it must stay."""
        keys = [f"{name}={getattr(self, name)!r}" for name in self._DEFAULTS]
        return f"{type(self).__qualname__}({', '.join(keys)})"

    def __copy__(self) -> Self:
        """A shallow copy, several times quicker than the general one. Every run makes some."""
        duplicate = object.__new__(type(self))
        vars(duplicate).update(vars(self))
        return duplicate

    def _check_presence(self, problems: Problems) -> None:
        """Checks which keys are given. Their values may not have been readable."""

    def _check(self, problems: Problems) -> None:
        """Checks the keys against each other, once each has been read."""

    def _limits(self) -> Iterable[Limit]:
        """The limits that tie its numbers to each other. Any of the numbers may be a batch."""
        return ()

    def _check_limits(self, problems: Problems) -> None:
        """Reports the broken limits, unless something else is wrong already."""
        for limit in () if problems.found else self._limits():
            if not limit.margin.real >= 0:
                problems.add(limit.key, limit.message())

    def _set(self, name: str, value: object) -> None:
        """Sets a key of the frozen section without validating it, and keeps track of its link."""
        object.__setattr__(self, name, value)
        if links.uses(value):
            object.__setattr__(self, "linked", _Linked({**self.linked, name: value}))
        elif name in self.linked:
            others = {other: link for other, link in self.linked.items() if other != name}
            object.__setattr__(self, "linked", _Linked(others))

    @property
    def uses(self) -> frozenset[str]:
        """The names on which its keys depend."""
        return self.linked.uses

    def relinked(self, values: links.Values) -> Self:
        """A copy for other values of those names, which is not validated. Arrays make a batch."""
        section, linked = self.__copy__(), _Linked(self.linked)
        for name, link in self.linked.items():
            if values.keys().isdisjoint(link.uses) or (value := link.relinked(values)) is link:
                continue
            object.__setattr__(section, name, value)
            if links.uses(value):
                linked[name] = value
            elif isinstance(link, links.Linked):  # an array, which may yet follow other names
                linked[name] = link.of(link, link.link.relinked(values))  # type: ignore[arg-type]
        object.__setattr__(section, "linked", linked)
        return section

    def _given(self, *names: str) -> list[str]:
        """Those of the keys that have a value."""
        return [name for name in names if getattr(self, name) is not None]

    def plain(self) -> Any:
        """Dictionaries, lists, numbers and text that read back as this section."""
        values = {name: getattr(self, name) for name in self._keys()}
        return {name: _plain(value) for name, value in values.items() if value not in (None, ())}


def _plain(value: object) -> object:
    if type(value) in (float, int):
        return value
    if hasattr(value, "plain"):
        return value.plain()
    if isinstance(value, complex):
        return as_written(value)
    if isinstance(value, Span):
        return str(value)
    if isinstance(value, Sequence) and not isinstance(value, str):
        return [_plain(item) for item in value]
    return str(value) if isinstance(value, str) else value

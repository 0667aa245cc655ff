"""Units of the laboratory, as constants in a case's unit of time.

With ħ = k_B = 1 every unit is a power of time. An energy, a temperature and a hertz are all angular
frequencies, so 1 GHz is 2π per ns. `kinds.py` says which power each key takes.
"""

import math
import re
from collections.abc import Mapping
from decimal import Decimal
from itertools import product
from typing import NamedTuple, TypeAlias

from qspin_cli.case.problems import InputError, show, suggest
from qspin_cli.maths.expressions import Call, Tree

# The SI's exact constants, in J/K, J and J·s.
_BOLTZMANN, _ELECTRONVOLT, _HBAR = 1.380649e-23, 1.602176634e-19, 6.62607015e-34 / math.tau

_PREFIXES = {"": 0, "k": 3, "M": 6, "G": 9, "T": 12, "m": -3, "n": -9, "p": -12, "f": -15}
_PREFIXES |= dict.fromkeys("uµμ", -6)  # the micro sign and the Greek letter look alike


class _Constant(NamedTuple):
    """A unit that is size·10^decade·(one second)^power."""

    size: float
    decade: int
    power: int


UNITS = {
    prefix + name: _Constant(size, _PREFIXES[prefix], power)
    for name, prefixes, size, power in (
        ("s", "muµμnpf", 1.0, 1),
        ("Hz", "kMGT", math.tau, -1),
        ("K", "muµμ", _BOLTZMANN / _HBAR, -1),
        ("eV", "muµμ", _ELECTRONVOLT / _HBAR, -1),
        ("deg", "", math.pi / 180, 0),
        ("rad", "", 1.0, 0),
    )
    for prefix in ("", *prefixes)
}
TIME_UNITS = ("s", "ms", "us", "ns", "ps", "fs")

_IN_WORDS = {"milli": "m", "micro": "u", "nano": "n", "pico": "p", "femto": "f"}
_IN_CAPITALS = {name.lower(): name for name in UNITS if name.endswith(("Hz", "s", "eV"))}


def read_time_unit(value: object) -> str:
    """Reads the key `time_unit`."""
    name = re.sub("[µμ]", "u", str(value).strip())
    if name not in TIME_UNITS:
        hint = suggest(_spelt(name), TIME_UNITS, "units of time")
        raise InputError(f"{show(value)} is not a unit of time; {hint}")
    return name


def converted(number: float, name: str, time_unit: str) -> float:
    """So many of a unit. The decimal point is moved, so 300 ns is 0.3 us to the last bit."""
    size, decade, power = UNITS[name]
    shift = decade - power * UNITS[time_unit].decade
    return size * float(Decimal(repr(number)).scaleb(shift))


# A product of units, such as {"MHz": 1, "us": -1}. A number as it stands in an expression has none.
Powers: TypeAlias = Mapping[str, float]


def power_of_time(powers: Powers) -> float:
    return sum(UNITS[name].power * power for name, power in powers.items())


class Unit(NamedTuple):
    """A unit as it is shown. A number in it, times `factor`, is the number in the case's units."""

    name: str
    factor: float
    power: float  # of time

    @classmethod
    def of(cls, powers: Powers, time_unit: str) -> "Unit":
        def written(sign: int) -> list[str]:
            own = ((name, sign * power) for name, power in powers.items() if sign * power > 0)
            return [name if power == 1 else f"{name}^{power:g}" for name, power in own]

        factor = math.prod(converted(1.0, name, time_unit) ** p for name, p in powers.items())
        name = "/".join(["*".join(written(1)) or "1", *written(-1)])
        return cls(name, factor, power_of_time(powers))


def _spelt(text: str) -> str:
    """The name that a unit has here, from the ways in which files spell it."""
    if found := re.fullmatch(rf"({'|'.join(_IN_WORDS)}|[muµμnpf]?)sec(?:ond)?s?", text.lower()):
        return _IN_WORDS.get(found[1], found[1]) + "s"
    if re.fullmatch(r"°|deg(rees?|s)?|rad(ians?)?", text.lower()):
        return "rad" if text.lower().startswith("rad") else "deg"
    return text if text in ("mHz", "MeV") else _IN_CAPITALS.get(text.lower(), text)


def powers_in_file(text: str) -> Powers | None:
    """The unit in a heading or an attribute, such as us, sec or rad/s. None for V or counts."""
    above, slash, below = (_spelt(part.strip()) for part in text.partition("/"))
    if slash and below in UNITS and above in ("", "1", *UNITS) and above != below:
        return {**({above: 1} if above in UNITS else {}), below: -1}
    return {above: 1} if above in UNITS and not slash else None


def prefix_ratio(unit: str, other: str) -> float:
    """One unit over another, if they differ only by a prefix, as mV and V do. Otherwise 1."""
    for own, theirs in product(_PREFIXES, repeat=2):
        stem = unit.removeprefix(own)
        if stem and (unit, other) == (own + stem, theirs + stem):
            return 10.0 ** (_PREFIXES[own] - _PREFIXES[theirs])
    return 1.0


def is_known(text: str) -> bool:
    """Whether a file's unit is one that a case with a `time_unit` would convert."""
    return powers_in_file(text) is not None


def needs_a_factor(text: str) -> bool:
    """Whether a file states a time or a frequency that is not converted: min, 10 ns or MHz/2π."""
    if re.fullmatch(r"min(ute)?s?|h|hrs?|hours?|days?", text):
        return True
    names = [_spelt(word) for word in re.findall(r"[^\W\d_π]+", text)]
    names = [name for name in names if name not in ("pi", "x", "e", "E", "rad")]
    is_timed = bool(names) and all(name in UNITS and UNITS[name].power for name in names)
    return is_timed and not is_known(text)


def powers_in(tree: Tree, names: Mapping[str, Powers | None]) -> Powers | None:
    """The unit of an expression, or None if it depends on a name whose unit is not known.

    `names` holds every name that is not a unit. One without a unit may be anything, but for the
    tau of tau*us, which counts microseconds. Raises InputError where the units contradict.
    """
    if isinstance(tree, str):
        return names.get(tree, {tree: 1} if tree in UNITS else None)
    if not isinstance(tree, Call):
        return {}
    operation, arguments = tree
    found = [powers_in(argument, names) for argument in arguments]
    if operation in ("*", "/"):
        counts = operation == "*" and any(is_a_unit(argument, names) for argument in arguments)
        if None in found and not counts:
            return None
        return _product(found[0] or {}, found[1] or {}, 1 if operation == "*" else -1)
    if operation in ("^", "sqrt"):
        exponent = 0.5 if operation == "sqrt" else arguments[1]
        if found[0] and isinstance(exponent, float):
            return _product({}, found[0], exponent)
        return None if found[0] else found[0]
    typed = [powers for powers in found if powers]
    if operation in ("+", "-", "negative", "abs", "min", "max", "mod"):
        if len({power_of_time(powers) for powers in typed}) > 1:
            first, second = (_name(powers) for powers in typed)
            raise InputError(f"combines {first} with {second}, which are of different kinds")
        return typed[0] if typed else None if None in found else {}
    if typed and power_of_time(typed[0]) and operation != "sign":
        raise InputError(f"takes {operation} of a number in {_name(typed[0])}; divide that out")
    return {}


def is_a_unit(tree: Tree, names: Mapping[str, object]) -> bool:
    return isinstance(tree, str) and tree in UNITS and tree not in names


def _name(powers: Powers) -> str:
    return Unit.of(powers, "s").name


def _product(first: Powers, second: Powers, exponent: float) -> Powers:
    """first·second^exponent."""
    total = {
        name: first.get(name, 0) + exponent * second.get(name, 0) for name in (*first, *second)
    }
    if any(not abs(power) <= 8 for power in total.values()):
        raise InputError("raises a unit to too high a power; divide the unit out first")
    return {name: power for name, power in total.items() if power}

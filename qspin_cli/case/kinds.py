"""The kind of each key, such as a time or a frequency, and the units in which keys were typed.

A path here is that of a key, the name of a parameter, or "t" for the time.
"""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from qspin_cli.case import expressions as links
from qspin_cli.case import numbers
from qspin_cli.case.expressions import Link, Linked, parse
from qspin_cli.case.keys import CaseKeys
from qspin_cli.case.paths import at_path, links_in
from qspin_cli.case.problems import InputError, Problems, show
from qspin_cli.case.times import TimeList
from qspin_cli.case.units import (
    TIME_UNITS,
    UNITS,
    Powers,
    Unit,
    converted,
    needs_a_factor,
    power_of_time,
    powers_in,
    powers_in_file,
)


class Kind(NamedTuple):
    """What a number measures."""

    name: str
    power: float  # of time
    example: str
    stored: str  # its unit in a result, with {} for the unit of time

    def takes(self, powers: Powers) -> bool:
        is_angle = powers.keys() <= {"deg", "rad"}
        return power_of_time(powers) == self.power and not (is_angle and self is PURE)


TIME = Kind("a time", 1, "20 ns", "{}")
FREQUENCY = Kind("a frequency or an energy", -1, "5 MHz", "rad/{}")
RATE = Kind("a rate", -1, "1/(50 us)", "1/{}")
TEMPERATURE = Kind("a temperature", -1, "20 mK", "rad/{}")
SWEEP = Kind("a frequency per time", -2, "5 MHz/us", "rad/{}^2")
ROOT_OF_RATE = Kind("the root of a rate", -0.5, "sqrt(1/(50 us))", "1/{}^0.5")
ANGLE = Kind("an angle", 0, "90 deg", "rad")
PURE = Kind("a pure number", 0, "0.5", "")

# By a key's last name. One that is not here, such as `time_scale` or `samples`, takes any unit.
_KINDS = {
    name: kind
    for kind, names in {
        TIME: "t time start stop t_max g2 center sigma width drag dt delay period smooth duration"
        " wait T1 T2 tau",
        FREQUENCY: "S0 S1 g e0 omega0 omega amplitude frequency detuning cutoff low high emission"
        " absorption filter_function min_width",
        RATE: "decay down up dephasing rate at_zero",
        TEMPERATURE: "temperature",
        SWEEP: "chirp",
        ROOT_OF_RATE: "gamma",
        ANGLE: "phase area angle axis",
        PURE: "tolerance initial bloch state gate points repeat slots weights modes realizations"
        " strength",
    }.items()
    for name in names.split()
}
# The factor between two prefixes of a unit, as it is typed.
_THOUSANDS = r"(?<![\d.])(1(\.0*)?[eE][-+]?0?(3|6|9|12)|1(000)+|0\.001)"
_NOISE_SIGMA = {"level": FREQUENCY, "amplitude": PURE, "phase": ANGLE}


def kind_of(case: CaseKeys, path: str) -> Kind | None:
    """What a key or a parameter measures, or None if that is open."""
    if path in (case.parameters or ()):
        return _kind_of_parameter(case, path)
    *blocks, last = path.split(".")
    if blocks[:1] == ["average"] and last != "weights":
        return kind_of(case, ".".join(blocks[1:]))
    if blocks[:1] in (["observe"], ["data"], ["optimize"]):
        return FREQUENCY if path == "optimize.modulus" else None
    try:
        block = at_path(case, blocks)
    except (AttributeError, LookupError, ValueError):
        return None
    if blocks[:1] == ["noise"] and last in ("sigma", "gamma", "e0"):
        if last == "gamma":  # S(ω) = gamma², of a frequency or of a pure number
            return ROOT_OF_RATE if block.acts_on == "level" else None
        return _NOISE_SIGMA[block.acts_on] if last == "sigma" else None
    if blocks[:1] == ["baths"] and last in ("strength", "amplitude", "area"):
        is_ohmic = at_path(case, blocks[:2]).density is None
        return PURE if is_ohmic and last == "strength" else None
    if last == "amplitude" and blocks:
        if block.shape in ("table", "formula"):  # their values may carry the unit
            return None
        if block.shape == "ramp":
            return SWEEP
        return RATE if blocks[0] in ("decay", "relaxation") else FREQUENCY
    return _KINDS.get(last)


def _links_of(value: object) -> Iterator[Link]:
    """The links in a number, a formula, a range or a list."""
    if isinstance(value, Linked | Link):
        yield value if isinstance(value, Link) else value.link
    elif isinstance(value, numbers.Span):
        yield from _links_of((value.start, value.stop))
    elif isinstance(value, TimeList):
        yield from _links_of(value.span or value.times)
    elif isinstance(value, tuple):
        for item in value:
            yield from _links_of(item)


def _typed(case: CaseKeys) -> Iterator[tuple[str, object]]:
    """All that may hold a unit, each with the path that gives its kind. Ranges come first."""
    yield from case.scan.axes if case.scan else ()
    yield from (pair for pair in links_in(case) if pair[0] != "scan.axes")
    yield from (case.parameters or {}).items()
    yield from (*case.optimize.vary, *case.optimize.robust) if case.optimize else ()


def _followers_if(case: CaseKeys, name: str, powers: Powers) -> Iterator[tuple[str, Kind, Powers]]:
    """The keys that follow a parameter, with their kinds, and their units if it had this one."""
    assert case.parameters is not None
    moving, known = case.parameters.following([name]), dict[str, Powers | None]()
    for other, value in case.parameters.items():
        known[other] = powers if other == name else links.powers_of(value)
        if other in moving - {name}:
            known[other] = powers_in(parse(value.plain()).tree, known) or None
    for path, value in links_in(case):
        if isinstance(value, Linked) and moving & value.uses and not path.startswith("average."):
            found = powers_in(parse(value.plain()).tree, known)
            if found is not None and (kind := kind_of(case, path)):
                yield path, kind, found


def _kind_of_parameter(case: CaseKeys, name: str) -> Kind | None:
    """That of its own unit, or else the one that suits all the keys that follow it."""
    own = _powers_as_typed(case, name)
    for powers in [own] if own else [{"rad": 1}, {"s": 1}, {"s": -1}, {"s": -2}]:
        try:
            keys = list(_followers_if(case, name, powers))
        except InputError:
            continue
        if own or (keys and all(power_of_time(found) == kind.power for _, kind, found in keys)):
            kinds = (*(kind for _, kind, _ in keys), TIME, FREQUENCY, SWEEP, ANGLE if own else PURE)
            return next((kind for kind in kinds if kind.power == power_of_time(powers)), None)
    return None


def _powers_as_typed(case: CaseKeys, path: str) -> Powers | None:
    values = (value for own, value in _typed(case) if own == path)
    return next((link.powers for x in values for link in _links_of(x) if link.powers), None)


def typed_unit(case: CaseKeys, path: str) -> Unit | None:
    """The unit in which a key, or its range, was typed. None for a bare number."""
    if not case.time_unit:
        return None
    paths = [path]
    if path in ("t", "time.stop"):
        paths = ["time.stop", "time", "scan.t_max", "time.start"]
        paths += [own for own, _ in links_in(case) if own.endswith((".wait", ".duration"))][:8]
    powers = next(filter(None, (_powers_as_typed(case, own) for own in paths)), None)
    if not powers or (len(powers) > 1 and not power_of_time(powers)):  # such as MHz*us
        return None
    return Unit.of(powers, case.time_unit)


def stored_unit(case: CaseKeys, path: str) -> str:
    """The unit in which a result holds the key, such as ns or rad/ns. Empty if none is known."""
    kind = kind_of(case, path) if case.time_unit else None
    return kind.stored.format(case.time_unit) if kind else ""


def file_unit(case: CaseKeys, path: str, text: str) -> Unit | None:
    """The unit that a file states for a key, with the factor that gives the key's values.

    It is None without `time_unit`, and for a unit such as V. Raises InputError for the wrong kind,
    and where the numbers would be converted twice or not at all.
    """
    if case.time_unit and needs_a_factor(text):
        raise InputError(
            f"is in {show(text)}, which is not converted; give its factor in 'data', as in"
            f" 'scale: {{{path}: ...}}', which may have a unit"
        )
    if not case.time_unit or not (powers := powers_in_file(text)):
        return None
    unit, kind = Unit.of(powers, case.time_unit), kind_of(case, path)
    if (counted := _counted_unit(case, path)) and UNITS[counted].power == unit.power:
        return unit._replace(factor=unit.factor / converted(1.0, counted, case.time_unit))
    if unit.factor != 1 and (formula := _converting(case, path, powers)):
        raise InputError(
            f"would be converted from {text}, and then again by {show(formula)}; leave the factor"
            f" out of that, or keep the column's numbers with 'scale: {{{path}: 1}}' in 'data'"
        )
    if kind is None or kind.takes(powers):
        return unit
    raise InputError(
        f"is in {show(text)}, but '{path}' is {kind.name}; choose another column, or convert this"
        " one with 'scale'"
    )


def _converting(case: CaseKeys, name: str, powers: Powers) -> str | None:
    """An expression that converts a bare parameter by itself, as 2*pi*f and tau*1e3 do."""
    if name not in (case.parameters or ()) or _powers_as_typed(case, name):
        return None
    for link in (link for _, value in _typed(case) for link in _links_of(value)):
        text = link.plain().replace("π", "pi")
        scaled = rf"(?<!\w)({name}\s*[*/]\s*{_THOUSANDS}|{_THOUSANDS}\s*\*\s*{name})(?![\w.])"
        if re.search(scaled, text) or (_hertz(powers) > 0 and _has_two_pi(text, [name])):
            return link.plain()
    return None


def _counted_unit(case: CaseKeys, name: str) -> str | None:
    """The unit that a bare parameter counts, as tau does in tau*us, or as tau_us says of itself."""
    if not case.parameters or name not in case.parameters or _powers_as_typed(case, name):
        return None
    units = "|".join(unit for unit in UNITS if unit not in case.parameters)
    for link in (link for _, value in _typed(case) for link in _links_of(value)):
        if found := re.search(rf"(?<!\w){name}(?:\s*\*\s*|\s+)({units})\b", link.plain()):
            return found[1]
    suffix = name.rpartition("_")[2]
    return suffix if suffix != name and suffix in UNITS and len(suffix) > 1 else None


def require_kind(case: CaseKeys, path: str, value: object) -> None:
    """Raises InputError if a number, a range or a list has a unit that does not suit the key."""
    for link in (link for link in _links_of(value) if link.powers):
        assert link.powers is not None and case.time_unit is not None
        found = f"{show(link.plain())} is in {Unit.of(link.powers, case.time_unit).name}"
        if (kind := kind_of(case, path)) and not kind.takes(link.powers):
            raise InputError(f"is {kind.name}, such as {kind.example}, but {found}; correct that")


def check_units(case: CaseKeys, problems: Problems) -> None:
    """Reports each unit that is of the wrong kind for its key."""
    if not case.time_unit:
        return
    places = [(tuple(path.split(".")), path, value) for path, value in links_in(case)]
    for name, grid in case.scan.axes if case.scan else ():
        places.append((("scan", name), name, grid))
    for block in ("vary", "robust") if case.optimize else ():
        for name, values in getattr(case.optimize, block):
            # Bounds on samples hold for their values, and not for their times.
            path = "optimize.modulus" if name.endswith(".samples") else name
            places.append((("optimize", block, name), path, values))
    for place, path, value in places:
        with problems.under(*place):
            if path in (case.parameters or ()):
                _require_suitable_range(case, path, value)
            require_kind(case, path, value)


def _require_suitable_range(case: CaseKeys, name: str, values: object) -> None:
    """Raises InputError unless the keys that follow a parameter can take its range's unit."""
    for link in _links_of(values):
        for path, kind, found in _followers_if(case, name, link.powers) if link.powers else ():
            if found and not kind.takes(found):
                raise InputError(
                    f"with {show(link.plain())}, '{path}' would be in {Unit.of(found, 's').name},"
                    f" but it is {kind.name}; correct the unit, and give it in one place only"
                )


def unit_warnings(case: CaseKeys) -> Iterator[str]:
    """Warnings of a 2π that is there once too often, and of a unit that half a range lacks."""
    in_hertz = [name for name in UNITS if name.endswith("Hz")]
    in_hertz += [name for name in case.parameters or () if _hertz(_powers_as_typed(case, name)) > 0]
    for path, value in _typed(case):
        if isinstance(value, numbers.Span | TimeList | tuple) and not path.endswith("samples"):
            yield from _half_a_range(case, path, value)
        link = next((link for link in _links_of(value) if not link.uses.isdisjoint(in_hertz)), None)
        if link is None:
            continue
        text = link.plain().replace("π", "pi")
        if _has_two_pi(text, in_hertz):
            yield f"{path}: a hertz brings its own 2π, so {show(text)} has two; leave 2*pi out"
        elif _hertz(link.powers) and "pi" not in text and path not in (case.parameters or ()):
            if kind_of(case, path) is RATE and (rate := abs(link.value())):
                yield (
                    f"{path}: a hertz brings its 2π, so this rate is 1/({_time(case, 1 / rate)});"
                    f" without the 2π, write '1/({_time(case, math.tau / rate)})'"
                )
            elif path.endswith((".T1", ".T2")):
                time = abs(link.value())
                yield (
                    f"{path}: a hertz brings its 2π, so this is {_time(case, time)}; without the"
                    f" 2π, write '{_time(case, math.tau * time)}'"
                )
    if case.time and not isinstance(case.time, TimeList):
        yield from _half_a_range(case, "time", (case.time.start, case.time.stop))


def _hertz(powers: Powers | None) -> float:
    return sum(power for name, power in (powers or {}).items() if name.endswith("Hz"))


def _has_two_pi(text: str, in_hertz: list[str]) -> bool:
    """Whether 2*pi and a frequency in hertz are factors of one product, as in 2*pi*(f - f0)."""
    text = re.sub(r"(?<!\w)\(([\w\s.+-]*)\)", lambda terms: re.sub("[-+]", " ", terms[1]), text)
    products = re.findall(r"(?:\d[eE][-+]\d|[\w.*\s])+", text)
    return any(
        re.search(r"(?<![\w.])2\s*\*?\s*pi\b", product)
        and not set(in_hertz).isdisjoint(re.findall(r"[^\W\d]\w*", product))
        for product in products
    )


def _time(case: CaseKeys, time: float) -> str:
    """A time in the largest unit that it fills."""
    sizes = {name: converted(1.0, name, case.time_unit or "s") for name in TIME_UNITS}
    name = next((name for name, size in sizes.items() if time >= 0.9999 * size), TIME_UNITS[-1])
    return f"{time / sizes[name]:.4g} {name}"


def _half_a_range(case: CaseKeys, path: str, values: object) -> Iterator[str]:
    """A range or a list in which only the last number has a unit, as in 4.9:5.1 GHz:201."""
    if isinstance(values, TimeList):
        values = values.span or values.times
    ends = (values.start, values.stop) if isinstance(values, numbers.Span) else values
    assert isinstance(ends, tuple) and case.time_unit is not None
    bare = [x for x in ends[:-1] if type(x) is float and 0 < abs(x) < math.inf]
    if bare and not any(map(links.uses, ends[:-1])) and (powers := links.powers_of(ends[-1])):
        unit = Unit.of(powers, case.time_unit)
        if unit.factor != 1:
            yield (
                f"{path}: {unit.name} applies only to the last number, and {bare[0]:g} is"
                f" {bare[0] / unit.factor:.4g} {unit.name}; give each number its unit"
            )

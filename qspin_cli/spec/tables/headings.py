"""The heading of a column, and the whole words that it is made of."""

import re
from dataclasses import dataclass

_BRACKETS = re.compile(r"\s*[(\[].*?[)\]]")
_TIME_UNIT = r"[munpfµμ]?s|[munp]?sec|(milli|micro|nano|pico)?seconds?"
_UNIT = re.compile(
    rf"|[(\[].*[)\]]|{_TIME_UNIT}|[mukµμ]?(v|volts?|a|w)|[kmg]?hz|m?t|m?rad(ians?)?|deg(rees?)?|°|%"
    r"|-|a\.? ?u\.?|arb.*|\w+/\w+|value|sequence",
    re.IGNORECASE,
)


def words(text: str) -> list[str]:
    """The words in lower case. ReOmega, I_1 and Q(t) have two each, and in-phase is one."""
    text = re.sub(r"(?<=[a-zω])(?=[A-ZΩ])", " ", text).lower().replace("°", " deg ")
    text = re.sub(r"(?<![a-z])(in|out)[-_ ]?(?:of[-_ ]?)?phase", r"\1phase", text)
    text = re.sub(r"quadrature[-_ ]phase", "quadrature", text)
    text = re.sub(r"\b(real|imag)(?:inär|inary)?(?:part|teil)\b", r"\1", text)
    return re.findall(r"[^\W\d_]+|\d+", text)


def is_unit(cell: str) -> bool:
    """Whether a cell could stand in a row of units, as ns, (V) or an empty one could."""
    return cell != "t" and bool(_UNIT.fullmatch(cell))


@dataclass(frozen=True)
class Heading:
    """What stands above a column: its name, and perhaps its unit."""

    name: str = ""
    unit: str = ""  # from a row of its own

    def __str__(self) -> str:
        return f"{self.name} ({self.unit.strip('()[]')})".strip() if self.unit else self.name

    @property
    def words(self) -> set[str]:
        return set(words(str(self)))

    @property
    def stem(self) -> str:
        """The name without what it has in brackets."""
        return _BRACKETS.sub("", self.name).strip()

    @property
    def time_rank(self) -> int:
        """How surely this heads the time, from 0 to 3. B (T), V(t) and time step do not."""
        own = words(self.stem)
        if {"step", "delta"} & set(own):
            return 0
        if {"time", "times", "tlist", "zeit", "temps"} & set(own):
            return 3
        if own[:1] == ["t"]:
            return 2
        units = (self.stem, self.unit.strip("()[]").lower(), *_bracketed(self.name))
        return int(
            own in (["x", "axis"], ["second"], ["seconds"])
            or any(re.fullmatch(_TIME_UNIT, unit) for unit in units)
        )

    def spellings(self) -> tuple[str, ...]:
        """What a user may call it, the most exact first."""
        folded = (text.casefold() for text in (str(self), self.name, self.stem, self.unit))
        return (str(self), self.name, *folded)


def _bracketed(name: str) -> list[str]:
    return [found.strip(" ()[]") for found in _BRACKETS.findall(name)]

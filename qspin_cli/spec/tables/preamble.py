"""What stands above the numbers of a text table: headings, units and an instrument's settings."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

from qspin_cli.spec.tables.cells import clean, is_number, split
from qspin_cli.spec.tables.headings import Heading, is_unit, words

_PROSE = {"in", "of", "the", "is", "for", "by", "with", "from", "and", "vs", "="}
_INTRODUCTION = re.compile(r"^\s*(columns?|fields|format)\s*[:=]", re.IGNORECASE)
_NUMBERED = re.compile(r"(?:col(?:umn)?\.? *|\$)?(\d{1,4}) *[:=.)-] *([^\W\d].*)", re.IGNORECASE)
_ASIDE = re.compile(r"\s*[(\[][^()\[\]=]*=[^()\[\]]*[)\]]")  # such as (dt = 0.5)
_MOST_FILLERS = 4  # lines between the headings and the numbers
_UNIT_APART = r"(?: +(?:[(\[][^)\]]*[)\]]|/ *\S+))*"
# Ways to part headings that spaces separate: a unit, or a channel's number, stays with its name.
_HEADINGS = (
    re.compile(r"\S+(?: \S+)*"),
    re.compile(rf'"[^"]*"|\S+{_UNIT_APART}'),
    re.compile(rf"\S+(?: (?:\d+|[A-D]|part)\b)?{_UNIT_APART}"),
    re.compile(r"\S+"),
)


@dataclass(frozen=True)
class Preamble:
    """The lines and comments above the first row of numbers."""

    lines: Sequence[str]  # that are not comments
    comments: Sequence[str]
    delimiter: str | None

    def headings(self, columns: Sequence[int], width: int) -> tuple[list[Heading], bool]:
        """A heading for each column, or none, and whether they could be a remark's words.

        The columns are indices into a row of `width` cells.
        """
        rows: list[list[str]] = []
        for line in self._down_to_headings(columns, width)[::-1][:2]:
            if not (cells := self._headings_in(line, columns, width)):
                break
            rows.insert(0, cells)
        if rows and not _is_setting(rows[-1]):
            return _joined(rows), False
        matches = (_NUMBERED.fullmatch(comment.strip()) for comment in self.comments)
        listed = {int(match[1]) - 1: match[2] for match in matches if match}
        if listed.keys() >= set(columns):
            return [Heading(listed[index]) for index in columns], True
        found = [
            (cells, text)
            for text in self._bare_comments()
            if (cells := _parted(text, columns, width))
            and not any(is_number(c) or c.lower() in _PROSE or c.endswith(":") for c in cells)
            and "=" not in text
        ]
        if not found:
            return [], False
        timed = [i for i, (cells, _) in enumerate(found) if _names_time(cells)]
        first = timed[-1] if timed else max(len(found) - 2, 0)
        rows = [cells for cells, _ in found[first : first + 2]]
        if timed and not all(map(is_unit, rows[-1])):
            rows = rows[:1]
        return _joined(rows), not re.search(r"[,;\t_(\[]|  ", found[-1][1].strip())

    def unmatched_headings(self) -> str | None:
        """A line that starts like headings, for use when none were found that fit the columns."""
        if self.lines and Heading(last := self.lines[-1]).time_rank > 1 and ":" not in last:
            return last
        for text in self._bare_comments()[-1:]:
            own = text.lower().split()
            plain = _PROSE.isdisjoint(own) and not re.search("[:=]", text)
            if plain and len(own) > 3 and own[0] in ("t", "time") and not own[1].startswith("dom"):
                return text
        return None

    def _bare_comments(self) -> list[str]:
        return [
            _ASIDE.sub("", _INTRODUCTION.sub("", text[:10_000])) for text in self.comments[-50:]
        ]

    def _down_to_headings(self, columns: Sequence[int], width: int) -> Sequence[str]:
        """The lines, without the rules, markers and notes that follow the headings and units."""
        lines = self.lines
        for index in range(len(lines))[::-1][: _MOST_FILLERS + 1] if len(columns) > 1 else ():
            names = self._headings_in(lines[index], columns, width)
            if not _names_time(names):
                continue
            if not _names_time(names[:1]) or any(name[:1].isdigit() for name in names):
                break
            rest = lines[index + 1 :]
            units = self._headings_in(rest[0], columns, width) if rest else []
            if units and all(map(is_unit, units)) and Heading(units[0]).time_rank:
                return lines[: index + 2]
            if all(sum(map(bool, map(words, split(line, self.delimiter)))) < 2 for line in rest):
                return lines[: index + 1]
            break
        return lines

    def _headings_in(self, line: str, columns: Sequence[int], width: int) -> list[str]:
        cells = [clean(cell) for cell in split(line, self.delimiter)]
        if self.delimiter is None or len(cells) <= columns[-1]:
            return _parted(line, columns, width)
        own = [cells[index] for index in columns]
        return own if any(own) else []

    def settings(self) -> dict[str, str]:
        """An instrument's settings with their units, by names in lower-case letters and digits."""
        marks = (next((m for m in ";\t" if m in line), ",") for line in self.lines)
        rows = [list(map(clean, split(*pair))) for pair in zip(self.lines, marks, strict=True)]
        pairs = [pair for line in (*self.comments, *self.lines) for pair in _assignments(line)]
        pairs += [(row[0], " ".join(row[1:3])) for row in rows if row[1:] and is_number(row[1])]
        for names, values in pairwise(rows):  # Rigol puts each value below its name
            if "increment" in map(str.lower, names):
                pairs += zip(names, values, strict=False)
        return {"".join(words(name)): value.strip() for name, value in pairs}


def _assignments(line: str) -> Iterator[tuple[str, str]]:
    for part in re.split(r"[;\t]|,(?!\d+(?:[eE][-+]?\d+)?\s*(?:$|[;\t]))", line[:1000]):
        if len(sides := re.split("[:=]", part, maxsplit=1)) == 2:
            yield sides[0], sides[1]


def _parted(text: str, columns: Sequence[int], width: int) -> list[str]:
    """The headings of the columns, if the text parts into as many as a row has cells."""
    text = re.sub(r"(?i)\bin phase\b", "in-phase", text[:10_000]).strip().rstrip(",;")
    ways = [split(text, mark) for mark in ",;|\t" if mark in text]
    for cells in ways or [pattern.findall(text) for pattern in _HEADINGS]:
        if len(cells) in (width, columns[-1] + 1) and len(cells) > columns[-1]:
            return [clean(cells[index]) for index in columns]
    return []


def _names_time(cells: Sequence[str]) -> bool:
    return any(Heading(cell).time_rank > 1 and not is_unit(cell) for cell in cells)


def _is_setting(cells: Sequence[str]) -> bool:
    """Whether a row is a setting with its value, and not headings.

    Channels may be headed by their numbers, but only beside the time or a row counter.
    """
    numbered = any(map(is_number, cells)) and cells[0] and not Heading(cells[0]).time_rank
    return bool(numbered) or cells[0].endswith(":")


def _joined(rows: Sequence[Sequence[str]]) -> list[Heading]:
    """The headings from the last row, or from the last two if the lower one has the units."""
    names, units = rows[0], rows[-1]
    below_names = _names_time(names) and not _names_time(units) and Heading(units[0]).time_rank
    if len(rows) == 2 and not _is_setting(names) and (below_names or all(map(is_unit, units))):
        return [Heading(name, unit) for name, unit in zip(names, units, strict=True)]
    return [Heading(name) for name in units]

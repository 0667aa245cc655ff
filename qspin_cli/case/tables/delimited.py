"""Tables as text, in which the rows, the columns and their headings must first be found."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice, pairwise

import numpy as np

from qspin_cli.case import limits
from qspin_cli.case.problems import show
from qspin_cli.case.tables import sheet as cells
from qspin_cli.case.tables.sheet import (
    Column,
    Heading,
    Sheet,
    SheetOrigin,
    check_size,
    clean,
    is_number,
    is_unit,
    split,
    words,
)
from qspin_cli.maths.arrays import Numbers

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
    """What stands above the first row of numbers: headings, units and an instrument's settings."""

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
        in_lines = _joined(rows) if rows and not _is_setting(rows[-1]) else []
        if in_lines and (len(columns) == 1 or any(rows[-1][1:])):
            return in_lines, False
        in_comments, loose = self._headings_in_comments(columns, width)
        # A line with only a first cell is a title, if a comment plainly has the headings.
        is_titled = bool(in_comments) and not loose
        return (in_lines, False) if in_lines and not is_titled else (in_comments, loose)

    def _headings_in_comments(
        self, columns: Sequence[int], width: int
    ) -> tuple[list[Heading], bool]:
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
    for parts in ways or [pattern.findall(text) for pattern in _HEADINGS]:
        if len(parts) in (width, columns[-1] + 1) and len(parts) > columns[-1]:
            return [clean(parts[index]) for index in columns]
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


_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_MOST_LINES_ABOVE = 1000  # of headings and settings, before the first row of numbers


def sheet_of_text(text: str, name: str) -> Sheet:
    """The columns of numbers in a file's text. Raises InputError, which cites `name`."""
    check_size(SheetOrigin(name), text.count("\n") // 2 - _MOST_LINES_ABOVE, 0)
    lines, comments = cells.split_comments(text)
    filled = [index for index, line in enumerate(lines) if not cells.is_blank(line)]
    # The last lines say what a row looks like, however much stands above the first.
    last = list(islice((lines[i] for i in reversed(filled) if re.search(r"\d", lines[i])), 3))
    delimiter = cells.find_delimiter(last[:2])
    rows = [cells.split(lines[index], delimiter) for index in filled]
    tail = [cells.split(line, delimiter) for line in last]
    if len(rows) == 1 and len(rows[0]) > 3:  # a list of values on one line
        rows = [[cell] for cell in cells.split(lines[filled[0]].rstrip(" \t,;"), delimiter)]
        filled, tail = filled * len(rows), rows[-3:]
    check_size(SheetOrigin(name), 0, max(map(len, tail), default=0))
    indices = _data_columns(tail)
    start = _first_row(rows[: _MOST_LINES_ABOVE + 1], indices)
    if start is None or len(rows) - start < 2:
        raise SheetOrigin(name).fault(
            "has fewer than two rows of numbers; give each sample a line, such as '0.5, 0.1'"
        )
    check_size(SheetOrigin(name), len(rows) - start, 0)
    body, source = rows[start:], SheetOrigin(name, [index + 1 for index in filled[start:]])
    _refuse_stray_numbers(source, body, indices)

    above = [lines[index] for index in filled[:start]]
    notes = [text for index, text in comments.items() if index < filled[start]]
    if above and _lacks_first_heading(rows[start - 1], body):
        above[-1] = f'""{delimiter or " "}{above[-1]}'
    preamble = Preamble(above, notes[-_MOST_LINES_ABOVE:], delimiter)
    headings, loose = preamble.headings(indices, len(body[0]))
    if headings and (time := _unreadable_time(rows[start - 1] if above else [], body[0], indices)):
        # Left out as notes, it would make the next column the time.
        indices, headings = [0, *indices], [time, *headings]
    texts = [[row[index] if index < len(row) else "" for row in body] for index in indices]
    columns = [
        Column(index + 1, heading, partial(_numbers, source, own, texts), (len(body),))
        for index, heading, own in zip(
            indices, headings or [Heading()] * len(indices), texts, strict=True
        )
    ]
    doubt = ""
    if not headings and (unmatched := preamble.unmatched_headings()):
        doubt = f"the headings {show(unmatched)} do not match the columns"
    elif not headings and delimiter == "," and _may_be_decimals(texts):
        doubt = "its commas could be decimal marks, which need semicolons between the columns"
    return Sheet(source, len(body), columns, preamble.settings(), [*notes, *above], loose, doubt)


def _cell(row: Sequence[str], index: int) -> str:
    return cells.clean(row[index]) if 0 <= index < len(row) else ""


def _is_label(cell: str) -> bool:
    return bool(cell) and not cells.is_meant_as_number(cell)


def _data_columns(tail: Sequence[Sequence[str]]) -> list[int]:
    """The columns with numbers in most of these rows. Others are empty, notes or settings."""
    found = []
    for index in range(max(map(len, tail), default=0)):
        rows = [row for row in tail if cells.is_meant_as_number(_cell(row, index))]
        labels = {_cell(row, index - 1) for row in rows}
        # Tektronix writes a name, a value and a unit to the left of each of the first rows.
        settings = (
            all(map(_is_label, labels))
            and all(cells.is_number(_cell(row, index + k)) for row in tail for k in (2, 3))
            and not any(cells.is_number(_cell(row, index + 1)) for row in tail)
        )
        if 2 * len(rows) >= len(tail) and not settings:
            found.append(index)
    return found


def _first_row(rows: Sequence[Sequence[str]], indices: Sequence[int]) -> int | None:
    """Where the numbers start. A spoilt first row counts, so that it is reported and not lost."""
    own = [[_cell(row, index) for index in indices] for row in rows]
    start = next((i for i, row in enumerate(own) if row and all(map(cells.is_number, row))), None)
    if start is None:
        return None
    if len(indices) == 1:  # skip the settings whose values stand in this column
        labelled = _is_label(_cell(rows[-1], 0))
        while start < len(rows) - 1 and _is_label(_cell(rows[start], 0)) != labelled:
            start += 1
        spoilt_above = start > 0 and cells.is_meant_as_number(own[start - 1][0])
        return start - 1 if spoilt_above else start
    while start and (
        _is_spoilt_row(own[start - 1], own[start - 2] if start > 1 else [])
        or _has_stray_word(rows[start - 1], indices)
    ):
        start -= 1
    return start


def _is_spoilt_row(row: Sequence[str], above: Sequence[str]) -> bool:
    """Whether a line above the numbers is a row with a bad cell, and not headings."""
    first, *rest = row
    if not any(rest):  # a number alone may be the count of the rows
        return cells.is_number(first) and not (first.isdigit() and first not in "01")
    if not first and rest == [str(k) for k in range(len(rest))]:  # the headings of pandas
        return False
    if cells.is_meant_as_number(first):
        return True
    headed = not any(map(cells.is_number, above)) and any(Heading(c).time_rank for c in above[:1])
    return any(map(cells.is_number, rest)) and (
        not first or headed or not re.search(r"[^\W\d]{3}|^(dt|fs|[tx]0?)$", first)
    )


def _has_stray_word(row: Sequence[str], indices: Sequence[int]) -> bool:
    """Whether it has a number for each column, and ends like a row."""
    pieces = " ".join(row[indices[0] :]).split()
    return cells.is_number(_cell(row, indices[-1])) and (
        sum(map(cells.is_number, pieces)) >= len(indices)
    )


def _lacks_first_heading(above: Sequence[str], body: Sequence[Sequence[str]]) -> bool:
    """Whether the first column numbers the rows, and has no cell among the headings.

    R's write.table and printed data frames leave their row numbers without a heading.
    """
    counts = [_cell(row, 0) for row in body[:3]]
    return (
        2 <= len(above) == len(body[0]) - 1
        and counts in (["0", "1", "2"][: len(counts)], ["1", "2", "3"][: len(counts)])
        and Heading(cells.clean(above[0])).time_rank > 1
        and [cells.number(_cell(row, 1)).real for row in body[:50]]
        == sorted({cells.number(_cell(row, 1)).real for row in body[:50]})
    )


def _unreadable_time(
    names: Sequence[str], row: Sequence[str], indices: Sequence[int]
) -> Heading | None:
    """The heading of a first column that is the only time, but holds text such as 12:00:01."""
    first, *others = (Heading(_cell(names, index)) for index in (0, *indices))
    only = first.time_rank > 1 and not any(heading.time_rank for heading in others)
    return first if only and _cell(row, 0) else None


def _refuse_stray_numbers(
    source: SheetOrigin, body: Sequence[Sequence[str]], indices: list[int]
) -> None:
    """Raises InputError for a number outside the columns, unless it is a named setting."""
    width = max(map(len, body))
    check_size(source, 0, width)
    for index in sorted(set(range(width)) - set(indices)):
        for number, row in enumerate(body):
            if (
                index < len(row)
                and row[index]
                and cells.is_number(row[index])
                and not _is_label(_cell(row, index - 1))
            ):
                raise source.fault(
                    f"has more than the {len(indices)} columns of the last rows; remove what is"
                    " extra, or fill in what they lack",
                    number,
                )


def _may_be_decimals(texts: Sequence[Sequence[str]]) -> bool:
    """Whether the last two columns look like the halves of numbers such as 0,25."""
    if len(texts) < 2:
        return False
    wholes, parts = texts[-2:]
    return (
        all(map(str.isdigit, parts))
        and all(re.fullmatch(r"\s*[-+−]?\d", whole) for whole in wholes)
        and len(set(wholes)) < len(wholes)
        and any(len(part) > 1 for part in parts)
    )


def _numbers(
    source: SheetOrigin, texts: Sequence[str], every: Sequence[Sequence[str]], rows: slice
) -> Numbers:
    """The values in some rows of a column. `every` has the cells of all, to judge commas by."""
    source, texts = source.of_rows(range(len(texts))[rows]), texts[rows]
    try:
        values = np.fromiter(map(float, texts), float, len(texts))
    except ValueError:
        values = np.array([cells.number(text) for text in texts])
        _refuse_doubtful_commas(source, texts, every)
    if len(bad := np.flatnonzero(~(np.abs(values) <= limits.MAGNITUDE))):
        row = int(bad[0])
        if cell := cells.clean(texts[row]):
            raise source.fault(
                f"{show(cell)} is not a finite number; correct it, or start the line with '# '", row
            )
        raise source.fault("has a gap; fill it in, or remove the row", row)
    return values


def _refuse_doubtful_commas(
    source: SheetOrigin, texts: Sequence[str], every: Sequence[Sequence[str]]
) -> None:
    """Raises InputError if the commas in a column may not be decimal marks.

    Commas are decimal marks unless the file has points, or they all look like 1,000.
    """
    marked = (i for i, text in enumerate(texts) if "," in text and "," in cells.clean(text))
    row = next((i for i in marked if cells.is_number(texts[i])), None)
    if row is None:
        return
    others = (cells.clean(text) for column in every for text in column if "," in text)
    if any("." in "".join(column) for column in every) or all(
        _THOUSANDS.fullmatch(text) for text in others if "," in text
    ):
        raise source.fault(
            f"the comma in {show(cells.clean(texts[row]))} could mark decimals or thousands; use"
            " one decimal mark throughout, and none for thousands",
            row,
        )


def matrix_of_text(text: str, name: str) -> Sheet:
    """The first column, the first row and the values of a matrix. Its corner may hold anything."""
    check_size(SheetOrigin(name), text.count("\n") // 2 - _MOST_LINES_ABOVE, 0)
    lines, comments = cells.split_comments(text)
    filled = [index for index, line in enumerate(lines) if not cells.is_blank(line)]
    delimiter = cells.find_delimiter([lines[index] for index in filled[-2:]])
    rows = {index: _trimmed(lines[index], delimiter) for index in filled}
    width = len(rows[filled[-1]]) - 1 if filled else 0
    check_size(SheetOrigin(name), len(filled) * width, 0)
    noted = {index: _trimmed(comment, delimiter) for index, comment in comments.items()}
    top = next((index for index in filled if _may_be_an_axis(rows[index], width)), None)
    if top is None or top == filled[-1]:
        raise SheetOrigin(name).fault(
            "is no matrix, with one axis along its first row and the other down its first column;"
            " give it that first row, or leave 'matrix' out"
        )
    if cells.is_number(_cell(rows[top][:-width], 0)) and _may_be_an_axis(
        noted.get(top - 1, []), width
    ):
        top -= 1  # the axis stands in a comment, as numpy.savetxt writes a header
    first, body = rows.get(top) or noted[top], [index for index in filled if index > top]
    source = SheetOrigin(name, [index + 1 for index in body])
    for row, index in enumerate(body):
        if len(rows[index]) > width + 1:
            raise source.fault(f"has more than the {width + 1} cells of the last row", row)
    texts = [[_cell(rows[index], place) for index in body] for place in range(width + 1)]
    across = partial(_numbers, SheetOrigin(name, [top + 1] * width), first[-width:], texts)
    corner = cells.clean(" ".join(first[:-width]))
    steps = np.diff(across(slice(None)).real)
    if any(map(cells.is_number, first[1:-width])):
        raise SheetOrigin(name, [top + 1]).fault(
            f"is wider than the last row, which has {width + 1} cells; fill in what that lacks", 0
        )
    if cells.is_number(corner) and not ((steps > 0).all() or (steps < 0).all()):
        raise SheetOrigin(name, [top + 1]).fault(
            "should hold the second axis, but looks like a row of values; put the axis above it,"
            " or if this is it, empty its first cell",
            0,
        )

    def values(rows: slice) -> Numbers:
        return np.column_stack([_numbers(source, own, texts, rows) for own in texts[1:]])

    names = ["", ""] if cells.is_meant_as_number(corner) else [*corner.split("\\"), ""]
    columns = [
        Column(
            1, Heading(names[0].strip()), partial(_numbers, source, texts[0], texts), (len(body),)
        ),
        Column(2, Heading(names[1].strip()), across, (width,)),
        Column(3, Heading(), values, (len(body), width)),
    ]
    return Sheet(source, len(body), columns)


def _trimmed(line: str, delimiter: str | None) -> list[str]:
    """A line's cells, without the empty ones at its end."""
    return cells.split(line.rstrip(f" \t{delimiter or ''}"), delimiter)


def _may_be_an_axis(row: Sequence[str], width: int) -> bool:
    """Whether a row ends in so many numbers. A spoilt one counts, so that it is not passed over."""
    return 1 < width <= len(row) and 2 * sum(map(cells.is_meant_as_number, row[-width:])) > width

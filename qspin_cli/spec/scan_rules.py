"""What a scan needs of the rest of its case: axes that exist, and valid keys at every point.

A scanned key may be left out of the case, and is then filled in here. Not every point is validated,
only the extreme ones: the ends of the axes, and those that `extremes.py` finds.
"""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

from qspin_cli.spec import links, numbers
from qspin_cli.spec.noise import AUTO
from qspin_cli.spec.paths import links_in, numeric_paths, with_value
from qspin_cli.spec.problems import InputError, Problem, Problems, suggest
from qspin_cli.spec.relaxation import Relaxation
from qspin_cli.spec.scans import ScanRequest
from qspin_cli.spec.times import TimeRange

if TYPE_CHECKING:
    from qspin_cli.spec.case import Case

# Stands in for the length of a run that has none, such as the first column of a chevron. It is just
# above the least number that a key may have, 1/limits.MAGNITUDE.
_INSTANT = 1e-99


def add_scanned_stop(case: "Case") -> None:
    """Gives a `time` to a case that has none but scans `time.stop`."""
    if case.scan and case._scans("time.stop") and not case.time:
        last = numbers.grid_ends(dict(case.scan.axes)["time.stop"])[1]
        case._set("time", TimeRange(stop=last if last > 0 else 1.0))


def fit_to_scan(case: "Case", problems: Problems) -> None:
    """Gives a value to each scanned key of a table or of `relaxation` that the case leaves out."""
    _fit_tables(case, problems)
    _fit_relaxation(case)


def check_scanned_repeats(case: "Case", problems: Problems) -> None:
    """An axis that counts the repeats of a sequence must hold whole numbers."""
    for name, grid in case.scan.axes if case.scan else ():
        counts = numbers.grid_values(grid) if name.endswith(".repeat") else ()
        broken = [count for count in counts if count != round(count)]
        if broken:
            message = f"holds {broken[0]:g}, but repeats are whole; list them, as in [1, 2, 4]"
            problems.found.append(Problem(message, ("scan", name)))


def _fit_tables(case: "Case", problems: Problems) -> None:
    """Lets a scanned area replace a table's default amplitude.

    Refuses to scan the `dt` of a table that has times, since that would change what its rows mean.
    """
    for name, grid in case.scan.axes if case.scan else ():
        path, _, last = name.rpartition(".")
        term = case.terms().get(path)
        if term is None or term.shape != "table":
            continue
        if last == "area" and term.amplitude == 1:
            changed = case.at(**{f"{path}.amplitude": None, name: numbers.grid_ends(grid)[1]})
            case._set("level", changed.level)
            case._set("coupling", changed.coupling)
        elif last == "dt" and term.dt is None:
            message = "this table has times of its own; scan its 'time_scale' instead"
            problems.found.append(Problem(message, ("scan", name)))


def _fit_relaxation(case: "Case") -> None:
    """Gives a `relaxation` block to a case that has none but scans a rate or a time."""
    for name, grid in case.scan.axes if case.scan and not case.relaxation else ():
        block, _, last = name.partition(".")
        if block == "relaxation" and last in Relaxation.key_names() and last != "temperature":
            empty = with_value(Relaxation(down=0.0), "down", None)
            case._set("relaxation", with_value(empty, last, numbers.grid_ends(grid)[1]))


def check_scan(case: "Case", scan: ScanRequest, problems: Problems) -> None:
    """Checks that each axis is a number of the case, and that the case is valid all along it."""
    paths = [path for path in (*numeric_paths(case), "decay") if not path.startswith("scan.")]
    if case.parameters:
        _check_followers(case, scan, paths, problems)
        paths = [*case.parameters, *paths]
    for name in scan.names:
        if name not in paths and name in Relaxation.key_names():
            message = f"is a key of 'relaxation'; scan 'relaxation.{name}'"
            problems.found.append(Problem(message, ("scan", name)))
        elif name not in paths:
            options = [option for option in scan.key_names() if option != "axes"]
            hint = suggest(name, [*paths, *options], "keys to scan")
            problems.found.append(Problem(f"is not a number in this case; {hint}", ("scan", name)))
    if scan.t_max is not None and "time.stop" in scan.names:
        problems.add("scan.t_max", "would override the scanned time.stop; leave it out")
    if scan.t_max is not None and scan.t_max <= case.start:
        problems.add("scan.t_max", f"must be later than the start, {case.start:g}")
    for name in ("series", "approximations", "filter_function", "emission", "g2"):
        if getattr(case, name):
            problems.add(
                name,
                f"is for a time trace, and this case is a scan; leave it out, or write '{name}:"
                " null'",
            )
    if case.noise and case.noise.realizations == AUTO:
        problems.add(
            "noise.realizations",
            "cannot be auto in a scan, which uses the same ones at every point; give a number",
        )
    if not problems.found:
        _check_extremes(case, problems)


def _check_extremes(case: "Case", problems: Problems) -> None:
    """Validates the case at each extreme point of its scan, up to the first that fails."""
    for values in case._extremes():
        corner = case.at(**values)
        point = with_value(corner, "scan", None)
        point = with_value(point, "time", point.time or TimeRange(stop=_INSTANT))
        if case._scans_parameters and not _check_links(case, corner, values, problems):
            return
        try:
            for name, value in values.items():
                if name in (case.parameters or ()):
                    continue
                if (name, value) != ("time.stop", corner.start):  # a chevron may start at 0
                    point = with_value(point, name, value, validate=True)
        except InputError as error:
            problems.found.append(Problem(f"at an end of its range, {error}", ("scan", name)))
            return


def _check_followers(case: "Case", scan: ScanRequest, paths: list[str], problems: Problems) -> None:
    """Refuses a key that depends on a scanned parameter, but could not be an axis itself."""
    assert case.parameters is not None
    free = {*paths, *scan.names}
    for name in scan.names:
        moving = case.parameters.following([name])
        for path, link in links_in(case):
            if path in free or isinstance(link, links.Link) or moving.isdisjoint(link.uses):
                continue
            problems.add(
                "scan" if path == "scan.axes" else path,
                f"depends on the scanned '{name}', but must be the same at every point of a"
                " scan; give it a value of its own, or write a case for each value",
            )


def _check_links(
    case: "Case", corner: "Case", values: dict[str, float], problems: Problems
) -> bool:
    """Whether the case is valid at one point of its scan."""
    point = with_value(corner, "scan", None)
    try:
        start, t_max = corner.start, corner.scan.t_max if corner.scan else None
        if isinstance(start, float) and t_max is not None and not t_max.real > start:
            raise InputError(Problem(f"must be later than the start, {start:g}", ("scan", "t_max")))
        # A chevron may start at 0.
        if not point.time or (point.time.stop == start and "time.stop" in case.varied()):
            stop = corner.stop if corner.stop and corner.stop > start else start + _INSTANT
            stop = max(stop, math.nextafter(start, math.inf))
            point = with_value(point, "time", TimeRange(start=start, stop=stop))
        replace(point)
    except InputError as error:
        problems.found += [
            replace(problem, message=f"at {links.where(values)} in the scan, {problem.message}")
            for problem in error.problems
        ]
    return not problems.found

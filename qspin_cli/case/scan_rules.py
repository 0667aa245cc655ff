"""What a scan needs of the rest of its case: axes that exist, and valid keys at every point.

A scanned key may be left out of the case, and is then filled in here. Not every point is validated,
only the extreme ones: the ends of the axes, and those that `scans.extreme_points` finds.
"""

import math
from dataclasses import replace

from qspin_cli.case import expressions as links
from qspin_cli.case import numbers
from qspin_cli.case.keys import CaseKeys
from qspin_cli.case.noise import AUTO
from qspin_cli.case.paths import links_in, numeric_paths, revalidated, with_value
from qspin_cli.case.problems import Problem, Problems, suggest
from qspin_cli.case.relaxation import Relaxation
from qspin_cli.case.scans import ScanRequest
from qspin_cli.case.times import TimeRange

# Stands in for the length of a run that has none, such as the first column of a chevron. It is just
# above the least number that a key may have, 1/limits.MAGNITUDE.
_INSTANT = 1e-99


def add_scanned_stop(case: CaseKeys) -> None:
    """Gives a `time` to a case that has none but scans `time.stop`."""
    if case.scan and case._scans("time.stop") and not case.time:
        last = numbers.grid_ends(dict(case.scan.axes)["time.stop"])[1]
        case._set("time", TimeRange(stop=last if last > 0 else 1.0))


def fit_to_scan(case: CaseKeys, problems: Problems) -> None:
    """Gives a value to each scanned key of a table or of `relaxation` that the case leaves out."""
    _fit_tables(case, problems)
    _fit_relaxation(case)


def check_scanned_repeats(case: CaseKeys, problems: Problems) -> None:
    """An axis that counts the repeats of a sequence must hold whole numbers."""
    for name, grid in case.scan.axes if case.scan else ():
        counts = numbers.grid_values(grid) if name.endswith(".repeat") else ()
        broken = [count for count in counts if count != round(count)]
        if broken:
            message = f"holds {broken[0]:g}, but repeats are whole; list them, as in [1, 2, 4]"
            problems.found.append(Problem(message, ("scan", name)))


def _fit_tables(case: CaseKeys, problems: Problems) -> None:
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
            top = path.partition(".")[0]
            case._set(top, getattr(changed, top))
        elif last == "dt" and term.dt is None:
            message = "this table has times of its own; scan its 'time_scale' instead"
            problems.found.append(Problem(message, ("scan", name)))


def _fit_relaxation(case: CaseKeys) -> None:
    """Gives a `relaxation` block to a case that has none but scans a rate or a time."""
    for name, grid in case.scan.axes if case.scan and not case.relaxation else ():
        block, _, last = name.partition(".")
        if (
            block == "relaxation"
            and last in Relaxation.key_names()
            and last not in ("temperature", "jumps")
        ):
            empty = with_value(Relaxation(down=0.0), "down", None)
            case._set("relaxation", with_value(empty, last, numbers.grid_ends(grid)[1]))


def check_scan(case: CaseKeys, problems: Problems) -> None:
    """Checks that each axis is a number of the case, and that the case is valid all along it."""
    if not (scan := case.scan):
        return
    paths = [path for path in numeric_paths(case) if not path.startswith("scan.")]
    if case.parameters:
        _check_followers(case, scan, paths, problems)
        paths = [*case.parameters, *paths]
    for name in scan.names:
        if name not in paths and name in Relaxation.key_names():
            message = f"is a key of 'relaxation'; scan 'relaxation.{name}'"
            problems.found.append(Problem(message, ("scan", name)))
        elif name in case._rates_in_time():
            message = f"is a list of terms; scan one of their keys, such as '{name}.0.amplitude'"
            problems.found.append(Problem(message, ("scan", name)))
        elif name not in paths:
            options = [option for option in scan.key_names() if option != "axes"]
            hint = suggest(name, [*paths, *options], "keys to scan")
            problems.found.append(Problem(f"is not a number in this case; {hint}", ("scan", name)))
    if scan.t_max is not None and "time.stop" in scan.names:
        problems.add("scan.t_max", "would override the scanned time.stop; leave it out")
    for name in ("series", "approximations"):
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


def _check_followers(
    case: CaseKeys, scan: ScanRequest, paths: list[str], problems: Problems
) -> None:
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


def _check_extremes(case: CaseKeys, problems: Problems) -> None:
    """Validates the case at each extreme point of its scan, up to the first that fails."""
    for values in case._extremes():
        found = Problems()
        with found.under():
            corner = case.at(**values)
            revalidated(_as_trace(corner, "time.stop" in case.varied()), values)
            corner._check_limits(found)
        if found.found:
            problems.found += [_in_scan(values, problem) for problem in found.found]
            return


def _as_trace(corner: CaseKeys, stop_varies: bool) -> CaseKeys:
    """A point of a scan as a case by itself, which needs a time span with a length."""
    point, start, stop = with_value(corner, "scan", None), corner.start, corner.stop
    if isinstance(point.initial, str):  # a point may lack a gap
        point = with_value(point, "initial", (1.0, 0.0))
    if point.time and not (stop_varies and point.time.stop == start):  # a chevron may start at 0
        return point
    if stop is None or not stop.real > start.real:
        stop = max(start.real + _INSTANT, math.nextafter(start.real, math.inf))
    return with_value(point, "time", TimeRange(start=start, stop=stop))


def _in_scan(values: dict[str, float], problem: Problem) -> Problem:
    """The problem of one point, with that point. It is the axis's own if that is the key."""
    if (key := ".".join(problem.path)) in values:
        return Problem(f"at an end of its range, {problem.message}", ("scan", key))
    return replace(problem, message=f"at {links.where(values)} in the scan, {problem.message}")

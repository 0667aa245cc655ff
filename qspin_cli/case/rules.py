"""The rules that tie the keys of a case together. They run whenever a `Case` is made.

Each key has been read by then. What is wrong is added to `problems`, so that the user sees it all
at once. A few rules also complete the case, as by filling in a table's slots.
"""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from qspin_cli.case import expressions as links
from qspin_cli.case import limits, numbers
from qspin_cli.case.design import check_design
from qspin_cli.case.drives import Term
from qspin_cli.case.noise import AUTO
from qspin_cli.case.paths import links_in, numeric_paths, with_value
from qspin_cli.case.problems import InputError, Problem, Problems, suggest
from qspin_cli.case.relaxation import Relaxation
from qspin_cli.case.scans import ScanRequest
from qspin_cli.case.slots import fill_slots
from qspin_cli.case.times import TimeRange, UntilTheEnd
from qspin_cli.maths.formulas.faults import Fault, shown
from qspin_cli.model.periodicity import find_period
from qspin_cli.model.wave import Wave

if TYPE_CHECKING:
    from qspin_cli.case.case import Case

# What a scan needs of the rest of its case: axes that exist, and valid keys at every point.
#
# A scanned key may be left out of the case, and is then filled in here. Not every point is
# validated, only the extreme ones: the ends of the axes, and those that `extremes.py` finds.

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
            top = path.partition(".")[0]
            case._set(top, getattr(changed, top))
        elif last == "dt" and term.dt is None:
            message = "this table has times of its own; scan its 'time_scale' instead"
            problems.found.append(Problem(message, ("scan", name)))


def _fit_relaxation(case: "Case") -> None:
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


def check_scan(case: "Case", scan: ScanRequest, problems: Problems) -> None:
    """Checks that each axis is a number of the case, and that the case is valid all along it."""
    paths = [path for path in numeric_paths(case) if not path.startswith("scan.")]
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


# Checks that a case's formulas have values throughout its time span.

# So many points of a scan are checked beforehand, beside its corners. A fault that only others
# have is found when they are solved. The number is empirical.
_POINTS_ASKED = 32


def check_formulas(case: "Case", problems: Problems) -> None:
    """Reports formulas that are undefined or infinite somewhere, or complex on the level.

    The case's keys must fit together already. This comes before anything that asks for its H.
    """
    if not any(term.link for term in case.terms().values()):
        return
    for corner in case.corners():
        _check_point(corner, problems, bool(case.scan))
        if problems.found:
            return
    if case.scan:
        total = int(np.prod(case.scan.shape))
        flat = np.linspace(0, total - 1, min(total, _POINTS_ASKED)).round().astype(np.int64)
        indices = np.unravel_index(flat, case.scan.shape)
        named = {
            name: numbers.grid_values(grid)[index]
            for (name, grid), index in zip(case.scan.axes, indices, strict=True)
        }
        _check_point(case.at(**named), problems, True)


def require_formulas(batch: "Case") -> None:
    """Raises InputError if a formula has a fault at one of these points of a scan."""
    problems = Problems()
    _check_point(batch, problems, True)
    problems.raise_any()


def _check_point(case: "Case", problems: Problems, in_scan: bool) -> None:
    for path, term in case.terms().items():
        if (link := term.link) is None:
            continue
        try:
            _check_term(case, term, path)
        except Fault as fault:
            own = {name: _of_member(x, fault.row) for name, x in link.values.items()}
            where = f"with {links.where(own)}, it " if own and in_scan else ""
            problems.add(
                f"{path}.{'expression' if term.expression else 'shape'}", where + fault.text
            )


def _of_member(value: Any, member: int) -> Any:
    return value[member % len(value)] if isinstance(value, np.ndarray) else value


def _check_term(case: "Case", term: Term, path: str) -> None:
    formula, start, stop = term.formula(), case.start, case.stop
    if formula.period is None and stop is None:
        return  # such a case is refused with its job, which knows what it lacks
    if term.area is not None and term.expression:
        empty = ~(abs(term.area) < limits.MAGNITUDE * np.atleast_1d(formula.area))
        if empty.any():
            message = "is 0 from 'start' to 'stop', and cannot reach an 'area'; check them"
            raise Fault(message, int(empty.argmax()))
    times = formula.during(start, start if stop is None else stop).complex_at
    if not path.startswith("coupling") and not term.mixer and not np.isnan(times).all():
        member = int(np.isnan(times).argmin())
        what = "the level" if path.startswith("level") else "a rate"
        raise Fault(
            f"is complex at {shown(times[member], 0.0)}, but {what} must be real; complex values"
            " are for 'coupling'",
            member,
        )
    if stop is not None and formula.period is not None and not _goes_by_periods(case):
        formula.require_knots(start, stop)


def _goes_by_periods(case: "Case") -> bool:
    """Whether a long span is covered by powers of one period."""
    if case.scan or case.noise or case.sequence or case.filter_function is not None:
        return False
    terms = case.terms().values()
    if any(term.link and term.period is None for term in terms):
        return False
    return find_period(case.generator()) is not None


# The keys that select each of the paper's four cases, which `case` may state.
_CASE_KEYS = {
    1: "none of omega, noise and pulse",
    2: "omega, but no noise or pulse",
    3: "noise, but no pulse",
    4: "pulse",
}

# The most for (S0 − S1)/temperature. The ratio up/down is its exponential, and exp(100) = 3e43.
_MOST_BOLTZMANN_EXPONENT = 100

# A segment of time is late if it lies this many of its own lengths from t = 0. The motion in it may
# turn by so many radians in the shortest time that can be resolved there. Both are empirical.
_LATE, _MOST_RADIANS = 1e3, 4


def check_presence(case: "Case", problems: Problems) -> None:
    """Checks that the keys which a case needs are given. Their values may be unreadable."""
    if not (case._has("g") or case._has("pulse")):
        if not (case.coupling or case.sequence):
            problems.add("g", "is missing; give the coupling, as in 'g: 0.1'")
        elif case._has("omega"):
            problems.add(
                "omega",
                "is the carrier of 'g' or 'pulse', and there is neither; a term's own carrier"
                " is its 'frequency'",
            )
    if (case.e0 or case._scans("e0")) and not case._has("omega0"):
        problems.add(
            "omega0",
            "is missing, and e0 needs it; give the modulation's frequency, or 0 for a constant"
            " shift",
        )
    if not case._given("time", "scan", "emission", "g2"):
        problems.add("time", "is missing; add 'time: {stop: 60}' for a trace, or a 'scan'")


def check_case(case: "Case", problems: Problems) -> None:
    """Checks the keys against each other. Later rules run only if the earlier ones hold."""
    if case.sequence:
        _check_sequence(case, problems)
        if problems.found:
            return
    add_scanned_stop(case)
    fill_slots(case, problems)
    fit_to_scan(case, problems)
    _check_correlations(case, problems)
    if case.case not in (None, case.paper_case):
        problems.add(
            "case",
            f"is {case.case}, which has {_CASE_KEYS[case.case]}, but the keys give case"
            f" {case.paper_case}; correct either, or leave 'case' out",
        )
    if case.pulse and case.pulse.area is not None and case._has("g"):
        problems.add(
            "pulse.area",
            "and 'g' both set the pulse's height; keep one ('g: null' drops an inherited g)",
        )
    _check_observed(case, problems)
    for path, term in case.terms().items():
        if not path.startswith("coupling") and not term.is_real:
            problems.add(
                path,
                "must be real; complex values and 'rotating' are for 'coupling'",
            )
    if case.noise and case.start < 0:
        problems.add(
            "time.start",
            "must be 0 or more, because the noise lives on [0, time.stop]; shift the times",
        )
    if case.scan and not problems.found:
        check_scan(case, case.scan, problems)
    if not problems.found:
        check_formulas(case, problems)
    if not problems.found:
        with problems.under():
            for corner in case.corners():
                _check_temperature(corner, problems)
                _check_times(corner, problems)
    if not problems.found and (case.derivatives or case.target or case.optimize):
        check_design(case, problems)


def _check_sequence(case: "Case", problems: Problems) -> None:
    """Checks what goes with a sequence, and sets the end of the run from its length."""
    for name in ("series", "approximations", "emission", "g2"):
        if getattr(case, name):
            problems.add(name, "does not go with a 'sequence'; leave one of them out")
    check_scanned_repeats(case, problems)
    with problems.under():
        case._follow_the_sequence()
        if case._scans("time.stop") and isinstance(case.time, UntilTheEnd):
            case._set("time", case.time.closed())


def _check_correlations(case: "Case", problems: Problems) -> None:
    """Checks what `emission` and `g2` need of the other keys. The job judges the drive."""
    for name in case._given("emission", "g2")[:1]:
        if not case.relaxation:
            problems.add(
                name,
                "is that of the steady state, which needs relaxation; add, for example,"
                " 'relaxation: {T1: 20}'",
            )
        elif case.decay or case.noise:
            key, remedy = ("decay", "down") if case.decay else ("noise", "dephasing")
            problems.add(
                name,
                f"needs a steady state, and with '{key}' there is none; use"
                f" 'relaxation.{remedy}' in its place",
            )
    if case.g2 is not None and (least := numbers.grid_ends(case.g2)[0]) < 0:
        problems.add("g2", f"is even in the delay, so start at 0 and not at {least:g}")


def _check_observed(case: "Case", problems: Problems) -> None:
    """Checks what `observe` needs of the other keys. A scan's job knows what it can give."""
    for name, link in case.observe.expressions if case.observe else ():
        if "infidelity" in link.expression.names - link.uses and not case.target:
            problems.found.append(
                Problem("needs a 'target'; add one, such as 'target: {gate: X}'", ("observe", name))
            )
    if case.observe and case._scans("observed"):
        problems.add(
            "scan.observed",
            "is also where the results of 'observe' are stored; rename the parameter",
        )


def _check_temperature(case: "Case", problems: Problems) -> None:
    keys = case.relaxation
    if (
        keys
        and keys.down
        and keys.temperature
        and _MOST_BOLTZMANN_EXPONENT * keys.temperature < case.S0 - case.S1
    ):
        problems.add(
            "relaxation.temperature",
            "would make 'up' over 1e43 times 'down', as S1 lies below S0; give 'down' and 'up'",
        )


def _check_times(case: "Case", problems: Problems) -> None:
    """Refuses a fast motion so far from t = 0 that doubles cannot tell its times apart."""
    if case.stop is None:
        return
    generator = case.generator()
    for segment in () if generator.blocks else generator.segments(case.start, case.stop):
        # Tones on the level are integrated by a formula, and need no panels.
        sampled = any(
            index >= len(generator.level) or not term.is_tone
            for index in segment.acting
            if isinstance(term := generator.terms[index], Wave)
        )
        spacing = math.ulp(segment.horizon) * limits.TIME_RESOLUTION
        late = segment.length < segment.horizon / _LATE
        if late and sampled and generator.rate(segment) * spacing > _MOST_RADIANS:
            problems.add(
                "time",
                f"near t = {segment.horizon:g}, double precision cannot follow so fast a"
                " motion; move the times nearer to 0",
            )
            return

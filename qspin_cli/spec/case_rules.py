"""The rules that tie the keys of a case together. They run whenever a `Case` is made.

Each key has been read by then. What is wrong is added to `problems`, so that the user sees it all
at once. A few rules also complete the case, as by filling in a table's slots.
"""

import math
from typing import TYPE_CHECKING

from qspin_cli.model.wave import Wave
from qspin_cli.spec import limits, numbers
from qspin_cli.spec.design import check_design
from qspin_cli.spec.formulas import check_formulas
from qspin_cli.spec.problems import Problems
from qspin_cli.spec.scan_rules import (
    add_scanned_stop,
    check_scan,
    check_scanned_repeats,
    fit_to_scan,
)
from qspin_cli.spec.slots import fill_slots
from qspin_cli.spec.times import UntilTheEnd

if TYPE_CHECKING:
    from qspin_cli.spec.case import Case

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
    for index, term in enumerate(case.level):
        if not term.is_real:
            problems.add(
                f"level.{index}",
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
    hamiltonian = case.hamiltonian()
    for segment in () if hamiltonian.blocks else hamiltonian.segments(case.start, case.stop):
        # Tones on the level are integrated by a formula, and need no panels.
        sampled = any(
            index >= len(hamiltonian.level) or not term.is_tone
            for index in segment.acting
            if isinstance(term := hamiltonian.terms[index], Wave)
        )
        spacing = math.ulp(segment.horizon) * limits.TIME_RESOLUTION
        late = segment.length < segment.horizon / _LATE
        if late and sampled and hamiltonian.rate(segment) * spacing > _MOST_RADIANS:
            problems.add(
                "time",
                f"near t = {segment.horizon:g}, double precision cannot follow so fast a"
                " motion; move the times nearer to 0",
            )
            return

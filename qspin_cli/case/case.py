"""`Case`: the keys of a case, with the rules that tie them together.

The rules run whenever a case is made, once each key has been read. What is wrong is added to
`problems`, so that the user sees it all at once. A few rules also complete the case, as by filling
in a table's slots.
"""

from qspin_cli.case import numbers
from qspin_cli.case.bath_rules import check_baths
from qspin_cli.case.design_rules import check_design
from qspin_cli.case.floquet_rules import check_floquet
from qspin_cli.case.keys import CaseKeys
from qspin_cli.case.kinds import check_units
from qspin_cli.case.problems import Problems
from qspin_cli.case.rules import check_formulas, check_rates, check_times
from qspin_cli.case.scan_rules import (
    add_scanned_stop,
    check_scan,
    check_scanned_repeats,
    fit_to_scan,
)
from qspin_cli.case.slots import fill_slots
from qspin_cli.case.state_rules import check_average, check_observed, check_start
from qspin_cli.case.times import UntilTheEnd

# The keys that select each of the paper's four cases, which `case` may state.
_CASE_KEYS = {
    1: "none of omega, noise and pulse",
    2: "omega, but no noise or pulse",
    3: "noise, but no pulse",
    4: "pulse",
}

# The keys that ask for a function of the steady state.
SPECTRA = ("emission", "g2", "absorption")

# Each of these rules relies on those before it.
_OF_A_VALID_CASE = (
    *(check_scan, check_formulas, check_floquet, check_rates, check_times, check_baths),
    *(check_start, check_average, check_design),
)


class Case(CaseKeys):
    """One problem to solve. The arguments are the keys of a case file, and take the same values.

    With ħ = 1 and angular frequencies, the Hamiltonian in the states (0, 1) is

        H(t) = [[S0 + ε(t),  c(t)        ],
                [conj c(t),  S1 − i·decay]]

        ε(t) = e0·cos(omega0·t) + the terms in `level` + noise
        c(t) = g·cos(omega·t)   + the terms in `coupling`

    This is the paper's Eq. (HamForm), with Γ = −decay. Without `omega`, the coupling g is constant.

    The main keys:
        S0, S1: the energies of the two states, by default 0 and 1.
        g, omega: the coupling, which may be complex, and the frequency of its carrier.
        e0, omega0: the amplitude and the frequency of the modulation of state 0.
        pulse: a Gaussian envelope on g, such as {"center": 300, "sigma": 75}.
        level, coupling: lists of further terms: tones, pulses, sweeps, tables and formulas.
        sequence: pulses and waits in a row, such as [{"angle": "pi", "duration": 0}, {"wait": 5}].
        relaxation: Lindblad rates, or times such as {"T1": 200, "T2": 150}, and any `jumps`.
        baths: thermal baths by name, such as {"cold": {"operator": "z", "strength": 0.01}}.
        observe: what to store beside P, such as ["x", "ergotropy"] or {"signal": "abs(z)"}.
        noise: random noise to average over, such as {"gamma": 0.1, "realizations": 100}.
        average: a static spread of any keys, such as {"S1": {"gaussian": 0.1}}.
        initial: two amplitudes, by default [1, 0]; {"bloch": [x, y, z]}; or of H at the start,
            "ground", "excited" or {"temperature": T}.
        time: {"start": 0, "stop": 60, "points": 601}, or a list of times.
        scan: one or two keys with their ranges, such as {"omega0": "0.2:1.2:500"}.
        data: a measurement for `fit`, such as {"file": "t1.csv", "axes": {"tau": 1}}.
        parameters: named numbers, of which any other number may be an expression.
        time_unit: such as "ns". Numbers may then have units, as in "5 GHz" or "20 mK".
        tolerance: the error to aim for, by default 1e-12.

    Example, a Rabi oscillation on resonance, whose P(t) is sin²(g·t):

        >>> from qspin_cli import Case, solve
        >>> case = Case(S1=0, g=0.1, time={"stop": "5*pi", "points": 3})
        >>> solve(case).P.round(6).tolist()
        [0.0, 0.5, 1.0]

    Raises InputError if a value is invalid. `dataclasses.replace` makes a changed copy.
    """

    def _check_presence(self, problems: Problems) -> None:
        if not (self._has("g") or self._has("pulse")):
            if not (self.coupling or self.sequence):
                problems.add("g", "is missing; give the coupling, as in 'g: 0.1'")
            elif self._has("omega"):
                problems.add(
                    "omega",
                    "is the carrier of 'g' or 'pulse', and there is neither; a term's own carrier"
                    " is its 'frequency'",
                )
        if (self.e0 or self._scans("e0")) and not self._has("omega0"):
            problems.add(
                "omega0",
                "is missing, and e0 needs it; give the modulation's frequency, or 0 for a constant"
                " shift",
            )
        if not (self._given("time", "scan", "data", *SPECTRA) or self.floquet):
            problems.add("time", "is missing; add 'time: {stop: 60}' for a trace, or a 'scan'")

    def _check(self, problems: Problems) -> None:
        """Later rules run only if the earlier ones hold."""
        check_units(self, problems)
        if self.sequence and not problems.found:
            _check_sequence(self, problems)
        if problems.found:
            return
        add_scanned_stop(self)
        fill_slots(self, problems)
        fit_to_scan(self, problems)
        _check_correlations(self, problems)
        _check_drives(self, problems)
        check_observed(self, problems)
        self._check_limits(problems)
        for check in _OF_A_VALID_CASE:
            if not problems.found:
                check(self, problems)


def _check_drives(case: CaseKeys, problems: Problems) -> None:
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
    for path, term in case.terms().items():
        if not path.startswith("coupling") and not term.is_real:
            problems.add(path, "must be real; complex values and 'rotating' are for 'coupling'")


def _check_sequence(case: CaseKeys, problems: Problems) -> None:
    """Checks what goes with a sequence, and sets the end of the run from its length."""
    for name in ("series", "approximations", *SPECTRA):
        if getattr(case, name):
            problems.add(name, "does not go with a 'sequence'; leave one of them out")
    check_scanned_repeats(case, problems)
    with problems.under():
        case._follow_the_sequence()
        if case._scans("time.stop") and isinstance(case.time, UntilTheEnd):
            case._set("time", case.time.closed())


def _check_correlations(case: CaseKeys, problems: Problems) -> None:
    """Checks what the spectra need of the other keys. The job judges the drive."""
    for name in case._given(*SPECTRA)[:1]:
        if not case.relaxes:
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

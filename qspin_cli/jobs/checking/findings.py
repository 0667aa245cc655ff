"""Findings: the parts of a result, each held against the check, and the words for them.

These are the parts that a trace and a point of a scan have in common.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.case.noise import sources_of
from qspin_cli.check import floquet, steady
from qspin_cli.check.derivatives import SOLUTIONS, Claimed, verify_derivative
from qspin_cli.check.noise_sum import verify_modes
from qspin_cli.check.runs import MAPS, PROBABILITY, Run
from qspin_cli.check.system import CheckedSystem
from qspin_cli.check.verdicts import Difference, Values, held_to, where_known, worst
from qspin_cli.check.windows import thinned
from qspin_cli.jobs.checking.work import OWN_SPECTRA
from qspin_cli.maths.arrays import Flags, Numbers, Reals
from qspin_cli.observe.results import Absorption, Correlation, Derivative, Emission, Floquet

# The values of a curve that are checked, beside its highest, unless everything is asked for.
_SAMPLE_VALUES = 33

# The budget for derivatives is so many times as large under `average`, for two keys of a short run.
_MORE_FOR_AVERAGES = 2

# So many keys are checked in a run that is too long to be integrated.
_KEYS_OF_A_LONG_RUN = 2

# A longer list of observables or keys ends in "and 3 more".
_MOST_NAMED = 5


# How the check finds a curve of a steady state, at some abscissae and within a budget.
Curve = Callable[[CheckedSystem, Reals, float], Values | None]


class Finding(NamedTuple):
    """One part of a result, held against the check. In its words, {} stands for the `item`."""

    name: str  # as in "g2 differs by ..."
    difference: Difference | None  # None if the check could not reach it
    covered: str = ""  # in words; empty if that goes without saying
    partly: bool = False  # whether the budget left some of its span out
    item: str = ""  # an observable or a key; findings that differ only in it share their words


class OfOnePoint(Protocol):
    """What a trace or a point of a scan may hold of its steady state and of its modes."""

    @property
    def g2(self) -> Correlation | None: ...
    @property
    def emission(self) -> Emission | None: ...
    @property
    def absorption(self) -> Absorption | None: ...
    @property
    def floquet(self) -> Floquet | None: ...


def periodic_findings(case: Case, stored: OfOnePoint, budget: float) -> Iterator[Finding]:
    """Checks the g², the spectra and the modes of one point, within the budget for each."""
    most = _SAMPLE_VALUES if budget < math.inf else None

    def finding(name: str, method: Curve, x: Reals, y: Reals, error: float) -> Finding:
        index = np.union1d(thinned(np.arange(len(x)), most or len(x)), y.argmax())
        ours = method(floquet.system_of(case), x[index], budget)
        difference = held_to(np.abs(ours.value - y[index]), ours.error + error) if ours else None
        return Finding(name, difference, f"{len(index):,} of {len(x):,} values of {name}")

    if g2 := stored.g2:
        yield finding("g2", steady.g2, g2.tau, g2.value, g2.error_estimate)
    for name, method in {"emission": steady.emission, "absorption": steady.absorption}.items():
        if light := getattr(stored, name):
            yield finding(name, method, light.frequency, light.spectrum, light.error_estimate)
    if stored.floquet:
        yield Finding("floquet", _of_modes(case, stored.floquet, budget), "the Floquet modes")


def _of_modes(case: Case, stored: Floquet, budget: float) -> Difference | None:
    """How far the group `floquet` is from the check's, or None beyond the budget."""
    panels = floquet.panels_of_modes(case)
    if panels.work > budget:
        return None
    ours = floquet.group(case, stored.quasi_energy, stored.phase)
    length = 0.0 if stored.period == math.inf else stored.period
    of_mean = stored.error_estimate + 8 * stored.mode_error * np.abs(panels.H()).max()
    theirs = {
        "quasi_energy": (stored.quasi_energy, stored.error_estimate),
        "period": (length, 0.0),
        "mean_energy": (stored.mean_energy, of_mean),
        "geometric_phase": (np.exp(1j * stored.geometric_phase), 2 * length * of_mean),
        **{
            name: (getattr(stored, name), stored.rate_error) for name in ("down", "up", "dephasing")
        },
    }
    if stored.modes is not None:  # each has a phase of its own choice
        overlap = (stored.modes[0].conj() * ours["modes"].value[0]).sum(axis=0)
        turned = stored.modes * np.exp(1j * np.angle(overlap))
        theirs["modes"] = turned, 4 * stored.mode_error * np.abs(turned).max()
    return worst(
        held_to(np.abs(own.value - theirs[name][0]), own.error + theirs[name][1])
        for name, own in ours.items()
    )


def noise_findings(case: Case) -> Iterator[Finding]:
    """Checks the modes of any spectrum of the user's own."""
    for source in sources_of(case.noise).values() if case.noise else ():
        if source.spectrum in OWN_SPECTRA and case.noise_duration:
            name = "the noise's covariance"
            yield Finding(name, verify_modes(source, case.noise_duration), name)


def observed_findings(
    ours: Mapping[str, Values] | None, theirs: Mapping[str, Numbers], how: str = ""
) -> list[Finding]:
    """Checks what a result has under `observed`. `how` says how, if that needs saying."""
    found = {name: ours and where_known(ours[name], values) for name, values in theirs.items()}
    return [
        Finding("the observed {}", difference or None, "the observed {}" + how, item=name)
        for name, difference in found.items()
    ]


def derivative_findings(
    run: Run, nominal: Case, stored: Mapping[str, Derivative], budget: float
) -> Iterator[Finding]:
    """Checks the derivatives of a run, for as many keys and as early times as the budget allows.

    The stored arrays are those at the run's times. `nominal` is the case before any scan.
    """
    if not stored:
        return
    budget *= _MORE_FOR_AVERAGES if run.case.average else 1
    work, most = run.work_until(), budget / SOLUTIONS
    keys = int(np.clip(most / work.max(), 1, len(stored)))
    if work.max() > most and not run.case.average and run.solve(most / _KEYS_OF_A_LONG_RUN):
        work, keys = 0 * work, _KEYS_OF_A_LONG_RUN  # by powers of a period, or by strides
    budget = most / keys
    reached = work <= budget
    useful = reached.all() or (run.times[reached] > run.case.start).any()
    run = run if run.rows is None else replace(run, rows=run.rows[reached])
    words = "" if reached.all() or not useful else f" up to t = {run.times.max():.4g}"
    for place, (key, derivative) in enumerate(stored.items()):
        difference, name = None, "the derivative by {}"
        if useful and place < keys and math.isfinite(derivative.error_estimate):
            claimed = _claimed(run.case, key, derivative, reached)
            difference = verify_derivative(run, nominal, claimed, budget)
        yield Finding(name, difference, name + words, bool(words), key)


def _claimed(case: Case, key: str, derivative: Derivative, rows: Flags) -> Claimed:
    """The stored derivatives by one key, under the names that the check gives those values."""
    maps = derivative.channel if derivative.U is None else derivative.U
    slopes = {MAPS: maps, PROBABILITY: derivative.P, **derivative.observed}
    trees = dict(case.observed())
    for name in ("delta_E", "infidelity"):
        # Under noise ΔE may be a mean of moduli, which with decay is not that of the mean state.
        unlike = name == "delta_E" and case.noise and case.decay
        if getattr(derivative, name) is not None and not unlike:
            slopes[f"/{name}"], trees[f"/{name}"] = getattr(derivative, name), f"/{name}"
    known = {name: slope[rows] for name, slope in slopes.items() if slope is not None}
    return Claimed(key, known, derivative.error_estimate, trees)


def is_partial(findings: Sequence[Finding]) -> bool:
    """Whether the check left out a part of the result, beyond taking samples."""
    return any(each.partly or not each.difference for each in findings)


def _phrases(words_and_items: Iterable[tuple[str, str]]) -> list[str]:
    """The distinct words, each with a list of its items in place of {}."""
    grouped: dict[str, list[str]] = {}
    for words, item in words_and_items:
        grouped.setdefault(words, []).append(item)
    phrases = []
    for words, items in grouped.items():
        if len(items) > _MOST_NAMED:
            items = [*items[: _MOST_NAMED - 1], f"{len(items) - _MOST_NAMED + 1} more"]
        listed = f"{', '.join(items[:-1])} and {items[-1]}" if items[1:] else items[0]
        phrases.append(words.replace("{}", listed))
    return phrases


def coverage(findings: Sequence[Finding]) -> str:
    """What was checked and what was not, in words that follow "the ODE check covered"."""
    covered = _phrases((f.covered, f.item) for f in findings if f.difference and f.covered)
    text = ", ".join(covered) or "nothing"
    if missed := _phrases((f.name, f.item) for f in findings if not f.difference):
        text += f", {'but' if covered else 'and'} not {' or '.join(missed)}"
    return text + (", so the run is only partly checked" if is_partial(findings) else "")


def disagreements(findings: Sequence[Finding]) -> list[str]:
    """The warning for the first finding that disagrees, if there is one."""
    return [
        f"the ODE check disagrees: {name.replace('{}', item)} differs by {difference.found:.1e},"
        f" where the two error estimates allow {difference.allowed:.1e}; do not trust this result"
        for name, difference, _, _, item in findings
        if difference and not difference.agrees
    ][:1]

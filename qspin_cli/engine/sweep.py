"""Takes a system through its panels, block by block, and collects what the kernel finds.

A panel whose last Legendre coefficients are too large is halved, and its block is done again.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np

from qspin_cli.engine import call, kernels
from qspin_cli.engine.call import Arrays, DriveArrays, Settings
from qspin_cli.engine.flows import NO_FLOW_ERROR, NO_FLOWS, Flow, flow_table, passed_on
from qspin_cli.engine.plan import Panels, Plan
from qspin_cli.engine.sampling import drive_arrays, noise_at
from qspin_cli.engine.system import System, as_table, phase_size
from qspin_cli.maths import chebyshev
from qspin_cli.maths.arrays import (
    ROUNDOFF,
    Complexes,
    ComplexParameter,
    Flags,
    Numbers,
    Parameter,
    Reals,
    highest,
    largest,
    modulus,
)
from qspin_cli.model.wave import Detuning, common_phase

# Rounding errors, in units of ROUNDOFF: for joining a panel, for each unit of ∫|H12|, and for
# reading the map off at the end. The tests hold them against extended precision.
_PER_PANEL = 3.0
_PER_ACTION = 6.0
_READOUT = 32.0

# The kernels reduce an angle ω·t to the rounding of one near π, plus this times |ω·t|.
_PRODUCT_ERROR = 2.0**-75

# No entry of a map exceeds 1, so a larger error says nothing more.
WORST = 2.0

# Called now and then with the fraction of the work that is done.
Progress: TypeAlias = Callable[[float], None]

# Of maxima that agree to this relative precision, as in a Rabi oscillation, the first counts.
TIE = 1e-10

# Panels times members in one call. The compiled kernel then returns every ten milliseconds or so.
# Arrays of values on the nodes should stay in the processor's cache.
_BLOCK, _BLOCK_WITH_VALUES, _BLOCK_IN_NUMPY, _BLOCK_WITH_BATHS = 32768, 4096, 1024, 256

# Panels times members that may be recorded, at 1 kB each.
_MOST_RECORDED = 50_000

# A panel that fails after this many halvings is kept, and its error shows in the estimate.
_MOST_HALVINGS = 6

State: TypeAlias = Sequence[ComplexParameter] | Numbers

# What the compiled kernel has recorded, call by call.
Records: TypeAlias = list[tuple[DriveArrays, Reals]]

NO_TIMES: Reals = np.empty((0, 1))


def unreported(fraction: float) -> None:
    """The progress callback of a caller who does not want to know."""


class Probe(NamedTuple):
    """A quantity to follow from an initial state: weights · (ρ00, ρ11, Re ρ01, Im ρ01) + offset.

    The last two weights may be left out. With them, the quantity turns with the lab frame, so its
    peak, integral and curve need a plan that was made with `coherences`.
    """

    state: State  # see `maps`
    weights: tuple[Parameter, ...] = (0.0, 1.0)
    offset: Parameter = 0.0
    search: int = call.PEAK
    curve: bool = False  # whether it is summed over the members, at all times
    signed: bool = False  # if not, `values` and `moments` are those of its modulus

    @property
    def coherent(self) -> bool:
        """Whether ρ01 has any weight."""
        return len(self.weights) > 2 and any(map(largest, self.weights[2:]))

    def needs_coherences(self, wanted: "Wanted") -> bool:
        """Whether ρ01 is followed between the output times."""
        return self.coherent and (wanted.integrals or self.curve or self.search != call.NO_PEAK)


class Wanted(NamedTuple):
    """What a sweep should keep, beside the probes' peaks."""

    maps: int | None = 0  # at the output times, of this many members or else of all
    values: int | None = 0  # the same for the probes' values
    statistics: bool = False  # moments and sums over the members, at the output times
    ideal: Complexes | None = None  # (time, 2, column): what to measure the fidelity against
    integrals: bool = False
    groups: int = 1  # of members that follow each other; each has curves of its own
    history: bool = False  # the peaks up to each output time, which must end a panel
    records: bool = False  # for `follow_again`
    flows: Sequence[Flow] = ()  # at the output times; they need a plan that was made for them


class Swept(NamedTuple):
    """What a sweep found. `call.Arrays` has the shapes. What was not wanted is empty."""

    error: Reals  # (member,): an estimate of the largest error in any entry, at any time
    end_error: Reals  # (member,): the same at the end of the run
    action: Reals  # (member,): ∫|H12|, with the level and loss that are on the nodes
    maps: Complexes  # (member, time, 2, column)
    peaks: Reals  # (probe, member)
    peak_times: Reals
    integrals: Reals
    values: Reals
    moments: Reals
    sums: Reals
    curves: Reals
    history: Reals
    plan: Plan  # on whose panels the curves and records lie
    flows: Reals  # (flow, 4, time, member)
    flow_error: Reals  # (flow, member): an estimate of the largest in any entry, at any time
    records: Records | None = None  # if they were wanted, are small enough, and the kernel is C


def sweep(
    system: System,
    plan: Plan,
    times: Reals,
    probes: Sequence[Probe],
    wanted: Wanted,
    progress: Progress = unreported,
) -> Swept:
    """The maps at the output `times`, and the probes' peaks over the whole plan.

    The times ascend within the plan's span, and have the shape (time, member or 1). Any of the
    system, the plan, the times and the probes may be a batch. The plan may be that of another
    system with the same terms, such as a typical realization of a noise.
    """
    run = _Run(system, plan, times, probes, wanted)
    done = 0
    for panels in plan.blocks(run.most):
        curves = run.advance(panels, 0)
        if run.has_curves:
            run.curves[:, :, done : done + len(panels.segment)] = curves
        done += len(panels.segment)
        progress(done / plan.panels)
    maps = run.maps.view(complex)[..., 0]
    if system.generator.mistiming and system.columns == 2 and maps.size:
        _turn_by_detunings(system, plan, times, maps)
    error, end_error = _estimate(system, plan, run.errors)
    flows, flow_error = NO_FLOWS, NO_FLOW_ERROR
    if run.flows is not None and run.flow_totals is not None:
        size, handed_on, within = run.flow_totals.T[call.FLOW_SIZE :]
        flows, flow_error = run.flows.transpose(2, 3, 1, 0), handed_on + within
        flow_error = flow_error + passed_on(error, size)
    return Swept(
        error,
        end_error,
        run.errors[:, call.ACTION],
        maps,
        run.peaks[..., call.HIGHEST],
        run.peaks[..., call.WHEN],
        run.peaks[..., call.INTEGRAL],
        run.values,
        run.moments,
        run.sums,
        run.curves,
        run.history,
        plan,
        flows,
        flow_error,
        run.records,
    )


def follow_again(
    system: System, plan: Plan, first: Swept, probes: Sequence[Probe]
) -> tuple[Reals, Reals]:
    """The peaks and integrals of probes, from states that are known only after a `first` sweep.

    Its records spare summing the series again, for probes of ρ11 alone.
    """
    of_rho11 = not any(largest(probe.weights[0]) or probe.coherent for probe in probes)
    plan = first.plan if of_rho11 else plan
    run = _Run(system, plan, NO_TIMES, probes, Wanted(integrals=True))
    if first.records is not None and of_rho11 and len(run.errors) == len(first.error):
        run.replay(first.records)
    else:
        for panels in plan.blocks(run.most):
            run.advance(panels, 0)
    return run.peaks[..., call.HIGHEST], run.peaks[..., call.INTEGRAL]


def _estimate(system: System, plan: Plan, errors: Reals) -> tuple[Reals, Reals]:
    """Each member's error at any time of the run, and at its end, from the kernel's totals.

    A map is unitary or contracts, so the errors of the panels add up at worst. Under a constant or
    periodic H they really do, so they are summed and not left to cancel.
    """
    start: Parameter
    stop: Parameter
    handed_on, within, action, squared_action, panels = (
        errors[0].tolist() if len(errors) == 1 else errors.T
    )
    start, stop = (
        plan.knots[[0, -1]]
        if plan.knots.shape[1] > 1
        else (plan.knots.item(0), plan.knots.item(-1))
    )
    horizon = max(largest(start), largest(stop))
    # Angles are rounded afresh at every node, so their errors add up as a random walk.
    walk = squared_action**0.5
    angles = phase_size(system, horizon) * (12 + 4 * walk) + 2 * plan.rounded_angle * walk
    # The last bit of the splitting moves the phase by this much, so no result is better.
    splitting = modulus(system.splitting) * (stop - start)
    sums = (_PER_PANEL * panels + _PER_ACTION * action) * (system.columns // 2)
    reduction = _PRODUCT_ERROR * (modulus(system.generator.S1) + plan.rate) * horizon * (1 + walk)
    at_end = handed_on + ROUNDOFF * (_READOUT + sums + angles + splitting) + reduction
    at_end = at_end + plan.timing_error
    if type(at_end) is float:
        return np.array([min(WORST, at_end + within)]), np.array([min(WORST, at_end)])
    return np.fmin(at_end + within, WORST).reshape(-1), np.fmin(at_end, WORST).reshape(-1)


def _turn_by_detunings(system: System, plan: Plan, times: Reals, maps: Complexes) -> None:
    """The kernel knows a detuning only as a term on the level, which leaves out a common phase."""
    if detunings := [term for term in system.generator.level if isinstance(term, Detuning)]:
        phase = common_phase(detunings, plan.knots[0], times).T[: len(maps)]
        maps *= np.exp(-1j * phase)[..., None, None]


def _probe_table(probes: Sequence[Probe]) -> Reals:
    """`Arrays.probes`."""
    rows: list[Parameter] = []
    for probe in probes:
        (top, bottom), weights = probe.state, (*probe.weights, 0.0, 0.0)[:4]
        rows += (top.real, top.imag, bottom.real, bottom.imag, *weights, probe.offset)
        rows += (probe.search, probe.curve, probe.signed, probe.coherent)
    table = as_table(rows)
    return table.reshape(len(probes), call.PROBE_ROWS, table.shape[1])


class _Run:
    """The arrays of one sweep, and the calls of the kernel that fill them."""

    def __init__(
        self, system: System, plan: Plan, times: Reals, probes: Sequence[Probe], wanted: Wanted
    ) -> None:
        self.has_curves = False
        for probe in probes:
            self.has_curves |= probe.curve
            if not plan.coherences and probe.needs_coherences(wanted):
                raise ValueError("following a coherence needs plan(..., coherences=True)")
        if wanted.flows and not plan.flows:
            raise ValueError("flows need plan(..., flows=True)")
        self._system, self._plan, self._wanted = system, plan, wanted
        self._times, self._probes, self._fresh = times, _probe_table(probes), True
        name = kernels.chosen()
        self._kernel = kernels.load(name)
        members = max(system.members, plan.knots.shape[1], times.shape[1], self._probes.shape[2])
        on_nodes = system.sampled or ((system.noises or self.has_curves) and not plan.only_turns)
        block = _BLOCK_WITH_VALUES if on_nodes else _BLOCK
        block = _BLOCK_IN_NUMPY if name == kernels.NUMPY else block
        self.most = max(1, (_BLOCK_WITH_BATHS if system.generator.baths else block) // members)

        self.records: Records | None = None
        if wanted.records and name != kernels.NUMPY:
            rows, _ = call.recorded_shape(members, plan.panels, plan.rule.size)
            self.records = [] if rows <= _MOST_RECORDED else None

        count, columns, statistics = len(times), system.columns, len(times) * wanted.statistics
        self._carried = np.empty((members, 2, columns, 2))
        self.errors = np.zeros((members, call.ERROR_COLUMNS))
        self.peaks = np.zeros((len(probes), members, call.PEAK_COLUMNS))
        self.maps = np.empty(
            (members if wanted.maps is None else wanted.maps, count, 2, columns, 2)
        )
        self.values = np.empty(
            (len(probes), members if wanted.values is None else wanted.values, count)
        )
        self.moments = np.zeros((statistics, len(probes), 3))
        self.sums = np.zeros((statistics, call.SUM_COLUMNS))
        self.curves = self.history = NO_TIMES
        if self.has_curves:
            self.curves = np.empty((len(probes), wanted.groups, plan.panels, 2 * plan.rule.size))
        if wanted.history:
            self.history = np.empty((len(probes), members, count, 2))
        self._ideal = self._flow_table = self.flow_totals = self.flows = None
        if wanted.flows:
            self._flow_table = flow_table(system, wanted.flows)
            self.flow_totals = np.zeros((members, len(wanted.flows), call.FLOW_COLUMNS))
            self.flows = np.empty((members, count, len(wanted.flows), 4))
        if wanted.ideal is not None:
            self._ideal = np.ascontiguousarray(wanted.ideal)[..., None].view(float)

    def advance(self, panels: Panels, halvings: int) -> Reals:
        """Goes through some panels, halving those that fail. Returns the curves on them."""
        system, plan, wanted = self._system, self._plan, self._wanted
        outputs = self._outputs_within(panels) if wanted.statistics or system.noises else slice(0)
        # What the kernel adds to, in case it must be taken back. A fresh run has only zeros.
        totals = [self._carried, self.errors, self.peaks, self.moments[outputs], self.sums[outputs]]
        totals += [] if self.flow_totals is None else [self.flow_totals]
        before = [0.0 if self._fresh else total.copy() for total in totals]
        excess, curves = np.zeros(len(panels.segment)), NO_TIMES
        if self.has_curves:
            curves = np.zeros((*self.curves.shape[:2], len(excess), self.curves.shape[3]))
        drive, recorded = drive_arrays(system, plan, panels), None
        if self.records is not None:
            recorded = np.empty(call.recorded_shape(len(self.errors), len(excess), plan.rule.size))
        self._call(drive, excess, outputs, curves, recorded)
        if halvings == _MOST_HALVINGS or not highest(excess) > 1:
            self._fresh = False
            if self.records is not None and recorded is not None:
                self.records.append((drive, recorded))
            return curves
        for total, saved in zip(totals, before, strict=True):
            total[:] = saved
        return self._advance_in_halves(panels, excess > 1, halvings + 1)

    def replay(self, records: Records) -> None:
        """Follows the probes through what another run has recorded."""
        for drive, recorded in records:
            self._call(drive, np.zeros(len(drive.segment)), slice(0), NO_TIMES, recorded, True)
            self._fresh = False

    def _call(
        self,
        drive: DriveArrays,
        excess: Reals,
        outputs: slice,
        curves: Reals,
        recorded: Reals | None,
        replays: bool = False,
    ) -> None:
        system, plan, wanted = self._system, self._plan, self._wanted
        self._kernel(
            Settings(
                system.mode,
                self._fresh,
                wanted.integrals,
                replays,
                outputs.start or 0,
                plan.series_limit,
                plan.tail_limit,
                plan.tail_floor,
                plan.resolution,
                TIE,
            ),
            plan.rule,
            drive,
            Arrays(
                self._carried,
                excess,
                self._times,
                noise_at(system, plan, self._times[outputs]) if system.noises else None,
                self._probes,
                self._ideal,
                self._flow_table,
                self.errors,
                self.peaks,
                self.maps,
                self.values,
                self.moments if wanted.statistics else None,
                self.sums if wanted.statistics else None,
                curves if self.has_curves else None,
                self.history if wanted.history else None,
                self.flow_totals,
                self.flows,
                recorded,
            ),
        )

    def _advance_in_halves(self, panels: Panels, failed: Flags, halvings: int) -> Reals:
        """`advance`, with the failed panels halved. The curves are still on the whole panels."""
        edges, places = panels.edges, np.flatnonzero(failed)
        middles = edges[places] + (edges[places + 1] - edges[places]) / 2
        halved = Panels(
            np.insert(edges, places + 1, middles, axis=0), panels.segment.repeat(1 + failed)
        )
        parts = [
            self.advance(halved.part(first, first + self.most), halvings)
            for first in range(0, len(halved.segment), self.most)
        ]
        if not self.has_curves:
            return NO_TIMES
        curves, lefts = np.concatenate(parts, axis=2), places + np.arange(len(places))
        halves = np.concatenate([curves[:, :, lefts], curves[:, :, lefts + 1]], axis=3)
        curves[:, :, lefts] = halves @ _joining(curves.shape[3])
        return np.delete(curves, lefts + 1, axis=2)

    def _outputs_within(self, panels: Panels) -> slice:
        """A range of the times that holds all those of these panels."""
        if self._times.shape[1] > 1:
            return slice(0, None)
        times, edges = self._times[:, 0], panels.edges
        return slice(
            int(times.searchsorted(edges[0].min())),
            int(times.searchsorted(edges[-1].max(), "right")),
        )


@cache
def _joining(size: int) -> Reals:
    """Takes values on the Chebyshev points of a panel's two halves to those of the whole."""
    rule = chebyshev.rule(size)
    x = 2 * rule.nodes
    left, right = rule.interpolation(np.minimum(x, 1)), rule.interpolation(np.maximum(x - 1, 0))
    return np.vstack([left * (x < 1), right * (x >= 1)])

"""From a case to what is observed of it: `Observer` is the one route that every job takes.

    observer = Observer(case, point, variables)
    solved = observer.solve(at_the_end)            # maps, through `evolve`
    reading = observer.read(observer.state(solved.maps, at_the_end, solved.flows))
    observer.observed(reading)                     # by name, each (time, member)

A point of arrays makes it a batch, and `variables` make every number on the way a `Dual`. Under
`average` the maps are the mean ones, and all that follows is as for any mixed state.
"""

from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import NamedTuple, cast

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.case.variables import value_at
from qspin_cli.engine.sweep import Progress, Swept, unreported
from qspin_cli.evolution import Walk, evolve
from qspin_cli.evolution.walk import Maps
from qspin_cli.jobs.energies import Ledger
from qspin_cli.jobs.spreads import Ladders, Nodes
from qspin_cli.jobs.variation import Times, Variation, at_the_start, is_decaying, refusing
from qspin_cli.jobs.variation import Variable as Variable
from qspin_cli.jobs.variation import at_the_end as at_the_end
from qspin_cli.maths.arrays import Complexes, Numbers, Parameter, Reals
from qspin_cli.maths.dual import (
    Dual,
    value_of,
)
from qspin_cli.maths.expressions import Tree, names_in
from qspin_cli.model.wave import IdealPulse
from qspin_cli.noise.realizations import Realizations
from qspin_cli.observe.observables import (
    ENERGIES,
    ENTROPY_BROUGHT,
    STEADY,
    Reading,
    State,
    needs_of,
    observe,
)
from qspin_cli.observe.targets import channels, evolved, miss, moving

_NONE: Reals = np.empty(0)
# Under `average`, so many members times their output times and keys are solved at once.
_VALUES_AT_ONCE, _MEMBERS_AT_ONCE = 2**18, 4096


class Solved(NamedTuple):
    """The maps of a case, and how far they and their derivatives can be trusted."""

    maps: Numbers  # (2, column, time, member)
    error: Reals  # of any entry: (member,), or with variables that of the slopes, (variable,)
    scale: Reals = _NONE  # (variable,): ∫‖∂A‖, the radians by which a unit of it can turn the state
    flows: Numbers | None = None  # (flow, 4, time, member): those of the observer's `ledger`


class Observer(Variation):
    """Solves and reads a case at a point, with the derivatives by its variables."""

    @cached_property
    def ledger(self) -> Ledger:
        """The energies and the flows that the case observes."""
        case = self.case
        return Ledger(case, needs_of(case.observed().values(), case.parameters or ()))

    def solve(
        self,
        times: Times,
        Z: Reals | None = None,
        progress: Progress = unreported,
        like: Walk | None = None,
    ) -> Solved:
        """The maps at ascending times. With noise, the members are the realizations `Z`.

        A walk of a `like` case lends its panels, which will do if only tables' samples differ.
        """
        case, outputs, flows = self.case, np.asarray(times(self.case), float), self.ledger.flows
        if self.averages:
            return self.solve_on_average(times)[0]
        span = case.start, outputs[-1] if outputs.shape[1] > 1 else float(outputs[-1, 0])
        if not self.variables:
            generator = self.generator if Z is None else Realizations(case).generator(Z)
            lent = like and not generator.blocks and like.of(generator)
            count = None if flows else len(outputs)
            evolution = lent or evolve(generator, *span, case.tolerance, outputs=count)
            found = evolution.at(outputs, (), progress, flows=flows)
            return Solved(found.values, self.error_of(found), flows=found.flows if flows else None)
        from qspin_cli.evolution.strides.slopes import derivative_by_strides  # few runs need them
        from qspin_cli.jobs.motions import walked

        motions, firsts = self.motions(times, Z)
        with refusing(*(name for name, _ in self.variables)):
            generator = walked(case, Z)
            walk = like.of(generator) if like else Walk(generator, *span, case.tolerance)
            plain = not (like or flows)
            slopes = derivative_by_strides(walk, outputs, motions, progress) if plain else None
            slopes = slopes or walk.derivative(outputs, motions, progress, flows)
        error, scale = (np.maximum.reduceat(x, firsts) for x in (slopes.error, slopes.scale))
        return Solved(
            cast("Numbers", slopes.maps),
            error,
            scale,
            cast("Numbers | None", slopes.flows if flows else None),
        )

    def error_of(self, found: Maps | Swept) -> Reals:
        """The error of the maps, or that of a flow against the energies if it is larger."""
        if not self.ledger.flows:
            return found.error
        case, generator = self.case, self.generator
        terms = (
            x for x in (*generator.level, *generator.coupling) if not isinstance(x, IdealPulse)
        )
        drives = sum(
            term.bounds(case.start, case.start if case.stop is None else case.stop).peak
            for term in terms
        )
        energies = (
            abs(case.S1 - case.S0) + drives + np.abs(found.flows).max(axis=(1, 2), initial=1e-300)
        )
        return np.asarray(np.maximum(found.error, (found.flow_error / energies).max(axis=0)))

    @cached_property
    def ladders(self) -> Ladders:
        """The rules of the case's `average`."""
        return Ladders(self.case, self.point)

    def mean(
        self,
        nodes: Nodes,
        function: Callable[["Observer", Nodes], list[Numbers]],
        times: int = 1,
        slopes: bool = False,
    ) -> list[Numbers]:
        """The means over a rule of some arrays (..., member), with at least two axes.

        The function gets the observer of one group of nodes after another. That has the variables
        if `slopes` are wanted. The groups are smaller if the arrays have many `times`.
        """
        totals, variables = list[Numbers](), self.variables if slopes else ()
        most = min(_MEMBERS_AT_ONCE, _VALUES_AT_ONCE // (times * (1 + slopes * self.keys)))
        for group in nodes.groups(most):
            own = Observer(self.nominal, self.point, variables, group)
            shares = own._with_slopes(partial(_shares, group))
            sums = [_each(group.summed, _weighted(x, shares)) for x in function(own, group)]
            totals = [a + b for a, b in zip(totals, sums, strict=True)] if totals else sums
        return totals

    def solve_on_average(self, times: Times, judged: Numbers | float = 1.0) -> tuple[Solved, Nodes]:
        """What `solve` gives under `average`, and the rule that it took.

        The entries of the maps must converge wherever `judged`, which broadcasts against them.
        """
        outputs = times(self.case)
        errors: list[Solved] = []

        def maps(own: Observer, group: Nodes) -> list[Numbers]:
            solved = own.solve(lambda case: _for_nodes(times(case), group))
            errors.append(solved._replace(maps=_NONE, flows=None))
            return [solved.maps, *([] if solved.flows is None else [solved.flows])]

        def means(nodes: Nodes) -> list[Numbers]:
            found = self.mean(nodes, maps, len(outputs))
            return [found[0] * judged, *found]

        nodes, (_, *found), change = self.ladders.converged(means)
        error, scale = change + max(each.error.max() for each in errors), _NONE
        if self.variables:
            errors.clear()
            found = self.mean(nodes, maps, len(outputs), slopes=True)
            scale = np.max([each.scale for each in errors], axis=0)
            error = np.max([each.error for each in errors], axis=0) + change.max() * scale
        return Solved(found[0], error, scale, found[1] if found[1:] else None), nodes

    def names(self, steady: bool = False) -> list[str]:
        """Those of `State.more`, in their order."""
        needs = self.ledger.needs
        return ["infidelity"] * bool(self.case.target) + needs + [STEADY] * (steady and bool(needs))

    def state(self, maps: Numbers, times: Times, flows: Numbers | None = None) -> State:
        """The state that maps at these times make of `initial`, with all that the case observes."""
        case, more = self.case, {}
        if self.variables and isinstance(self._initial, Dual):
            state = State.of_bloch(evolved(channels(maps), self._initial))
        else:
            state = State.after(maps, self.initial_state)
        if case.target:
            found = miss(maps, self.aim(times)).infidelity
            more["infidelity"] = found if self.variables else np.maximum(found, 0.0)
        if case.observe and self.ledger.needs:
            H, at_first = (cache(partial(self.hamiltonian, x)) for x in (times, at_the_start))
            initial = State.of_bloch(self._initial)
            more |= self.ledger.accounts(state, H, initial, flows, at_first, self._temperatures())
        return state._replace(more=more) if more else state

    def steady_state(
        self, maps: Numbers, times: Reals, entering: Complexes, currents: Numbers | None
    ) -> State:
        """The same for the steady state `entering` a period, with the flows in unit time."""
        state = State.after(maps, entering)
        if not self.ledger.needs:
            return state
        H, first = (
            cache(partial(self.hamiltonian, lambda _: times)),
            State(entering[0].real, entering[0].imag, entering[1]),
        )
        return state._replace(
            more=self.ledger.accounts(state, H, first, currents, None, self._temperatures())
        )

    def with_nominal_energies(self, mean: State, times: Reals) -> State:
        """A mean steady state, with its energy and its eigenbasis from the nominal H."""
        ledger = Ledger(self.case, [name for name in mean.more if name in ENERGIES])
        own = ledger.accounts(
            mean, cache(partial(self.hamiltonian, lambda _: times)), mean, None, None, {}
        )
        return mean._replace(more={name: own.get(name, x) for name, x in mean.more.items()})

    def _temperatures(self) -> dict[str, Parameter]:
        if ENTROPY_BROUGHT not in self.ledger.needs:
            return {}
        paths = {bath.name: f"baths.{bath.name}.temperature" for bath in self.case.baths}
        return {name: self.number(partial(value_at, name=path)) for name, path in paths.items()}

    def read(self, state: State, *others: Tree) -> Reading:
        """A state with the case's numbers, for its observables and any `others`."""
        case, lost = self.case, 0.0
        if self._decays():
            lost = 1 - state.lower - state.upper
            lost = lost - value_of(lost) * np.logical_not(is_decaying(case))  # its rounding
        trees = (*case.observed().values(), *others) if case.parameters else ()
        names = {name for tree in trees for name in names_in(tree)} & {*(case.parameters or ())}
        parameters = {name: self.number(partial(_parameter, name)) for name in names}
        S0, S1 = self.number(lambda own: own.S0), self.number(lambda own: own.S1)
        return Reading(*state, lost, S0, S1, parameters)

    def observed(self, reading: Reading) -> dict[str, Numbers]:
        """What the case's `observe` asks for, by name."""
        return {name: observe(tree, reading) for name, tree in self.case.observed().items()}


def _each(linear: Callable[[Numbers], Numbers], x: Numbers) -> Numbers:
    return moving(linear(x.value), linear(x.slope)) if isinstance(x, Dual) else linear(x)


def _shares(nodes: Nodes, case: Case, _: Case) -> Numbers:
    return nodes.shares(case)


def _weighted(x: Numbers, shares: Numbers) -> Numbers:
    """The product with the members' shares (1, member), whose slope has fewer axes than x's."""
    if isinstance(shares, Dual):
        slope = shares.slope.reshape(-1, *[1] * (np.ndim(x) - 1), shares.slope.shape[-1])
        shares = moving(shares.value, slope)
    return x * shares


def _for_nodes(times: Numbers, nodes: Nodes) -> Numbers:
    """Output times that each point has of its own, for each of its nodes."""
    return nodes.repeated(times) if np.shape(times)[1] == nodes.points else times


def _parameter(name: str, case: Case) -> Parameter:
    assert case.parameters is not None
    value: Parameter = case.parameters[name]
    return value

"""The forecast of how long a point of a scan takes, which also sizes its chunks."""

from collections.abc import Sequence
from functools import cached_property

from qspin_cli.case.case import Case
from qspin_cli.engine.propagate import count_nodes
from qspin_cli.engine.system import compile_system
from qspin_cli.evolution.long_peak import work_in_blocks
from qspin_cli.floquet.steady import plan_period, working_period
from qspin_cli.floquet.supremum import work_of_point
from qspin_cli.jobs.job import SECONDS_PER_NODE, SECONDS_PER_POINT, SECONDS_PER_SEGMENT
from qspin_cli.jobs.scan_kinds import Kind
from qspin_cli.model.generator import Generator
from qspin_cli.noise.realizations import Realizations

# On one core, roughly: for the Floquet modes of two tones at one point.
_SECONDS_PER_TORUS = 3e-4

# To read a point off a run that it shares with others costs about as much as one panel.
_NODES_PER_READING = 16


class PointCosts:
    """The work of a scan's points, judged by the cases and Hamiltonians at its grid's corners."""

    def __init__(self, case: Case, corners: Sequence[Case], generators: list[Generator]) -> None:
        self._case, self._corners, self._generators = case, corners, generators

    @cached_property
    def nodes(self) -> list[float]:
        """The nodes of a finite run at each corner."""
        found = []
        for case, quiet in zip(self._corners, self._generators, strict=True):
            stop, generator = (
                case.stop or 0.0,
                Realizations(case).typical if case.noise else quiet,
            )
            if generator.blocks:
                nodes, segments = work_in_blocks(generator.blocks, stop, case.tolerance)
                found.append(nodes + segments * SECONDS_PER_SEGMENT / SECONDS_PER_NODE)
            else:
                found.append(count_nodes(generator, case.start, stop, case.tolerance))
        return found

    def seconds_each(self, kind: Kind, shared_axis: str | None) -> float:
        """A forecast for one point: the mean over the grid's corners."""
        case, count = self._case, len(self._corners)
        if kind is Kind.ALL_TIME:
            return sum(map(_seconds_over_all_time, self._corners)) / count
        if kind is Kind.STEADY:
            return sum(map(_seconds_of_steady_state, self._corners)) / count
        nodes = sum(self.nodes) / count
        if shared_axis:
            assert case.scan is not None
            nodes = _NODES_PER_READING + max(self.nodes) / len(dict(case.scan.axes)[shared_axis])
        seconds = SECONDS_PER_POINT + 1.5 * SECONDS_PER_NODE * nodes
        if case.noise:
            seconds = (seconds + Realizations(self._corners[0]).seconds(nodes)) * case.noise.count
        return seconds


def _seconds_over_all_time(case: Case) -> float:
    tori, radians = work_of_point(case.generator())
    return SECONDS_PER_POINT + _SECONDS_PER_TORUS * tori + 2 * SECONDS_PER_NODE * radians


def _seconds_of_steady_state(case: Case) -> float:
    """One period for its map, and a finer one for the state's mean and peak."""
    system = compile_system(case.generator())
    nodes = plan_period(system, working_period(system), case.tolerance).nodes
    return SECONDS_PER_POINT + 3 * system.cost * SECONDS_PER_NODE * nodes

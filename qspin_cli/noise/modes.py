"""Chooses the noise's modes, and warns of too few.

A rule of thumb (`analysis.noise_bandwidth`) gives the first number. It is kept if the control's
filter function (`analysis.shortfall`) finds it enough, because another number would change what a
case with a seed gives. Only white and Ornstein–Uhlenbeck noise are cut off: the modes of the other
spectra cover all their frequencies.

Each source is judged as if it were alone. The rule is for the level, so a source on the coupling
starts from the fewest modes and is left to its filter function.
"""

import math
from functools import cached_property, partial
from itertools import product

import numpy as np

from qspin_cli.case import limits, numbers
from qspin_cli.case.case import Case
from qspin_cli.case.noise import LEVEL, PHASE, Source, sources_of
from qspin_cli.case.states import density_of
from qspin_cli.model import spectra
from qspin_cli.noise.filters import Control
from qspin_cli.noise.shortfall import (
    CouplingResponse,
    NoiseBandwidth,
    Response,
    Shortfall,
    bandwidth_needed,
)

# P lies between 0 and 1, so its standard deviation is at most this.
LARGEST_DEVIATION = 0.5
# The manual promises 1e-3 and 5 %. The rule's number is kept just inside that, and a new number
# aims at half, which leaves room for the higher orders. Under white noise on the level the error of
# P falls only as 1/modes, and the exact limit is in the result, so there it may be twice as large.
_KEPT, _AIMED_AT = Shortfall(9e-4, 0.04), Shortfall(5e-4, 0.025)
_KEPT_IF_WHITE, _AIMED_AT_IF_WHITE = Shortfall(2e-3, 0.04), Shortfall(1e-3, 0.025)

# Modes that were given are warned of past the promised share, or if the error of P could show
# beside that of sampling. One larger than this always counts.
_PROMISED_SHARE, _GROSS_ERROR = 0.05, 0.03

_STEP = 2**0.25  # from one number of modes that is tried to the next

_TOLERANCE = 1e-6  # of the noiseless U

# The filter function takes about a microsecond a node. A drive of few pieces has no rhythm that
# the rule of thumb does not see, so a long run of one is left to the rule.
_MOST_NODES, _MOST_NODES_IF_PLAIN, _PLAIN_PIECES = 2_000_000, 30_000, 8

# A scan is judged at this many values of each axis, the ends among them, by the number of axes.
_SAMPLES = {1: 5, 2: 3}


def white_level(noise: Source) -> float:
    """γ in the spectrum γ²/(1 + ω²τ²), of white or Ornstein–Uhlenbeck noise."""
    return (noise.sigma or 0.0) * math.sqrt(2 * noise.tau) if noise.tau else noise.strength or 0.0


class _Point:
    """What a trace, or one point of a scan, needs of the source with this path."""

    def __init__(self, case: Case, path: str) -> None:
        noise, self._case = sources_of(case.noise)[path], case
        self._noise, self._stop, tau = noise, case.stop or 0.0, noise.tau
        self._generator, self._gamma = case.generator(), white_level(noise)
        self._on_level, self._demand = noise.acts_on == LEVEL, NoiseBandwidth(0.0, 0.0)
        if self._on_level:
            corner = 1 / tau if tau else math.inf
            self._demand = bandwidth_needed(
                self._generator, case.start, self._stop, self._gamma, corner
            )
        self._expansion = (
            partial(spectra.ornstein_uhlenbeck, noise.sigma or 0.0, tau, case.noise_duration)
            if tau
            else partial(spectra.white, self._gamma, case.noise_duration)
        )
        has_limit = self._on_level and not tau
        self._kept = _KEPT_IF_WHITE if has_limit else _KEPT
        self._aimed_at = _AIMED_AT_IF_WHITE if has_limit else _AIMED_AT
        self.too_long = False

    @property
    def rule_of_thumb(self) -> int:
        per_frequency = 2 if self._noise.tau else 1
        return self._demand.modes(self._case.noise_duration, per_frequency) if self._gamma else 1

    @cached_property
    def _response(self) -> Response | None:
        case = self._case
        if not self._gamma or self._stop <= case.start:
            return None
        control = Control(self._generator, case.start, self._stop, _TOLERANCE)
        plain = self._on_level and len(control.plan.counts) <= _PLAIN_PIECES
        if control.plan.nodes > (_MOST_NODES_IF_PLAIN if plain else _MOST_NODES):
            self.too_long = not plain
            return None
        populations, coherence = 2 * density_of(case.initial)
        rest = (
            self._gamma,
            self._noise.tau,
            self._expansion,
            np.array([coherence.real, -coherence.imag, (populations.real - populations.imag) / 2]),
            case.time.values() if case.time and not case.scan else None,
        )
        if self._on_level:
            return Response(control.level_axis(control.plan.rule.size), *rest)
        axes = control.axes(control.plan.rule.size)
        if self._noise.acts_on == PHASE:
            return CouplingResponse(axes.phase, *rest, axes.amplitude)
        return CouplingResponse(axes.amplitude, *rest, None)

    def enough(self, modes: int) -> int:
        """`modes` if they will do, and else more. A number past the limit has not been tried."""
        if modes > limits.MODES or not self._response:
            return modes
        if not self._response.shortfall(modes).within(self._kept):
            while modes < limits.MODES:
                modes = min(math.ceil(modes * _STEP), limits.MODES)
                if self._response.shortfall(modes).within(self._aimed_at):
                    return modes
            return modes + 1
        return modes

    def complaint(self) -> str | None:
        """What is wrong with the case's own modes."""
        modes = int(self._noise.modes)
        highest = self._expansion(modes).highest_frequency
        reach = f"{modes} modes reach the frequency {highest:.3g}, but"
        if self._gamma and highest < 1.1 * self._demand.response:
            return f"{reach} the system responds up to {self._demand.response:.3g}"
        if not self._response:
            return None
        ensemble = self._case.noise
        assert ensemble is not None
        sem = max(ensemble.target_sem or 0.0, LARGEST_DEVIATION / math.sqrt(ensemble.count))
        allowed = Shortfall(min(max(2 * sem, 1.1 * self._kept.P), _GROSS_ERROR), _PROMISED_SHARE)
        # Fewer modes are quicker to judge, and if they will do, so will more.
        for count in sorted({min(modes, 4 * self.rule_of_thumb), modes}):
            if (shortfall := self._response.shortfall(count)).within(allowed):
                return None
        if shortfall.share > allowed.share:
            return f"{reach} faster noise causes {100 * shortfall.share:.0f} % of the decoherence"
        return f"{reach} faster noise would move the mean P by up to {min(shortfall.P, 1):.2g}"


def _points(case: Case, path: str) -> list[_Point]:
    """Where a source is judged: the trace, or a sample of the scan's points."""
    if not case.scan:
        return [_Point(case, path)]
    samples = {}
    for name, grid in case.scan.axes:
        values = np.sort(numbers.grid_values(grid))
        places = np.linspace(0, len(values) - 1, _SAMPLES.get(len(case.scan.axes), 2))
        samples[name] = np.unique(values[np.rint(places).astype(int)]).tolist()
    cases = [
        case.at(**dict(zip(samples, values, strict=True))) for values in product(*samples.values())
    ]
    # A key that follows a parameter may be at its largest between those values.
    linked = case.corners() if case.varied() != case.scan.names else []
    return [_Point(each, path) for each in (*cases, *linked)]


def _enough(points: list[_Point]) -> int:
    modes = max(point.rule_of_thumb for point in points)
    for point in points:
        modes = point.enough(modes)
    return modes


def automatic_modes(case: Case, path: str = "noise") -> int:
    """What `modes: auto` stands for, in the source with this path."""
    return min(_enough(_points(case, path)), limits.MODES)


def mode_warnings(case: Case) -> list[str]:
    """Says so if the modes of a settled case leave out noise that matters."""
    return [
        text if path == "noise" else f"{path}: {text}"
        for path, source in sources_of(case.noise).items()
        if not source.fixed_modes(case.noise_duration)
        and (text := _mode_warning(_points(case, path), source))
    ]


def _mode_warning(points: list[_Point], source: Source) -> str | None:
    if complaint := next(filter(None, (point.complaint() for point in points)), None):
        modes = _enough(points)
        remedy = f"'modes: {modes}' would do"
        if modes > limits.MODES:
            remedy = f"it may take more than the limit of {limits.MODES:,}, so shorten the time"
        return f"{complaint}, so this is not yet {source.spectrum} noise; {remedy}"
    if any(point.too_long for point in points):
        return (
            f"the drive is too long to tell whether {source.modes} modes cover all that it"
            " responds to; compare with a run that has the same seed and four times the 'modes'"
        )
    return None

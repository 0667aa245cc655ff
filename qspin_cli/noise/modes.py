"""Chooses the noise's modes, and warns of too few.

A rule of thumb (`bandwidth_needed`) gives the first number. It is kept if the control's filter
function (`shortfall.py`) finds it enough, because another number would change what a case with a
seed gives. So would a change to any constant here. Only a spectrum without an end is cut off: the
modes of the others cover all their frequencies.

Each source is judged as if it were alone. The rule is for the level, so a source on the coupling
starts from the fewest modes and is left to its filter function.
"""

import math
from dataclasses import replace
from functools import cached_property, partial
from itertools import product
from typing import NamedTuple

import numpy as np

from qspin_cli.case import limits, numbers
from qspin_cli.case.case import Case
from qspin_cli.case.noise import LEVEL, PHASE, Source, sources_of
from qspin_cli.case.states import held
from qspin_cli.maths.arrays import highest, largest
from qspin_cli.model.dressing import fastest_rate
from qspin_cli.model.generator import Generator, GeneratorTerm
from qspin_cli.model.spectra import Lorentzian
from qspin_cli.model.wave import IdealPulse, Wave
from qspin_cli.noise.filters import Control
from qspin_cli.noise.shortfall import (
    CouplingResponse,
    Response,
    Shortfall,
    Watched,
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


# The rule of thumb. However slow the motion, a noise gets so many frequencies (empirical).
_LEAST_FREQUENCIES = 16

# Noise whose power at the response frequency, times the time under drive, is less, is harmless.
_NEGLIGIBLE = 1e-3

# The modes above ω weaken the coupling by the fraction γ²/2πω, which is 1e-3 at ω = 150·γ². Over a
# long Rabi oscillation that shifts the phase, in proportion to the area. The second number is
# empirical: tests/analysis/test_ensembles.py holds the result to the white-noise limit.
_PER_POWER, _PER_AREA = 150, 30
# The modes reach so many times the response frequency. They also reach so many times a cosine's
# counter-rotating frequency, if the Rabi frequency is above that share of it (all empirical).
_PAST_RESPONSE, _PAST_COUNTER_ROTATING, _STRONG_DRIVE = 4, 1.5, 0.01

# A segment is a sliver if a pulse has less than this area in it, and this share of its length.
_SLIVER_AREA, _SLIVER_SHARE = 1e-4, 1e-4


class Bandwidth(NamedTuple):
    """How far up in angular frequency the modes of a noise must reach."""

    response: float = 0.0  # noise must reach this far to act on the system at all as it should
    sufficient: float = 0.0  # with noise up to here, the mean P is within about 1e-3 of its limit


def bandwidth_needed(
    generator: Generator, start: float, stop: float, density: Lorentzian
) -> Bandwidth:
    """A rule of thumb for noise on the level, from the sizes and the frequencies of the terms.

    The noise drives transitions at the dressed splitting: the generalised Rabi frequency in the
    frame of the carrier. Faster modes only blur the phase, which weakens the coupling by the
    fraction γ²/2πω for all above ω, so a strong noise or a long Rabi oscillation needs more. The
    rule knows about strong noise, but takes each pulse alone.
    """
    levels, terms = len(generator.level), generator.terms
    power, corner = density.gamma**2, density.corner
    coupled = [
        segment
        for segment in replace(generator, losses=(), baths=()).segments(start, stop)
        if max(segment.acting, default=-1) >= levels
        # An ideal pulse is over before any noise can act.
        and not any(isinstance(terms[index], IdealPulse) for index in segment.acting)
    ]
    time = float(sum(segment.length for segment in coupled))
    splitting = float(generator.S1 - generator.S0)
    mixing, switching = _pace_of_losses(generator, start, stop)
    response = counter_rotating = area = 0.0
    if mixing:  # like a coupling without a carrier, which also links ρ01 to ρ10
        response = mixing + switching
        if mixing > _STRONG_DRIVE * abs(splitting):
            counter_rotating = 2 * abs(splitting) + response
    for segment in coupled:
        length = float(segment.length)
        sizes = [(i, float(b.peak), float(b.bandwidth)) for i, b in segment.acting.items()]
        swing = sum(peak + min(peak, bandwidth) for i, peak, bandwidth in sizes if i < levels)
        couplings = [(terms[i], peak, bandwidth) for i, peak, bandwidth in sizes if i >= levels]
        edges = math.pi / length if length < stop - start else 0.0
        is_sliver = all(_is_sliver(term, peak, length, stop - start) for term, peak, _ in couplings)
        for term, peak, bandwidth in couplings:
            assert isinstance(term, Wave)
            carrier = largest(term.frequency)
            detuning = abs(splitting) - carrier
            if term.rotating:
                detuning = splitting - float(term.frequency)
            halved = carrier and not term.rotating
            rabi = sum(size for _, size, _ in couplings) * (1 if halved else 2)
            area += peak * (1 if halved else 2) * length
            wanted = math.hypot(detuning, rabi) + swing + bandwidth - carrier + edges
            wanted += mixing + switching
            # Short pulses respond to very high frequencies, but are over before these can act.
            if not is_sliver and power * time > _NEGLIGIBLE * (1 + (wanted / corner) ** 2):
                response = max(response, wanted)
                if halved and rabi > _STRONG_DRIVE * (abs(splitting) + carrier):
                    counter_rotating = max(counter_rotating, abs(splitting) + carrier)
    blur = _PER_POWER * power + _PER_AREA * area * min(power, 4 / time if time else 0.0)
    # Past the corner the power falls as 1/ω², and what is left out as 1/ω³.
    blur = min(blur, (blur * corner**2) ** (1 / 3)) if blur else 0.0
    response += min(power / 2, corner)
    sufficient = max(_PAST_RESPONSE * response, _PAST_COUNTER_ROTATING * counter_rotating, blur)
    return Bandwidth(response, sufficient)


def _is_sliver(term: GeneratorTerm, peak: float, length: float, span: float) -> bool:
    """Whether a segment is only the gap between two edges that nearly meet, and no short pulse."""
    (first, last), area = term.support, peak * length
    whole = span if area < _SLIVER_AREA**2 else min(float(last - first), span)
    return area < _SLIVER_AREA and length < _SLIVER_SHARE * whole


def _pace_of_losses(generator: Generator, start: float, stop: float) -> tuple[float, float]:
    """The rate of the jumps that feel the phase of ρ01, and the highest frequency of any rate.

    A jump that only lowers, raises or dephases commutes with noise on the level. At a constant rate
    it counts for nothing here, just as `down`, `up` and `dephasing` do.
    """
    mixing, switching = (
        highest(fastest_rate(generator, start, stop)) if generator.baths else 0.0,
        0.0,
    )
    for rate, operator in generator.losses:
        first, last = max(start, float(rate.support[0])), min(stop, float(rate.support[1]))
        if first >= last:
            continue
        bounds = rate.during(start, stop).bounds(first, last)
        switching = max(switching, float(bounds.bandwidth) if bounds.peak else 0.0)
        sizes = np.abs(np.array(operator or np.eye(2), complex))
        if np.count_nonzero([sizes.trace(), sizes[0, 1], sizes[1, 0]]) > 1:
            mixing += float(bounds.peak * (sizes**2).sum())
    return mixing, switching


class _Point:
    """What a trace, or one point of a scan, needs of the source with this path."""

    def __init__(self, case: Case, path: str) -> None:
        self._case, self._source = case, sources_of(case.noise)[path]
        self._stop, self._generator = case.stop or 0.0, case.generator()
        density = self._source.process.power(case.noise_duration)
        assert isinstance(density, Lorentzian)
        self._density, self._on_level = density, self._source.acts_on == LEVEL
        self._expansion = partial(self._source.process.expansion, case.noise_duration)
        self._demand = Bandwidth()
        if self._on_level:
            self._demand = bandwidth_needed(self._generator, case.start, self._stop, density)
        has_limit = self._on_level and not density.tau
        self._kept = _KEPT_IF_WHITE if has_limit else _KEPT
        self._aimed_at = _AIMED_AT_IF_WHITE if has_limit else _AIMED_AT
        self.too_long = False

    @property
    def rule_of_thumb(self) -> int:
        """The number of modes that reach the sufficient bandwidth."""
        if not self._density.gamma:
            return 1
        count = math.ceil(self._demand.sufficient * self._case.noise_duration / math.pi + 0.5)
        return self._source.process.MODES_PER_FREQUENCY * max(_LEAST_FREQUENCIES, count)

    @cached_property
    def _response(self) -> Response | None:
        case = self._case
        if not self._density.gamma or self._stop <= case.start:
            return None
        control = Control(self._generator, case.start, self._stop, _TOLERANCE)
        plain = self._on_level and len(control.plan.counts) <= _PLAIN_PIECES
        if control.plan.nodes > (_MOST_NODES_IF_PLAIN if plain else _MOST_NODES):
            self.too_long = not plain
            return None
        populations, coherence = 2 * held(case.bloch(), True)
        watched = Watched(
            np.array([coherence.real, -coherence.imag, (populations.real - populations.imag) / 2]),
            case.time.values() if case.time and not case.scan else None,
        )
        if self._on_level:
            return Response(control.level_axis(control.plan.rule.size), self._density, watched)
        axes = control.axes(control.plan.rule.size)
        if self._source.acts_on == PHASE:
            return CouplingResponse(axes.phase, self._density, watched, axes.amplitude)
        return CouplingResponse(axes.amplitude, self._density, watched, None)

    def enough(self, modes: int) -> int:
        """`modes` if they will do, and else more. A number past the limit has not been tried."""
        if modes > limits.MODES or not self._response:
            return modes
        if not self._response.shortfall(self._expansion(modes)).within(self._kept):
            while modes < limits.MODES:
                modes = min(math.ceil(modes * _STEP), limits.MODES)
                if self._response.shortfall(self._expansion(modes)).within(self._aimed_at):
                    return modes
            return modes + 1
        return modes

    def complaint(self) -> str | None:
        """What is wrong with the case's own modes."""
        modes = int(self._source.modes)
        highest = self._expansion(modes).highest_frequency
        reach = f"{modes} modes reach the frequency {highest:.3g}, but"
        if self._density.gamma and highest < 1.1 * self._demand.response:
            margin = ", which they must pass by a tenth" * (highest >= self._demand.response)
            return f"{reach} the system responds up to {self._demand.response:.3g}{margin}"
        if not self._response:
            return None
        ensemble = self._case.noise
        assert ensemble is not None
        sem = max(ensemble.target_sem or 0.0, LARGEST_DEVIATION / math.sqrt(ensemble.count))
        allowed = Shortfall(min(max(2 * sem, 1.1 * self._kept.P), _GROSS_ERROR), _PROMISED_SHARE)
        # Fewer modes are quicker to judge, and if they will do, so will more.
        for count in sorted({min(modes, 4 * self.rule_of_thumb), modes}):
            shortfall = self._response.shortfall(self._expansion(count))
            if shortfall.within(allowed):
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
        if not source.process.fixed_modes(case.noise_duration)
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

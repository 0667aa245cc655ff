"""Settles a case's seed and modes, and hands out its realizations."""

import copy
import secrets
from dataclasses import replace
from itertools import accumulate

import numpy as np

from qspin_cli.case import limits
from qspin_cli.case.case import Case
from qspin_cli.case.noise import AMPLITUDE, AUTO, LEVEL, PHASE, TARGETS, sources_of
from qspin_cli.case.paths import with_value
from qspin_cli.case.problems import InputError, Problem
from qspin_cli.maths.arrays import Reals
from qspin_cli.model.generator import Generator
from qspin_cli.model.noise import CouplingNoise, NoiseRealizations
from qspin_cli.model.spectra import draw_coefficients
from qspin_cli.model.wave import IdealPulse
from qspin_cli.noise.modes import automatic_modes

# On one core: for drawing a coefficient, and for a mode at a time. Many modes go through an FFT.
_SECONDS_PER_DRAW, _SECONDS_PER_MODE, _MODES_OF_AN_FFT = 3e-8, 1e-10, 400

# And for putting a source's value at a time into H.
_SECONDS_TO_APPLY = {LEVEL: 0.0, AMPLITUDE: 8e-9, PHASE: 3e-8}


def needs_seed(case: Case) -> bool:
    """Whether the case has noise to draw, and no seed to draw it with."""
    return case.noise is not None and case.noise.seed is None and case.noise.Z is None


def with_seed_and_modes(case: Case, seed: int | None = None) -> Case:
    """The case with nothing left open. Without `seed`, one is drawn if it is needed."""
    case = with_value(case, "case", case.paper_case)
    if case.noise is None:
        return case
    if needs_seed(case):
        case = with_value(case, "noise.seed", secrets.randbelow(2**32) if seed is None else seed)
    scanned = case.scan and any(name.startswith("noise.") for name in case.varied())
    for path, source in sources_of(case.noise).items():
        if source.e0 is not None and not scanned:
            plain = replace(source, gamma=source.strength, e0=None, friction=None, temperature=None)
            case = with_value(case, path, plain)
        if (source.acts_on, source.spectrum) == (AMPLITUDE, "white"):
            _require_finite_pulses(case, path)
        case = _with_modes(case, path)
    return case


def _require_finite_pulses(case: Case, path: str) -> None:
    for corner in case.corners() if case.sequence else ():
        if any(isinstance(wave, IdealPulse) for wave in corner.generator().coupling):
            message = (
                "white noise on the amplitude of an ideal pulse has no limit; give the pulses a"
                " 'duration' above 0, or the noise another 'spectrum'"
            )
            raise InputError(Problem(message, tuple(path.split("."))))


def _with_modes(case: Case, path: str) -> Case:
    """The case with the number of one source's modes settled."""
    modes = sources_of(case.noise)[path].modes
    fixed = {
        sources_of(c.noise)[path].process.fixed_modes(c.noise_duration) for c in case.corners()
    }
    if None in fixed:
        if modes != AUTO:
            return case
        return with_value(case, f"{path}.modes", automatic_modes(case, path))
    most = max(count for count in fixed if count)
    if most > limits.MODES:
        raise InputError(
            Problem(
                f"needs {most:,} modes up to time.stop, and the limit is {limits.MODES:,};"
                " lower it",
                (*path.split("."), "high"),
            )
        )
    if modes != AUTO and fixed != {modes}:
        raise InputError(
            Problem(
                f"this spectrum has {most} modes, not {modes}; leave 'modes' out, or give Z that"
                " many columns",
                (*path.split("."), "modes"),
            )
        )
    return case


class Realizations:
    """The noisy Hamiltonians of a settled case. A row of Z has all sources' modes side by side."""

    def __init__(self, case: Case) -> None:
        assert case.noise is not None
        self._noise, self._sources = case.noise, list(sources_of(case.noise).values())
        self.quiet = case.generator()
        self.spectra = [source.expansion(case.noise_duration) for source in self._sources]
        *self._ends, self.modes = accumulate(spectrum.modes for spectrum in self.spectra)

    def by_source(self, Z: Reals) -> list[Reals]:
        """Splits the last axis of Z into each source's modes."""
        return np.split(Z, self._ends, axis=-1) if self._ends else [Z]

    def coefficients(self, indices: range) -> Reals:
        """Z of these realizations, given or drawn, with the shape (realization, mode)."""
        if self._noise.Z is not None:
            rows = slice(indices.start, indices.stop)
            return np.hstack([(source.Z or ())[rows] for source in self._sources])
        seed, first = self._noise.seed, self._noise.first or 0
        assert seed is not None
        drawn = [
            draw_coefficients(seed, range(first + indices.start, first + indices.stop), s.modes, k)
            for k, s in enumerate(self.spectra)
        ]
        return np.hstack(drawn) if self._ends else drawn[0]

    def generator(self, Z: Reals) -> Generator:
        """A batch with one member for each row of Z."""
        on: dict[str, tuple[NoiseRealizations, ...]] = dict.fromkeys(TARGETS, ())
        for source, modes, own in zip(self._sources, self.spectra, self.by_source(Z), strict=True):
            on[source.acts_on] += (NoiseRealizations(modes, own),)
        return self.quiet.with_noise(on[LEVEL], CouplingNoise(on[AMPLITUDE], on[PHASE]))

    @property
    def weights(self) -> Reals:
        """The weights of all modes, in the order of a row of Z."""
        return np.concatenate([spectrum.weights for spectrum in self.spectra])

    def changed(self, quiet: Generator, weights: Reals) -> "Realizations":
        """The same modes with other weights, on another Hamiltonian."""
        other = copy.copy(self)
        pairs = zip(self.spectra, self.by_source(weights), strict=True)
        other.quiet, other.spectra = quiet, [replace(old, weights=new) for old, new in pairs]
        return other

    @property
    def typical_coefficients(self) -> Reals:
        """One row that is as strong as the realizations are, for planning."""
        sizes = [
            max(1.0, np.sqrt(np.mean(np.square(source.Z), axis=1).max())) if source.Z else 1.0
            for source in self._sources
        ]
        return np.repeat(sizes, [spectrum.modes for spectrum in self.spectra])[None]

    @property
    def typical(self) -> Generator:
        return self.generator(self.typical_coefficients)

    @property
    def white_strength(self) -> float | None:
        """γ of all sources together, if they are white and on the level."""
        if any((s.acts_on, s.spectrum) != (LEVEL, "white") for s in self._sources):
            return None
        return float(np.hypot.reduce([source.strength or 0.0 for source in self._sources]))

    def seconds(self, times: float) -> float:
        """The forecast for one realization's noise at so many times."""
        seconds = _SECONDS_PER_DRAW * self.modes
        for source, spectrum in zip(self._sources, self.spectra, strict=True):
            at_each = min(spectrum.modes, _MODES_OF_AN_FFT) if spectrum.harmonic else spectrum.modes
            seconds += (_SECONDS_PER_MODE * at_each + _SECONDS_TO_APPLY[source.acts_on]) * times
        return seconds

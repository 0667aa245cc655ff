"""Settles a case's seed and modes, and hands out its realizations."""

import secrets
from dataclasses import replace

import numpy as np

from qspin_cli.jobs.modes import automatic_modes
from qspin_cli.maths.arrays import Reals
from qspin_cli.model.hamiltonian import Hamiltonian
from qspin_cli.model.noise import Noise
from qspin_cli.model.spectra import Spectrum, draw_coefficients
from qspin_cli.spec import limits
from qspin_cli.spec.case import Case
from qspin_cli.spec.noise import AUTO
from qspin_cli.spec.paths import with_value
from qspin_cli.spec.problems import InputError, Problem

# On one core: for drawing a coefficient, and for a mode at a time. Many modes go through an FFT.
_SECONDS_PER_DRAW, _SECONDS_PER_MODE, _MODES_OF_AN_FFT = 3e-8, 1e-10, 400


def needs_seed(case: Case) -> bool:
    return case.noise is not None and case.noise.seed is None and case.noise.Z is None


def settle(case: Case, seed: int | None = None) -> Case:
    """The case with nothing left open. Without `seed`, one is drawn if it is needed."""
    case = with_value(case, "case", case.paper_case)
    if case.noise is None:
        return case
    noise, modes = case.noise, case.noise.modes
    if not (case.scan and any(name.startswith("noise.") for name in case.varied())):
        thermal = (
            replace(noise, gamma=noise.strength, e0=None, friction=None, temperature=None)
            if noise.e0 is not None
            else noise
        )
        case = with_value(case, "noise", thermal)
    if needs_seed(case):
        case = with_value(case, "noise.seed", secrets.randbelow(2**32) if seed is None else seed)
    fixed = {
        corner.noise.fixed_modes(corner.noise_duration) for corner in case.corners() if corner.noise
    }
    if None in fixed:
        return with_value(case, "noise.modes", automatic_modes(case)) if modes == AUTO else case
    most = max(count for count in fixed if count)
    if most > limits.MODES:
        raise InputError(
            Problem(
                f"needs {most:,} modes up to time.stop, and the limit is {limits.MODES:,};"
                " lower it",
                ("noise", "high"),
            )
        )
    if modes != AUTO and fixed != {modes}:
        raise InputError(
            Problem(
                f"this spectrum has {most} modes, not {modes}; leave 'modes' out, or give Z that"
                " many columns",
                ("noise", "modes"),
            )
        )
    return case


class Realizations:
    """The noisy Hamiltonians of a settled case."""

    def __init__(self, case: Case) -> None:
        assert case.noise is not None
        self._case, self._noise = case, case.noise
        self.quiet = case.hamiltonian()
        self.spectrum: Spectrum = case.noise.expansion(case.noise_duration)

    def coefficients(self, indices: range) -> Reals:
        noise = self._noise
        if noise.Z is not None:
            return np.array(noise.Z[indices.start : indices.stop])
        assert noise.seed is not None
        first = noise.first or 0
        return draw_coefficients(
            noise.seed, range(first + indices.start, first + indices.stop), self.spectrum.modes
        )

    def hamiltonian(self, Z: Reals) -> Hamiltonian:
        return replace(self.quiet, level=(*self.quiet.level, Noise(self.spectrum, Z)))

    @property
    def typical_coefficients(self) -> Reals:
        """One row that is as strong as the realizations are, for planning."""
        Z = self._noise.Z
        size = 1.0 if Z is None else max(1.0, float(np.sqrt(np.mean(np.square(Z), axis=1).max())))
        return np.full((1, self.spectrum.modes), size)

    @property
    def typical(self) -> Hamiltonian:
        return self.hamiltonian(self.typical_coefficients)

    def seconds(self, times: float) -> float:
        """The forecast for one realization's phase at so many times."""
        modes = self.spectrum.modes
        at_each = min(modes, _MODES_OF_AN_FFT) if self.spectrum.harmonic else modes
        return _SECONDS_PER_DRAW * modes + _SECONDS_PER_MODE * at_each * times

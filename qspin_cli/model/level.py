"""The deterministic level term e0·cos(ω0·t)."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qspin_cli.maths.angles import Instants, sine
from qspin_cli.maths.arrays import Parameter, Reals, largest


@dataclass(frozen=True)
class Modulation:
    """ε(t) = amplitude·cos(frequency·t). The frequency is 0 for all members or for none."""

    amplitude: Parameter
    frequency: Parameter

    @property
    def members(self) -> int:
        return max(np.size(self.amplitude), np.size(self.frequency))

    @property
    def bandwidth(self) -> float:
        return largest(self.frequency)

    @property
    def peak(self) -> float:
        return largest(self.amplitude)

    def growth(self, y: Reals) -> Reals:
        return np.cosh(self.bandwidth * y)

    def function(self) -> Callable[[float], float]:
        amplitude, frequency = float(self.amplitude), float(self.frequency)
        return lambda t: amplitude * math.cos(frequency * t)

    def phase(self, instants: Instants) -> Reals:
        if self.bandwidth == 0:
            return instants.angle(self.amplitude)
        return self.amplitude / self.frequency * sine(instants.angle(self.frequency))

    def phase_size(self, horizon: float) -> float:
        if self.bandwidth == 0:
            return 0.0
        return min(largest(self.amplitude / self.frequency), self.peak * horizon)

"""The check's own Floquet modes, and the baths that jump between them.

At t = 0 the modes are LAPACK's eigenvectors of U(period). The integrator carries them to the nodes
of the period's panels, and between those they are polynomials. A bath's rates come from FFTs.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from qspin_cli.case import baths as keys
from qspin_cli.case.case import Case
from qspin_cli.check.baths import Bath, Jumps, Spectrum, elements
from qspin_cli.check.integrator import along_rows
from qspin_cli.check.states import accumulate
from qspin_cli.check.steady import FINE, Panels
from qspin_cli.check.system import CheckedSystem
from qspin_cli.check.verdicts import Values
from qspin_cli.maths.arrays import ROUNDOFF, Complexes, Parameter, Reals

# The samples of a period are doubled until the rates change by this share, or there are so many.
_SETTLED, _MOST_SAMPLES = 1e-12, 2**16


def panels_of_modes(case: Case) -> Panels:
    """Those of one period of H. A constant H gets a time in which it turns by under a radian."""
    system = CheckedSystem(case, as_U=True)
    period = system.period()
    assert period is not None  # the case has made sure
    return Panels(system, period if period.frequency else period.shortened(math.tau))


class Modes:
    """The two solutions exp(−iεt)·φ(t) in which φ has the period of H.

    Their quasi-energies lie in the zones of any that they are to be `like`, and in their order.
    """

    def __init__(self, case: Case, like: Complexes | None = None) -> None:
        self.panels = panels = panels_of_modes(case)
        self.period, self.frequency = panels.period.length, panels.period.frequency
        within, errors = along_rows(panels.system, panels.times)  # they lack the phase of S0
        so_far = accumulate(within[:, :, -1])
        error = 2 * (float(errors.sum()) + panels.period.error(0.0))
        factors, vectors = np.linalg.eig(so_far[..., -1])
        energy = case.S0 + 1j * np.log(factors) / self.period
        if like is not None:
            orders = ([0, 1], [1, 0])
            order = min(orders, key=lambda x: np.abs(self._folded(energy[x] - like)).sum())
            energy, vectors = like + self._folded(energy[order] - like), vectors[:, order]
        self.energy: Complexes = energy if case.decay else energy.real
        with np.errstate(all="ignore"):
            error *= np.linalg.cond(vectors) / np.abs(factors).min()
            self.energy_error = error / self.period + 8 * ROUNDOFF * abs(case.S0)
            apart = abs(factors[0] - factors[1]) / np.abs(factors).max()
            self.error = min(2 * error / apart + 2 * self.energy_error * self.period, 1.0)
        starts = np.einsum("ijp,ja->aip", so_far, vectors)[..., :-1]
        starts = np.concatenate([vectors.T[..., None], starts], axis=2)
        later = np.einsum("ijnp,ajp->aipn", within, starts)
        turns = np.exp(1j * np.multiply.outer(self.energy - case.S0, panels.times))
        # (mode, level, panel, node)
        self._on_nodes = np.concatenate([starts[..., None], later], axis=3) * turns[:, None]

    def _folded(self, energy: Complexes) -> Complexes:
        zones = np.round(energy.real / self.frequency) if self.frequency else 0
        return energy - zones * self.frequency

    def at(self, left: Parameter, offset: Parameter = 0.0) -> Complexes:
        """φ (mode, level, ...) at the times left + offset."""
        edges, t = self.panels.edges, (left % self.period + np.asarray(offset)) % self.period
        panel = edges[1:-1].searchsorted(t, "right")
        weights = FINE.at(2 * (t - edges[panel]) / self.panels.widths[panel] - 1)
        return sum(
            (self._on_nodes[:, :, panel, k] * weights[..., k] for k in range(FINE.degree + 1)),
            np.zeros((2, 2, *t.shape), complex),
        )

    def mean_energy(self) -> Values:
        """⟨φ|H|φ⟩/⟨φ|φ⟩ for each mode, averaged over the period."""
        H, modes = self.panels.H(), self._on_nodes
        energy = np.einsum("aipn,ijpn,ajpn->apn", modes.conj(), H, modes).real
        mean, error = np.transpose([*map(self.panels.mean, energy / (abs(modes) ** 2).sum(axis=1))])
        return Values(mean, error + 8 * (self.error + 16 * ROUNDOFF) * np.abs(H).max())


class FloquetBath(Bath):
    """A bath that jumps between the Floquet modes, at the `constants` down, up and dephasing."""

    def __init__(self, bath: keys.Bath, modes: Modes) -> None:
        self._modes, self._spectrum = modes, Spectrum(bath)
        # The quanta that a bath can take are about as large as the fastest motion.
        quantum = modes.panels.period.rate
        count = 2 ** math.ceil(math.log2(8 * len(modes.panels.widths))) if modes.frequency else 1
        found, change, units = self._sums(count), 0.0, np.array([1, 1, 1, quantum, quantum])
        while modes.frequency:
            count, coarse = 2 * count, found
            change = float((abs((found := self._sums(count)) - coarse) / units).max())
            if change <= _SETTLED * found[:3].max() or count >= _MOST_SAMPLES:
                break
        self.constants, self._power = found[:3], found[3:]
        # A matrix element that is small against the operator errs as much as a large one.
        size = float(np.linalg.norm(self._spectrum.operator, 2)) ** 2
        strongest = size * self._spectrum(quantum * np.linspace(0, 1, 9)).max()
        largest = float((abs(found) / units).max())
        self.doubt = 4 * change + 8 * modes.error * (largest + math.sqrt(largest * strongest))

    def _sums(self, count: int) -> Reals:
        """The three rates and each mode's `power`, from so many samples of the period."""
        modes, spectrum = self._modes, self._spectrum
        samples = elements(spectrum.operator, modes.at(modes.period * np.arange(count) / count))
        A, shifts = np.fft.fft(samples) / count, modes.frequency * np.fft.fftfreq(count, 1 / count)
        given = (modes.energy - modes.energy[:, None]).real[..., None] - shifts  # by b → a
        rates = np.abs(A) ** 2 * spectrum(given)
        dephasing = np.abs(A[0, 0] - A[1, 1]) ** 2 @ spectrum(-shifts) / 2
        power = -(rates * given).sum(axis=(0, 2))
        return np.array([rates[0, 1].sum(), rates[1, 0].sum(), dephasing, *power])

    def fastest(self, left: Reals, right: Reals) -> Parameter:
        return float(self.constants.sum())

    def jumps(self, left: Reals, offset: Reals) -> Jumps:
        down, up, dephasing = self.constants
        return Jumps(self._modes.at(left, offset), down, up, dephasing, self._power[:, None, None])


def has_floquet_baths(case: Case) -> bool:
    return any(bath.basis == "floquet" for bath in case.baths)


@lru_cache(maxsize=1)  # the parts of one check ask in turn
def _floquet_baths(case: Case) -> dict[str, Bath]:
    modes = Modes(case)
    return {bath.name: FloquetBath(bath, modes) for bath in case.baths}


def system_of(case: Case, Z: Reals | None = None, flows: Sequence[str] = ()) -> CheckedSystem:
    """The system of any case. One with Floquet baths first needs their modes."""
    baths = _floquet_baths(case) if has_floquet_baths(case) else None
    return CheckedSystem(case, Z, flows=flows, baths=baths)


def group(case: Case, like: Complexes, phases: Reals | None) -> dict[str, Values]:
    """The datasets of `floquet`, for the modes whose quasi-energies are nearest to some given."""
    modes = Modes(case, like)
    mean, length = modes.mean_energy(), modes.period if modes.frequency else 0.0
    # Only here does the zone count. At its edge the rounding decides, and so either end will do.
    energy, half = modes.energy, modes.frequency / 2 + 2 * modes.energy_error
    is_placed = np.diff(energy.real)[0] >= -4 * modes.energy_error
    is_placed &= not modes.frequency or np.abs(energy.real).max() <= half
    found = {
        "quasi_energy": (energy if is_placed else energy + math.inf, modes.energy_error),
        "period": (length, 16 * ROUNDOFF * length),
        "mean_energy": mean,
        "geometric_phase": (
            np.exp(1j * length * (mean.value - energy.real)),
            length * (mean.error + modes.energy_error),
        ),
    }
    if phases is not None:
        states = modes.at(phases / math.tau * modes.period).transpose(2, 1, 0)
        found["modes"] = states, 4 * modes.error * np.abs(states).max()
    if has_floquet_baths(case):
        baths = [FloquetBath(bath, modes) for bath in case.baths]
        rates = np.sum([bath.constants for bath in baths], axis=0)
        doubt = sum(bath.doubt for bath in baths)
        found |= {name: (rates[k], doubt) for k, name in enumerate(("down", "up", "dephasing"))}
    return {name: Values(np.asarray(x), np.asarray(error)) for name, (x, error) in found.items()}

"""The tutorial runs as written, and what it says of the results is so. The gallery is complete."""

import math
import re
import runpy
import shlex
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import curve_fit

from qspin_cli import load
from qspin_cli.case.templates import TEMPLATES
from qspin_cli.storage.result_files import read_results

from support.data import ROOT

REDRAW = runpy.run_path(str(ROOT / "docs/redraw.py"))
PAGE = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")


def says(phrase):
    assert phrase in " ".join(PAGE.split())


def results(stem):
    return [case.result for case in read_results(Path(f"outputs/{stem}.h5"))]


def check_rabi():
    (trace,) = results("rabi")
    assert np.abs(trace.P - np.sin(np.pi * trace.t / 40) ** 2).max() < 3e-3
    assert trace.ode.agrees
    says(f"After three half turns it is {trace.P[-1]:.7f}.")


def check_resonance():
    (scan,) = results("resonance")
    (center,), (width,) = scan.resonances.center, scan.resonances.width
    shift, rabi = center - 10 * np.pi, np.pi / 20
    assert (width, shift) == pytest.approx((2 * rabi, rabi**2 / (40 * np.pi)), rel=1e-3)
    says(f"{width / math.tau * 1e3:.0f} MHz wide, and lies {shift / math.tau * 1e6:.0f} kHz above")


def check_decay():
    (trace,) = results("decay")
    assert 0.999 < trace.P[-1] / math.exp(-3) < 1
    says(f"P ends at {trace.P[-1]:.5f}.")


def check_coherence():
    ramsey, echo = results("coherence")
    tau, star = ramsey.axes["tau"], math.sqrt(2) / (math.tau * 20e-6)
    fringes = np.cos(math.tau * tau / 5000) * np.exp(-((tau / star) ** 2) - tau / 70e3)
    assert np.abs(ramsey.final_P - (1 + fringes) / 2).max() < 0.01  # the pulses take time too
    assert np.abs(echo.final_P - (1 + np.exp(-tau / 70e3)) / 2).max() < 1e-3
    says(f"√2/(2π·20 kHz) = {star / 1e3:.0f} µs")
    says(f"After {tau[-1] / 1e3:.0f} µs its P is still {echo.final_P[-1]:.2f},")


def check_pulse():
    def miss(samples):
        """Without relaxation, which adds some 2e-4."""
        misses = []
        for detuning in np.linspace(-1, 1, 5) * math.tau * 0.01:
            state = np.array([1, 0])
            for height in samples:
                state = expm(-1j * np.array([[0, height], [height, detuning]])) @ state
            misses.append(abs(state[0]) ** 2)
        return np.mean(misses)

    (best,) = results("pulse")
    (case,) = load("outputs/pulse.optimized.yaml").values()
    samples = np.array(case.coupling[0].samples)
    assert best.infidelity - 3e-4 < miss(samples) < best.infidelity < 5e-4
    assert max(samples[0], samples[-1]) < 0 < samples[10]
    says(f"by {100 * miss([np.pi / 40] * 20):.1f} % on average, and the new one by less than 0.05")


def check_fringes():
    def fringes(tau, kHz, spread, offset, scale):
        phase = math.tau * 1e-6 * (tau + 40 / np.pi)  # with what the two pulses gather
        fading = np.exp(-((spread * phase) ** 2) / 2 - tau / 70e3)
        return offset + scale * (1 + np.cos(kHz * phase) * fading) / 2

    (found,) = results("fringes.fit")
    truth = [170, 18, 0.05, 0.9]
    values, covariance = curve_fit(fringes, found.data["tau"], found.data["P"], truth)
    errors = np.sqrt(np.diag(covariance))
    assert (np.abs(values - truth) < 3 * errors).all()
    for index, name in enumerate(("S1", "average.S1.gaussian")):
        value, error = (x[name] / (math.tau * 1e-6) for x in (found.values, found.errors))
        assert abs(value - values[index]) < 0.05 * errors[index]
        assert error == pytest.approx(errors[index], rel=0.02)
        says(f"{value:.1f} ± {error:.1f} kHz")
    says(f"T2* = {math.sqrt(2) / found.values['average.S1.gaussian'] / 1e3:.0f} µs")


def check_battery():
    (trace,) = results("battery")
    polarization = math.tanh(5 * 47.992 / 60 / 2)  # h/k is 47.992 mK/GHz
    work = trace.observed["work"][-1] / math.tau
    assert work == pytest.approx(5 * polarization, rel=0.01)
    says(f"a `work` of {work:.1f} GHz")
    empty = 2 + math.log(2) * polarization / (5e-4 * 5 * math.tau)
    assert np.interp(empty, trace.t, trace.rho[:, 1, 1].real) == pytest.approx(0.5, abs=0.01)
    says(f"after about {empty:.0f} ns")


def check_charger():
    (best,) = results("charger")
    first, last = best.history[[0, -1]] / (5 * math.tau)
    # A square wave's first harmonic is 4/π of its height.
    angles = np.array([1, 4 / np.pi]) * math.tau * 0.4 * 0.8 / 2
    assert (first, last) == pytest.approx(np.sin(angles) ** 2, abs=0.02)
    says(f"to {100 * first:.0f} %, and the square wave that qspin finds to {100 * last:.0f} %")


CHECKS = [check_rabi, check_resonance, check_decay, check_coherence, check_pulse, check_fringes]
CHECKS += [check_battery, check_charger]


def test_the_tutorial(qspin):
    pytest.importorskip("matplotlib")

    def run(line):
        program, *arguments = shlex.split(line, comments=True)
        assert program == "qspin"
        assert "warning" not in qspin(*arguments).stderr

    for picture, check in zip(REDRAW["follow_tutorial"](run), CHECKS, strict=True):
        assert picture == check.__name__.replace("check_", "tutorial-")
        check()
        drawn = list(Path().rglob("*.png"))
        assert drawn
        for path in drawn:
            path.unlink()


def test_the_gallery_shows_every_example():
    """`python docs/redraw.py NAME` adds one."""
    page = (ROOT / "docs/gallery.md").read_text(encoding="utf-8")
    assert page == REDRAW["gallery"]()
    shown = re.findall(r"\(pictures/(.*?)\.png\)", page + PAGE)
    assert set(TEMPLATES) <= set(shown)
    pictures = {path.stem: path.stat().st_size for path in ROOT.glob("docs/pictures/*")}
    assert sorted(pictures) == sorted(shown)
    assert max(pictures.values()) < 50_000

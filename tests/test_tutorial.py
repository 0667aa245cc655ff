"""The tutorial runs as written, and what it says of the results is so. The gallery is complete."""

import math
import re
import runpy
import shlex
from pathlib import Path

import numpy as np
import pytest

from qspin_cli.spec.templates import TEMPLATES
from qspin_cli.storage.files import read_results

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
    says(f"a width of {width:.3f} and a shift of {shift * 1e4:.2f}e-4.")
    says(f"{width / math.tau * 1e3:.0f} MHz wide, and lies {shift / math.tau * 1e6:.0f} kHz above")


def check_decay():
    (trace,) = results("decay")
    assert 0.999 < trace.P[-1] / math.exp(-3) < 1
    says(f"P ends at {trace.P[-1]:.5f}.")


def check_coherence():
    ramsey, echo = results("coherence")
    tau, star = ramsey.axes["tau"], math.sqrt(2) / (math.tau * 20e-6)
    fringes = np.cos(math.tau * tau / 5000) * np.exp(-((tau / star) ** 2) - tau / 70e3)
    assert np.abs(ramsey.final_P - (1 + fringes) / 2).max() < 0.05  # 400 shots
    assert np.abs(echo.final_P - (1 + np.exp(-tau / 70e3)) / 2).max() < 1e-3
    says(f"√2/sigma = {star / 1e3:.0f} µs")
    says(f"After {tau[-1] / 1e3:.0f} µs its P is still {echo.final_P[-1]:.2f},")


CHECKS = [check_rabi, check_resonance, check_decay, check_coherence]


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

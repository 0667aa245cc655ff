"""The path of a trace on the Bloch sphere. State 0 is at the top."""

import math
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from qspin_cli.maths.arrays import Reals
from qspin_cli.model.generator import Generator
from qspin_cli.model.wave import IdealPulse, Wave
from qspin_cli.observe.results import Trace
from qspin_cli.report.figures.panels import VERMILION

# Where the viewer stands, in radians from the x axis and above the equator.
_AZIMUTH, _ELEVATION = math.radians(30), math.radians(20)

# Straight lines between points that are further apart, in radians, would show a false path.
_LONGEST_STEP = 0.8


class Frame(NamedTuple):
    """A frame that turns about z, by the angle frequency·t + ½·chirp·(t − center)²."""

    frequency: float = 0.0
    chirp: float = 0.0
    center: float = 0.0

    def angle(self, t: Reals) -> Reals:
        return np.asarray(self.frequency * t + self.chirp / 2 * (t - self.center) ** 2)

    def view(self, t: Reals, bloch: Reals) -> Reals:
        """Bloch vectors of the lab frame, shape (t, 3), as they are seen from this one."""
        across = (bloch[:, 0] + 1j * bloch[:, 1]) * np.exp(1j * self.angle(t))
        return np.column_stack([across.real, across.imag, bloch[:, 2]])


def drive_frame(generator: Generator) -> Frame:
    """The frame of the coupling's carrier that is nearest to resonance.

    A cosine holds both senses of turning. If the coupling has no carrier, the frame is that of the
    nearest harmonic of a tone on the level.
    """
    splitting = float(generator.S1 - generator.S0)
    frames = [
        Frame(sense * float(wave.frequency), sense * float(wave.chirp), float(wave.center))
        for part in (generator, *(block.generator for block in generator.blocks))
        for wave in part.coupling
        for sense in ((1,) if wave.rotating else (1, -1))
        if wave.frequency or wave.chirp
    ] or [
        Frame(float(wave.frequency) * round(splitting / float(wave.frequency)))
        for wave in generator.level
        if isinstance(wave, Wave) and wave.is_tone and wave.frequency
    ]
    return min(frames, key=lambda frame: abs(frame.frequency - splitting), default=Frame())


def draw(figure: Figure, trace: Trace, generator: Generator, frame_name: str) -> Axes:
    """Draws the path in the "lab" or the "drive" frame. Returns the axes that take the title."""
    frame = drive_frame(generator) if frame_name == "drive" else Frame()
    order = np.argsort(trace.t)
    t = trace.t[order]
    path = frame.view(t, trace.battery.bloch[order])
    figure.set_size_inches(5.6, 5.2)
    axes = figure.add_subplot()
    _globe(axes)

    flat, times = _projected(path)[:, :2], Normalize(t[0], t[-1])
    precession = np.diff(float(generator.S1 - generator.S0) * t - frame.angle(t))
    steps = np.maximum(np.linalg.norm(np.diff(path, axis=0), axis=1), np.abs(precession))
    jumps = sorted(float(w.window[1]) for w in generator.coupling if isinstance(w, IdealPulse))
    smooth = np.diff(np.searchsorted(jumps, t)) == 0  # an ideal pulse leaves a gap in the path
    joined = bool(smooth.any() and steps[smooth].max() <= _LONGEST_STEP)
    if joined:
        pieces = list(np.stack([flat[:-1], flat[1:]], axis=1)[smooth])
        line = LineCollection(
            pieces, array=t[1:][smooth], norm=times, linewidths=1.1, capstyle="round"
        )
        line.set_rasterized(len(t) > 5000)
        figure.colorbar(axes.add_collection(line), ax=axes, label="$t$", shrink=0.6)
    else:
        dots = axes.scatter(flat[:, 0], flat[:, 1], 6, t, norm=times, rasterized=len(t) > 5000)
        figure.colorbar(dots, ax=axes, label="$t$", shrink=0.6)
    axes.plot(*flat[0], "o", color="black", markerfacecolor="white", label=f"$t$ = {t[0]:g}")
    axes.plot(*flat[-1], "o", color=VERMILION, markersize=4, label=f"$t$ = {t[-1]:g}")
    axes.legend(loc="lower left", fontsize=8)
    figure.supxlabel(_caption(trace, frame, frame_name, joined), fontsize=8, color="0.3")
    return axes


def _caption(trace: Trace, frame: Frame, frame_name: str, joined: bool) -> str:
    text = "in the lab frame" if frame_name == "lab" else "in the frame in which H is written"
    if frame.frequency or frame.chirp:
        text = f"in the frame that turns at {frame.frequency:.6g}"
        text += ", and with the chirp" * bool(frame.chirp)
    if count := trace.realizations:
        text += (
            f"; the mean of {count:,} realizations" if count > 1 else "; one sample of the noise"
        )
    return text + "\nthe times are too far apart to be joined; raise time.points" * (not joined)


def _projected(points: Reals) -> Reals:
    """The points' coordinates to the right, upwards and towards the viewer."""
    outwards = np.array([math.cos(_AZIMUTH), math.sin(_AZIMUTH), 0])
    towards = math.cos(_ELEVATION) * outwards + [0, 0, math.sin(_ELEVATION)]
    right = np.array([-math.sin(_AZIMUTH), math.cos(_AZIMUTH), 0])
    return np.asarray(points @ np.array([right, np.cross(towards, right), towards]).T)


def _globe(axes: Axes) -> None:
    """The outline, the three axes, and their great circles, which are dotted at the back."""
    angle = np.linspace(0, 2 * np.pi, 361)
    circle = np.column_stack([np.cos(angle), np.sin(angle), 0 * angle])
    axes.plot(circle[:, 0], circle[:, 1], color="0.5", linewidth=0.7, zorder=0)
    for turn in range(3):
        x, y, depth = _projected(np.roll(circle, turn, axis=1)).T
        for side, style in ((depth >= 0, "-"), (depth < 0, ":")):
            axes.plot(np.where(side, x, np.nan), y, style, color="0.7", linewidth=0.5, zorder=0)
    ends = _projected(np.eye(3))[:, :2]
    for end in ends:
        axes.plot(*np.array([-end, end]).T, color="0.7", linewidth=0.5, zorder=0)
    names = ("$x$", "$y$", r"$|0\rangle$", r"$|1\rangle$")
    for (x, y), name in zip(1.17 * np.vstack([ends, -ends[2]]), names, strict=True):
        axes.text(x, y, name, ha="center", va="center", fontsize=10)
    axes.set(xlim=(-1.2, 1.2), ylim=(-1.2, 1.2), aspect="equal")
    axes.set_axis_off()

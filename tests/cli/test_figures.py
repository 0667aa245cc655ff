"""The Bloch sphere, and the labels of resonances."""

from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from qspin_cli import Case, scan, solve
from qspin_cli.observe.records import values_of
from qspin_cli.report.curves import View
from qspin_cli.report.figures import scans, traces
from qspin_cli.report.figures.panels import typeset
from qspin_cli.report.figures.sphere import drive_frame
from qspin_cli.storage.result_files import read_results

from support.data import DATA
from support.results import distance


@pytest.mark.parametrize(
    ("keys", "error"),
    [
        ({"S1": 7, "coupling": [{"amplitude": 0.1, "frequency": 7, "rotating": True}]}, 1e-11),
        ({"S1": 70, "g": 0.2, "omega": 70}, 0.005),
        ({"S1": -70, "g": 0.2, "omega": 70}, 0.005),
        ({"S1": 0, "g": 0.1}, 1e-11),
        (
            {
                "S1": 7,
                "level": [{"shape": "ramp", "amplitude": -0.3, "center": 4}],
                "coupling": [
                    {"amplitude": 0.1, "frequency": 7, "chirp": 0.3, "center": 4, "rotating": True}
                ],
            },
            1e-10,
        ),
    ],
)
def test_in_its_own_frame_a_resonant_drive_turns_the_state_about_x(keys, error):
    case = Case(time="0:20:41", **keys)
    trace, frame = solve(case), drive_frame(case.generator())
    angle = 0.2 * trace.t
    circle = np.column_stack([0 * angle, -np.sin(angle), np.cos(angle)])
    assert distance(frame.view(trace.t, trace.battery.bloch), circle) < error


def test_without_a_carrier_the_frame_is_that_of_the_nearest_harmonic():
    assert drive_frame(Case(g=0.1, e0=1, omega0=0.51, time=[1]).generator()).frequency == 1.02


def test_the_sphere_says_its_frame_and_joins_only_close_times(qspin):
    # In the lab frame these times are a whole turn apart, which the points alone do not show.
    Path("c.yaml").write_text("g: 0.01\nomega: 1\ntime: 0:40*pi:21")
    qspin("solve", "c.yaml", "--compare", "none")
    for flags, caption, joined in (((), "turns at 1", True), (("--frame", "lab"), "lab", False)):
        qspin("plot", "outputs/c.h5", "--bloch", "-o", "c.svg", *flags)
        text = Path("c.svg").read_text(encoding="utf-8")
        assert caption in text
        assert ("too far apart" not in text) == joined
    assert "outputs/c-bloch.png" in qspin("plot", "outputs/c.h5", "--bloch").stdout


def test_the_sphere_is_for_traces(qspin):
    result = DATA / "format-1.h5"
    qspin("plot", result, "--bloch", "-o", "b.svg")
    assert sorted(path.name for path in Path().iterdir()) == ["b-noisy_2.svg", "b-trace.svg"]
    assert "time traces" in qspin("plot", result, "--bloch", "--case", "map", status=2).stderr
    assert "add --bloch" in qspin("plot", result, "--frame", "lab", status=2).stderr


@pytest.mark.parametrize(("count", "two_tones"), [(45, True), (90, True), (60, False)])
def test_every_resonance_has_a_label_of_its_own(count, two_tones):
    result = read_results(DATA / "format-1.h5")[2].result
    orders, low, span = np.arange(count, 0, -1), result.omega0.min(), np.ptp(result.omega0)
    columns = {
        name: values[:1].repeat(count)
        for name, values in values_of(result.resonances, np.ndarray).items()
    }
    columns |= {
        "center": low + span / orders,  # crowded at one end, as harmonics are
        "width": np.where(orders < 9, 10.0**-orders, np.nan),
        "n_omega0": orders,
        "n_omega": -orders * two_tones,
    }
    figure = Figure(layout="constrained")
    result = replace(result, resonances=replace(result.resonances, **columns))
    scans.draw(figure, View(result), result)
    FigureCanvasAgg(figure).draw()
    labels = [text for axes in figure.axes for text in axes.texts]
    assert [text.get_text() for text in labels] == [
        f"({n}, −{n})" if two_tones else str(n) for n in orders
    ]
    boxes = [text.get_window_extent() for text in labels]
    assert all(left.x1 <= right.x0 for left, right in pairwise(boxes))
    assert boxes[0].x0 >= 0 and boxes[-1].x1 <= figure.bbox.x1


def test_a_sequence_is_drawn_with_its_ideal_pulses_marked(qspin):
    Path("c.yaml").write_text(
        "parameters: {n: 2}\nS1: 2*pi\ntime: {points: 41}\nsequence:\n- repeat: n\n  steps:\n"
        "  - {angle: pi, duration: 0, frequency: 2*pi}\n"
        "  - {angle: 1, duration: 1, frequency: 2*pi}"
    )
    for repeats, drawn in ((2, True), (100_000, False)):
        qspin("solve", "c.yaml", "--compare", "none", "--set", f"n={repeats}")
        qspin("plot", "outputs/c.h5", "-o", "c.svg")
        assert ("ideal pulse" in Path("c.svg").read_text(encoding="utf-8")) == drawn
        qspin("plot", "outputs/c.h5", "--bloch", "-o", "c.svg")
        text = Path("c.svg").read_text(encoding="utf-8")
        assert "turns at 6.28319" in text
        assert not drawn or "too far apart" not in text
    assert "too many steps" in qspin("plot", "outputs/c.h5", "--drive", status=2).stderr


def test_a_filter_function_is_drawn_in_order_with_the_cost_of_the_noise():
    noise = {"gamma": 0.1, "seed": 1}
    trace, figure = solve(Case(g=0.5, time=[4], filter_function=[3, 0, 1], noise=noise)), Figure()
    traces.draw(figure, View(trace), trace, None)
    axes, level = figure.axes[-1], trace.filter_function.level
    assert np.array_equal(axes.lines[0].get_xydata().T, [[0, 1, 3], level[[1, 2, 0]]])
    assert f"infidelity {trace.filter_function.infidelity:.3g}" in axes.get_xlabel()


@pytest.mark.parametrize("name", ["$x$", "_a^b_c_d", "a$", "max(z)", "100 %"])
def test_a_users_name_is_never_tex(name):
    figure = Figure()
    figure.text(0, 0, typeset(f"final {name}"))
    FigureCanvasAgg(figure).draw()
    assert "max_t" not in typeset(name) and typeset(name).count(r"\$") == name.count("$")


def test_a_map_with_one_value_of_a_key_is_not_blank():
    result, figure = scan(Case(scan={"g": [0.1], "S1": [2, 1], "t_max": 1})), Figure()
    corners = scans.draw(figure, View(result), result).collections[0].get_coordinates()
    assert corners[..., 0].min() < 0.1 < corners[..., 0].max()


@pytest.mark.parametrize("keys", [{}, {"time_unit": "ns", "time": {"start": "2 us"}}])
def test_a_sequence_of_no_length_has_a_before_and_an_after(keys):
    case = Case(**{"time": {"points": 5}} | keys, sequence=[{"angle": "pi/2", "duration": 0}])
    (axes,) = solve(case, compare="auto").plot().axes
    assert [label.get_text() for label in axes.get_xticklabels()] == ["before", "after"]
    assert distance(axes.lines[0].get_xydata()[[0, -1]], [[0, 0], [1, 0.5]]) < 1e-12

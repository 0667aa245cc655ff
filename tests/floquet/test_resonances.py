import numpy as np
import pytest

from qspin_cli import Case, InputError, scan

from support.data import SCANS


def orders(lines):
    return list(zip(lines.n_omega0.tolist(), lines.n_omega.tolist(), strict=True))


@pytest.mark.parametrize("name", ["case1-lines", "bloch-siegert-lines", "two-tone-lines"])
def test_reference_lines(name):
    entry, two = SCANS[name], name == "two-tone-lines"
    request = (
        {entry["axis"]: "0.3:0.9:7", "max_order": 9} if two else {entry["axis"]: "0.11:1.2:200"}
    )
    result = scan(Case(**entry["case"], scan=request))
    lines = result.resonances
    assert np.all(np.diff(lines.center) > 0)
    assert two or len(lines.center) == len(entry["resonances"])
    for line in entry["resonances"]:
        index = orders(lines).index((line["n_omega0"], line["n_omega"]))
        assert abs(lines.center[index] - line["center"]) < 1e-3 * line["width"]
        assert lines.width[index] == pytest.approx(line["width"], rel=2e-3)
        assert lines.rabi_frequency[index] == pytest.approx(line["rabi_frequency"], rel=2e-3)
        assert lines.leading_rate[index] == pytest.approx(line["rabi_frequency"], rel=0.3)
        near = np.abs(result.refined.axes[entry["axis"]] - line["center"]) < line["width"]
        assert result.refined.max_P[near].max() > 0.99
    assert not result.warnings


def test_lines_do_not_depend_on_the_grid():
    coarse, fine = (
        scan(Case(g=0.1, e0=0.1, scan={"omega0": grid})).resonances
        for grid in ("1.2:0.11:2", "0.11:1.2:999")
    )
    assert np.array_equal(coarse.center, fine.center)
    assert np.allclose(coarse.shift, coarse.center - 1 / coarse.n_omega0, atol=1e-15)
    assert np.allclose(coarse.transfer_time * coarse.rabi_frequency, np.pi / 2)


def test_half_of_the_time_is_spent_excited_at_a_center():
    keys = {"S0": 2, "S1": 0.3, "g": "0.05+0.1j", "e0": 0.9}
    lines = scan(Case(**keys, scan={"omega0": [0.3, 2]})).resonances
    assert lines.n_omega0.tolist() == [5, 4, 3, 2, 1]
    assert np.allclose(scan(Case(**keys, scan={"omega0": lines.center})).mean_P, 0.5, atol=1e-9)


def test_high_orders_are_counted_right_and_get_no_made_up_digits():
    lines = scan(Case(g=0.1, e0=0.1, scan={"omega0": [0.0201, 1.2]})).resonances
    assert lines.n_omega0.tolist() == list(range(50, 0, -1))
    hidden = lines.status == "unresolved"
    assert hidden[:35].all()
    assert not hidden[-10:].any()
    assert np.isnan(lines.width[hidden]).all()
    assert np.isnan(lines.rabi_frequency[hidden]).all()


def test_cut_offs():
    def found(**options):
        return scan(Case(g=0.1, e0=0.1, scan={"omega0": [0.11, 1.2], **options})).resonances

    assert found(max_order=3).n_omega0.tolist() == [3, 2, 1]
    assert found(min_width=1e-6).n_omega0.tolist() == [4, 3, 2, 1]
    assert "1e-06" in found(min_width=1e-6).cut_off
    assert found(resonances=False) is None


def test_lines_along_the_splitting():
    lines = scan(Case(g=0.001, e0=1, omega0=1, scan={"S1": "-2.5:2.5:11"})).resonances
    assert lines.n_omega0.tolist() == [2, 1, 0, 1, 2]
    assert np.allclose(lines.center, [-2, -1, 0, 1, 2], atol=1e-5)
    assert lines.shift == pytest.approx(lines.center - [-2, -1, 0, 1, 2], abs=1e-15)
    assert np.allclose(lines.rabi_frequency, lines.leading_rate, rtol=1e-4)
    assert np.allclose(lines.width, 4 * lines.rabi_frequency, rtol=1e-3)


def test_overlap_under_strong_drive_is_said():
    result = scan(Case(g=1, scan={"omega": "0.3:3:20"}))
    assert set(result.resonances.status) == {"overlapping"}
    assert "overlapping" in result.notes[0]


def test_double_resonance_has_the_rate_of_the_added_amplitudes():
    lines = scan(
        Case(g=1e-4, e0=1.5, omega=1.5, scan={"omega0": [0.49, 0.51], "max_order": 6})
    ).resonances
    assert sorted(orders(lines)) == [(-1, 1), (5, -1)]
    assert np.allclose(lines.rabi_frequency, 0.29603 * 0.5e-4, rtol=1e-4)


def test_asking_for_lines_where_there_are_none_says_why():
    with pytest.raises(InputError, match="with decay there are no Floquet modes"):
        scan(Case(g=0.1, decay=0.1, time=[5], scan={"omega": "1:2:3", "resonances": True}))


@pytest.mark.parametrize(
    ("omega0", "omega"), [(0.6, 1), (0.5, 1.5), (2, 1), (0.9, 1.2), (0.6024, 1)]
)
def test_lines_along_the_splitting_when_two_tones_lock(omega0, omega):
    keys = {"g": 0.003, "e0": 0.4, "omega0": omega0, "omega": omega}
    result = scan(Case(**keys, scan={"S1": [0.25, 2.25], "max_order": 3}))
    lines = result.resonances
    bare = [n * omega0 + m * omega for n in range(-2, 3) for m in (-1, 1)]
    for place in (x for x in bare if 0.25 < x < 2.25):
        assert np.abs(lines.center - place).min() < 1e-3
    assert np.allclose(lines.n_omega0 * omega0 + lines.n_omega * omega, lines.center, atol=1e-3)
    assert scan(Case(**keys, scan={"S1": lines.center, "resonances": False})).max_P.min() > 0.99
    assert not result.warnings

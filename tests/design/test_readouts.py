"""Readouts, joint fits, means and a pulse's modulus, against SciPy's fits of closed forms."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import curve_fit
from scipy.special import voigt_profile

from qspin_cli import Case, InputError, fit, optimize, read, solve
from qspin_cli.design.misfit import Misfit

T = np.linspace(0, 30, 41)
HALF, QUARTER = ({"angle": angle, "duration": 0} for angle in ("pi", "pi/2"))
DECAY = Case(g=0, initial=[0, 1], relaxation={"T1": 7}, data={})
RAMSEY = Case(parameters={"tau": 0}, S1=0.8, sequence=[QUARTER, {"wait": "tau"}, QUARTER])


def scatter(sigma, seed=0):
    return sigma * np.random.default_rng(seed).normal(size=len(T))


def agree(found, names, reference, rel=1e-3):
    values, covariance = reference
    errors = np.sqrt(covariance.diagonal())
    for name, value, error in zip(names, values, errors, strict=False):
        assert found.values[name] == pytest.approx(value, abs=rel * error)
        assert found.errors[name] == pytest.approx(error, rel=rel)


def test_a_complex_contrast():
    def both(t, T1, *parts):
        return np.concatenate([a + b * np.exp(-t / T1) for a, b in (parts[::2], parts[1::2])])

    signal = both(T, 9, 2, -1, 0.5, 3) + np.append(scatter(0.05), scatter(0.05, 1))
    found = fit(DECAY, {"t": T, "I": signal[:41], "Q": signal[41:]}, "relaxation.T1")
    reference = curve_fit(both, T, signal, (9, 2, -1, 0.5, 3))
    agree(found, ["relaxation.T1"], reference)
    assert found.values["scale"] == pytest.approx(complex(*reference[0][3:]), rel=1e-5)
    assert found.covariance == pytest.approx(reference[1], rel=1e-3, abs=1e-10)


@pytest.mark.parametrize(
    ("contrast", "held"),
    [
        ({"offset": 0}, {"offset": 0}),
        ({"scale": 0.8}, {"scale": 0.8}),
        ({"offset": 0.1, "scale": 0.8}, {"offset": 0.1, "scale": 0.8}),
        ({"offset": [0, 1], "scale": "0:1"}, {}),
        ({"offset": [0.12, None]}, {"offset": 0.12}),
        ({"offset": [0, 1], "scale": [0, 0.75]}, {"scale": 0.75}),
        ({"offset": [0, 0.05], "scale": [0.9, 1]}, {"offset": 0.05, "scale": 0.9}),
    ],
)
def test_a_fixed_or_bounded_contrast(contrast, held):
    free = [name for name in ("offset", "scale") if name not in held]

    def model(t, T1, *rest):
        parts = held | dict(zip(free, rest, strict=True))
        return parts["offset"] + parts["scale"] * np.exp(-t / T1)

    P, sigma = 0.1 + 0.8 * np.exp(-T / 9) + scatter(0.03), np.full(41, 0.03)
    found = fit(replace(DECAY, data={"contrast": contrast}), (T, P, sigma), "relaxation.T1")
    values, _ = reference = curve_fit(model, T, P, [9] + [0.5] * len(free), sigma, True)
    assert found.model == pytest.approx(model(T, *values), abs=1e-5)
    bounded = [name for name in held if not isinstance(contrast[name], int | float)]
    assert [
        n for n in held if any(f"{n} ends on its bound" in w for w in found.warnings)
    ] == bounded
    if not bounded:
        agree(found, ["relaxation.T1", *free], reference)
        assert list(found.values) == ["relaxation.T1", *free]


def test_an_inversion_recovery_in_magnitude():
    def model(t, T1, scale):
        return scale * np.abs(1 - 2 * np.exp(-t / T1))

    signal = model(T, 9, 40) + scatter(0.5)
    case = replace(DECAY, data={"observable": "abs(z)", "contrast": {"offset": 0}})
    found = fit(case, (T, signal), "relaxation.T1", compare="auto")
    agree(found, ["relaxation.T1", "scale"], curve_fit(model, T, signal, (9, 40)))
    assert found.ode.agrees and not found.warnings


@pytest.mark.parametrize(
    ("keys", "observable", "key", "truth"),
    [
        ({"baths": {"b": {"operator": "x", "strength": 0.05}}}, "heat", "baths.b.strength", 0.07),
        ({"initial": "ground", "e0": 0.4, "omega0": 0.9}, "excited", "g", 0.33),
        ({"initial": {"temperature": 1}}, "z", "initial.temperature", 0.7),
        ({"target": {"state": [1, 1]}}, "infidelity", "g", 0.33),
        ({"parameters": {"a": 1}}, "a*x + z", "a", 1.3),
    ],
)
def test_any_observable_of_any_case(keys, observable, key, truth):
    case = Case(g=0.3, time=T[:12], **keys)
    signal = solve(replace(case.at(**{key: truth}), observe={"s": observable})).observed["s"]
    found = fit(replace(case, data={"observable": observable}), (T[:12], signal), key, search=False)
    assert found.values[key] == pytest.approx(truth, rel=1e-7)


def test_the_sampling_of_an_expression():
    """z is 1 − 2ρ11, so both fits must have the same errors."""
    noise = {"spectrum": "quasi-static", "sigma": 0.1, "realizations": 20, "seed": 1}
    case, P = Case(g=0.3, S1=0.2, noise=noise, time=[1]), np.sin(0.3 * T) ** 2 / 2
    plain = fit(case, (T, P, 0.02), "g", search=False)
    other = fit(replace(case, data={"observable": "z"}), (T, 1 - 2 * P, 0.04), "g", search=False)
    assert other.sampling_errors == pytest.approx(plain.sampling_errors, rel=1e-5)


def fringes(tau, detuning, sigma, offset=0, scale=1):
    return offset + scale * (1 + np.cos(detuning * tau) * np.exp(-((sigma * tau) ** 2) / 2)) / 2


def test_a_gaussian_T2_star_takes_few_steps(monkeypatch):
    at, steps = Misfit.at, []
    monkeypatch.setattr(Misfit, "at", lambda own, x: steps.append(x) or at(own, x))
    P, names = fringes(T, 1.1, 0.08, 0.05, 0.9) + scatter(0.02), ["S1", "average.S1.gaussian"]
    case = replace(RAMSEY, average={"S1": {"gaussian": 0.05}})
    found = fit(case, {"tau": T, "P": P}, names, contrast=True)
    agree(found, names, curve_fit(fringes, T, P, (1.1, 0.08, 0, 1)), rel=0.01)
    assert len(steps) < 12 and not found.warnings


def test_an_inhomogeneous_line():
    def line(detuning, g, sigma):
        saturation = 4 * g**2 * 20 * 12
        width = math.sqrt(1 + saturation) / 12
        return saturation / 2 * math.pi / (144 * width) * voigt_profile(detuning, sigma, width)

    detuning, names = np.linspace(-1, 1, 41), ["g", "average.S1.gaussian"]
    P = line(detuning, 0.05, 0.15) + scatter(0.003)
    keys = {"relaxation": {"T1": 20, "T2": 12}, "average": {"S1": {"gaussian": 0.1}}, "data": {}}
    reference = curve_fit(line, detuning, P, (0.05, 0.15))
    agree(
        fit(Case(g=0.04, **keys), {"S1": detuning, "P": P}, names, search=False),
        names,
        reference,
        0.01,
    )
    # So few rows get exact slopes.
    case = Case(g=0.04, **keys | {"data": {"observable": "(1 - z)/2"}})
    few = fit(case, {"S1": detuning[8::6], "P": P[8::6]}, names, search=False)
    agree(few, names, curve_fit(line, detuning[8::6], P[8::6], (0.05, 0.15)), 0.01)


JOINT = """
defaults: {parameters: {tau: 0}, S1: 0, data: {contrast: true}}
cases:
  decay:
    relaxation: {down: 0.15}
    sequence: [{angle: pi, duration: 0}, {wait: tau}]
    data: {file: decay.csv}
  echo:
    relaxation: {down: 0.15, dephasing: 0.05}
    sequence: [{angle: pi/2, duration: 0}, {wait: tau}, {angle: pi/2, duration: 0}]
    data: {file: echo.csv}
  other: {g: 1, time: [1], data: null}
"""
BOTH = ["relaxation.down", "relaxation.dephasing"]


def two_decays(t, down, dephasing, a, b, c, d):
    echo = (1 + np.exp(-t * (down / 2 + dephasing))) / 2
    return np.concatenate([a + b * np.exp(-t * down), c + d * echo])


def test_a_joint_fit(qspin, folder):
    """The decay has no dephasing of its own, and does not feel one."""
    sigma = np.repeat([0.02, 3.0], 41)
    P = two_decays(T, 0.11, 0.03, 0.1, 0.8, 100, 250) + sigma * np.append(scatter(1), scatter(1, 1))
    for name, rows in (("decay", slice(41)), ("echo", slice(41, None))):
        table = np.c_[T, P[rows], sigma[rows]]
        np.savetxt(f"{name}.csv", table, delimiter=",", header="tau,P,sigma", comments="")
    (folder / "joint.yaml").write_text(JOINT)
    run = qspin("fit", "joint.yaml", *(f"--vary={name}" for name in BOTH), "--json")
    values, covariance = reference = curve_fit(
        two_decays, T, P, (0.1, 0.03, 0, 1, 0, 9), sigma, True
    )
    top = json.loads(run.stdout)
    assert list(top["values"].values()) == pytest.approx(values, rel=1e-5)
    assert list(top["errors"].values()) == pytest.approx(covariance.diagonal() ** 0.5, rel=1e-4)
    assert top["dof"] == 76 and "left out, for lack of a 'data' block: other" in run.stderr
    parts = read("outputs/joint.fit.h5")
    assert sum(part.own_chi2 for part in parts.values()) == pytest.approx(top["chi2"])
    whole = parts["echo"].whole
    assert whole is parts["decay"].whole is whole.whole and whole.cases == parts
    assert whole.data["P"] == pytest.approx(P) and whole.own_chi2 is None
    assert qspin("show", "outputs/joint.fit.h5").stdout.count("relaxation.down = ") == 1
    refusal = qspin("fit", "joint.yaml", "--vary", "relaxation.T3", status=2).stderr
    assert "--vary relaxation.T3: no case has it" in refusal

    # Without sigma each case counts by its own scatter, whatever its unit.
    cases = {name: part.case for name, part in parts.items()}
    data = {"decay": {"tau": T, "P": P[:41]}, "echo": {"tau": T, "P": P[41:]}}
    found = fit(cases, data, BOTH, search=False)
    agree(found, BOTH, reference, rel=0.25)
    data["echo"]["P"] = 1e-9 * P[41:]
    again = fit(cases, data, BOTH, search=False)
    assert [again.values[n] for n in BOTH] == pytest.approx([found.values[n] for n in BOTH])
    found.save("saved.h5")
    assert read("saved.h5")["echo"].model.tolist() == found.cases["echo"].model.tolist()


def test_figures():
    pytest.importorskip("matplotlib")
    t, detuning = (x.ravel() for x in np.meshgrid(T[1:9], np.linspace(-1, 1, 5)))
    P = (0.3 * t * np.sinc(np.hypot(0.3, detuning / 2) * t / np.pi)) ** 2
    rabi = Case(g=0.3, S1=0, time=[1], time_unit="ns")
    data = {
        "map": {"t": t, "S1": detuning, "P": P},
        "line": {"Time (us)": T / 1e3, "Signal (V)": 1j + np.sin(0.3 * T) ** 2},
    }
    figure = fit(dict.fromkeys(data, rabi), data, "g", search=False).plot()
    titles = {axes.get_title("left"): axes for axes in figure.axes}
    assert {"line", "map: data", "fit", "residuals"} <= titles.keys()
    assert titles["line"].get_ylabel() == "Signal (V)"
    assert titles["line"].get_xlim()[1] == pytest.approx(0.03, rel=0.05)


@pytest.mark.parametrize("is_complex", [True, False])
def test_a_modulus(is_complex):
    """Too weak for the turn, the best pulse is at full strength, along the target's axis."""
    phase = np.exp(0.6j * is_complex)
    target = {"state": [1, -1j * np.conj(phase)], "frame": "lab"}
    request = {"vary": ["coupling.0.samples"], "complex": is_complex, "modulus": 0.1, "restarts": 0}
    coupling = [{"amplitude": 0.05 - 0.02j * is_complex, "slots": 6}]
    best = optimize(Case(S1=0, coupling=coupling, time=[5], target=target, optimize=request))
    samples = best.values["coupling.0.samples"]
    assert np.abs(samples).max() <= 0.1 and best.converged
    assert samples == pytest.approx(np.full(6, 0.1 * phase), abs=1e-4)
    assert best.guess["coupling.0.samples"] == pytest.approx(np.full(6, coupling[0]["amplitude"]))
    assert best.infidelity == pytest.approx(math.sin(math.pi / 4 - 0.5) ** 2, rel=1e-6)
    with pytest.raises(InputError, match=r"above 'optimize\.modulus'"):
        optimize(replace(best.case, optimize=request | {"modulus": 0.05}))


@pytest.mark.parametrize(
    "keys",
    [
        {"average": {"S1": {"gaussian": 0.05}}, "target": {"state": [0, 1]}},
        {"initial": "ground", "target": {"state": "excited"}},
        {"baths": {"b": {"operator": "x", "strength": 0.01}}, "optimize": {"maximize": "work"}},
    ],
)
def test_an_optimum_is_what_a_fresh_solve_finds(keys):
    request = {"vary": {"coupling.0.samples": [-1, 1]}, "iterations": 6} | keys.get("optimize", {})
    coupling = [{"amplitude": 0.1, "slots": 4}]
    best = optimize(
        Case(S1=0.5, coupling=coupling, time={"stop": 4}, **keys | {"optimize": request})
    )
    assert best.figure == pytest.approx(best.history[-1], abs=1e-8)
    assert abs(best.history[-1] - best.history[0]) > 0.1


@pytest.mark.parametrize(
    ("observable", "lacks"),
    [("sqrt(z - 2)", "real value"), ("sqrt(1 - purity)", "finite derivative")],
)
@pytest.mark.filterwarnings("error")
def test_an_observable_that_is_not_finite_takes_the_blame(observable, lacks):
    plain, data = Case(S1=0.1, g=0.2, time=[5]), {"t": np.linspace(0, 5, 8), "P": np.arange(8) / 9}
    case = replace(plain, data={"observable": observable})
    with pytest.raises(InputError, match=f"^data.observable: has no {lacks}"):
        fit(case, data, "g")
    with pytest.raises(InputError, match=f"^cases.b.data.observable: has no {lacks}"):
        fit({"a": plain, "b": case}, {"a": data, "b": data}, "g")

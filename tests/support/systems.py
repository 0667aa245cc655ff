"""Exactly solvable systems, defined once for every solver: (the case's keys, its exact P(t))."""

import mpmath
import numpy as np
from scipy.linalg import expm


def rabi(t, detuning, coupling):
    rate = np.hypot(detuning / 2, abs(coupling))
    return (abs(coupling) / rate * np.sin(rate * t)) ** 2


def constant(t, H):
    return np.array([abs(expm(-1j * np.array(H) * s)[1, 0]) ** 2 for s in t])


def landau_zener(t, g=0.3, rate=0.5, start=-20.0):
    """Up to a phase, b combines D_ν(±z), with ν = i·g²/rate and z = exp(−iπ/4)·√rate·t."""
    order, scale = 1j * g * g / rate, mpmath.exp(-1j * mpmath.pi / 4) * mpmath.sqrt(rate)

    def solution(sign, s):
        return mpmath.pcfd(order, sign * scale * s)

    with mpmath.workdps(30):
        values = [solution(sign, start) for sign in (1, -1)]
        slopes = [mpmath.diff(lambda s, sign=sign: solution(sign, s), start) for sign in (1, -1)]
        wronskian = values[0] * slopes[1] - values[1] * slopes[0]
        return np.array(
            [
                float(
                    abs(g * (values[0] * solution(-1, s) - values[1] * solution(1, s)) / wronskian)
                    ** 2
                )
                for s in t
            ]
        )


def square_pulses(t):
    """Two pulses that overlap, with the level shifted during part of the second."""
    U = np.eye(2)
    for length, shift, c in (
        (2, 0, 0),
        (2, 0, 0.3),
        (1, 0, 0.3 + 0.2j),
        (2, 0, 0.2j),
        (2, 0.4, 0.2j),
        (1, 0.4, 0),
        (2, 0, 0),
    ):
        U = expm(-1j * length * np.array([[shift, c], [np.conj(c), 1]])) @ U
    return np.array([abs(U[1, 0]) ** 2])


SPAN = {"stop": 30, "points": 13}
SYSTEMS = {
    "rabi": ({"g": 0.3 + 0.1j, "time": SPAN}, lambda t: rabi(t, 1, 0.3 + 0.1j)),
    "degenerate": ({"S0": 2, "S1": 2, "g": 0.2, "time": SPAN}, lambda t: np.sin(0.2 * t) ** 2),
    "inverted": ({"S0": 1.5, "S1": 0, "g": 0.2, "time": SPAN}, lambda t: rabi(t, 1.5, 0.2)),
    "uncoupled": ({"g": 0, "e0": 0.5, "omega0": 0.3, "omega": 1, "time": SPAN}, lambda t: 0 * t),
    "static e0": ({"g": 0.2, "e0": 0.4, "omega0": 0, "time": SPAN}, lambda t: rabi(t, 0.6, 0.2)),
    "commuting": (
        {"S1": 0, "g": 2, "omega": 0.7, "time": SPAN},
        lambda t: np.sin(2 * np.sin(0.7 * t) / 0.7) ** 2,
    ),
    "decay": (
        {"g": 0.3, "decay": 0.2, "time": SPAN},
        lambda t: constant(t, [[0, 0.3], [0.3, 1 - 0.2j]]),
    ),
    "exceptional point": (
        {"S1": 0, "g": 0.1, "decay": 0.2, "time": SPAN},
        lambda t: (0.1 * t * np.exp(-0.1 * t)) ** 2,
    ),
    "narrow pulse": (
        {
            "S1": 0,
            "pulse": {"center": 900, "sigma": 0.01, "area": "pi/2"},
            "time": [899, 900, 1000],
        },
        lambda t: np.array([0, 0.5, 1]),
    ),
    "tiny coupling": ({"S1": 0, "g": 1e-34, "time": [1e34]}, lambda t: np.sin([1]) ** 2),
    "circular drive": (
        {
            "coupling": [{"amplitude": 0.2, "frequency": 0.8, "phase": 1, "rotating": True}],
            "time": SPAN,
        },
        lambda t: rabi(t, 0.2, 0.2),
    ),
    "rosen-zener": (
        {
            "S1": 0.25,
            "coupling": [{"shape": "sech", "amplitude": 0.3, "center": 150, "width": 4}],
            "time": [300],
        },
        lambda t: np.array([np.sin(np.pi * 0.3 * 4) / np.cosh(np.pi * 0.25 * 4 / 2)]) ** 2,
    ),
    "landau-zener": (
        {
            "S1": 0,
            "g": 0.3,
            "level": [{"shape": "ramp", "amplitude": 0.5}],
            "time": {"start": -20, "stop": 25, "points": 6},
        },
        landau_zener,
    ),
    "chirp as a sweep": (
        {
            "S1": 0,
            "coupling": [{"amplitude": 0.3, "chirp": 0.5, "rotating": True}],
            "time": {"start": -20, "stop": 25, "points": 6},
        },
        landau_zener,
    ),
    "square pulses": (
        {
            "coupling": [
                {"shape": "square", "amplitude": 0.3, "start": 2, "stop": 5},
                {"shape": "square", "area": "1j", "start": 4, "stop": 9},
            ],
            "level": [{"shape": "square", "amplitude": 0.4, "start": 7, "stop": 10}],
            "time": [12],
        },
        square_pulses,
    ),
}

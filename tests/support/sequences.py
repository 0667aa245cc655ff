"""Sequences as products of matrix exponentials, written from the manual alone."""

import numpy as np
from scipy.linalg import expm

AXES = {"x": 0, "y": np.pi / 2, "-x": np.pi, "-y": -np.pi / 2}


def written_out(steps):
    for step in steps:
        if "repeat" in step:
            for _ in range(step["repeat"]):
                yield from written_out(step["steps"])
        else:
            yield step


def generator(H, rates):
    """Of U, or with the rates (down, up, dephasing) of ρ, flattened by rows."""
    if rates is None:
        return -1j * H
    one, lowering = np.eye(2), np.array([[0, 1], [0, 0]])
    total = -1j * (np.kron(H, one) - np.kron(one, H.conj()))
    jumps = lowering, lowering.T, np.diag([1, -1]) / np.sqrt(2)
    for rate, jump in zip(rates, jumps, strict=True):
        number = jump.T @ jump
        total += rate * (np.kron(jump, jump) - (np.kron(number, one) + np.kron(one, number)) / 2)
    return total


def product(steps, until=np.inf, S0=0.0, S1=0.0, decay=0.0, rates=None):
    """The map of square pulses without a carrier, from 0 to a time or to the end."""
    U, now = np.eye(2 if rates is None else 4), 0.0
    for step in written_out(steps):
        if now > until + 1e-12 or until == 0:
            break
        length = step.get("duration", step.get("wait"))
        turn = np.exp(-1j * AXES.get(axis := step.get("axis", "x"), axis))
        sigma = np.array([[0, turn], [turn.conjugate(), 0]])
        if length == 0:
            U = expm(generator(step.get("angle", 0) / 2 * sigma, rates and (0, 0, 0))) @ U
            continue
        H = np.diag([S0, S1 + step.get("detuning", 0) - 1j * decay])
        H = H + sigma * step.get("amplitude", step.get("angle", 0) / length / 2)
        U, now = expm(generator(H, rates) * min(length, until - now)) @ U, now + length
    if now < until < np.inf:
        U = expm(generator(np.diag([S0, S1 - 1j * decay]), rates) * (until - now)) @ U
    return U

"""The other ways in which people spell keys and names."""

import re

_SYMBOLS = str.maketrans({"ω": "omega", "γ": "gamma", "σ": "sigma", "τ": "tau", "₀": "0", "₁": "1"})
_SPELLINGS = {
    "s0": "S0",
    "s1": "S1",
    "z": "Z",
    "centre": "center",
    "realisations": "realizations",
    "t-max": "t_max",
}


def canonical(name: str) -> str:
    """A key, or a dotted path of keys, as the manual spells it: ω0 and omega_0 are omega0."""
    steps = (
        re.sub(r"^(omega|[eSs])_([01])$", r"\1\2", step)
        for step in name.translate(_SYMBOLS).split(".")
    )
    return ".".join(_SPELLINGS.get(step, step) for step in steps)

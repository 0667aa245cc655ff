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


def other_spellings(key: str) -> list[str]:
    """All else that `canonical` turns into this key."""
    found = {key, *(other for other, meant in _SPELLINGS.items() if meant == key)}
    found |= {f"{name[:-1]}_{name[-1]}" for name in found}
    for symbol, letters in _SYMBOLS.items():
        found |= {name.replace(str(letters), chr(symbol)) for name in found}
    return sorted(name for name in found - {key} if canonical(name) == key)

"""The commented case files that `qspin init` writes: the paper's cases, and the examples.

Any file examples/NAME.yaml is one. Its first line is a comment that says what it shows, and it
needs every file beside it that it names.
"""

import re
from pathlib import Path

_HERE = Path(__file__).resolve().parent


def _find() -> dict[str, Path]:
    paths = [*_HERE.glob("*.yaml")]
    if not (_HERE / "cases.yaml").exists():  # a source tree; setup.py copies these into a wheel
        root = _HERE.parents[2]
        paths += [*root.glob("cases.yaml"), *root.glob("examples/*.yaml")]
    paths.sort(key=lambda path: (not path.stem.startswith("case"), path.stem))
    return {path.stem: path for path in paths}


TEMPLATES = _find()


def template(name: str) -> str:
    return TEMPLATES[name].read_text(encoding="utf-8")


def description(name: str) -> str:
    """The first sentence of the first line."""
    line = template(name).partition("\n")[0].removeprefix("#").strip()
    return line.partition(". ")[0].removesuffix(".")


def data_files(name: str) -> list[Path]:
    """The tables that an example names, in a key or in a command."""
    words = set(re.findall(r"[\w.-]*\w", template(name)))
    beside = TEMPLATES[name].parent.glob("*.*")
    return sorted(path for path in beside if path.name in words and path.suffix != ".yaml")


def commands(name: str) -> list[str]:
    """Those that an example's comments give for running it."""
    found = re.findall(r"^#(?: Run it with:)? +(qspin (?!check).*)", template(name), re.MULTILINE)
    return found or [f"qspin solve {name}.yaml"]

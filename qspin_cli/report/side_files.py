"""The small files that commands write beside results: case files, pictures and CSV."""

import re
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from qspin_cli.case.problems import InputError
from qspin_cli.storage import safety

# So many bytes of an old file are read, to tell whether qspin wrote it.
_LOOKED_AT = 2**26


def check_replaceable(path: Path, force: bool, is_ours: Callable[[bytes], object]) -> None:
    """Raises InputError unless the path is free, or `is_ours` knows the old file by its bytes."""
    safety.check_writable(path)
    if path.exists() and not force:
        with path.open("rb") as old:
            if not is_ours(old.read(_LOOKED_AT)):
                raise InputError(in_the_way(path))


def in_the_way(path: Path) -> str:
    """The refusal to replace someone else's file."""
    return (
        f"{path}: exists, and has something in it that qspin would not write; move it away, or"
        " replace it with --force"
    )


def write_file(path: Path, content: Iterable[bytes]) -> None:
    """Writes the file whole or not at all."""
    with safety.replacing(path) as temporary, temporary.open("wb") as file:
        file.writelines(content)


def one_per_case(path: Path, names: Sequence[str]) -> list[Path]:
    """The path itself for one case. For several, each gets its name, as far as that is safe."""
    if len(names) == 1:
        return [path]
    labels: dict[str, str] = {}
    for name in names:
        label = re.sub(r"[^\w.+-]+", "_", name)[:40]
        encoding = sys.getfilesystemencoding()
        label = label.encode(encoding, "replace").decode(encoding).replace("?", "_")
        while label.lower() in labels:
            label += "_"
        labels[label.lower()] = label
    return [path.with_name(f"{path.stem}-{label}{path.suffix}") for label in labels.values()]

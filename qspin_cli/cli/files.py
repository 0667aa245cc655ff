"""The small files that commands write beside results: case files, pictures and CSV."""

import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from qspin_cli.spec.problems import InputError
from qspin_cli.storage import safety

_LOOKED_AT = 2**26


def write_file(
    path: Path, content: bytes | Iterable[bytes], force: bool, is_ours: Callable[[bytes], object]
) -> None:
    """Writes it whole or not at all. `is_ours` says if an old file's bytes may be replaced."""
    safety.check_writable(path)
    if path.exists() and not force:
        with path.open("rb") as old:
            if not is_ours(old.read(_LOOKED_AT)):
                raise InputError(
                    f"{path}: exists, and is not as qspin wrote it; move it away, or replace it"
                    " with --force"
                )
    with safety.replacing(path) as temporary, temporary.open("wb") as file:
        file.writelines([content] if isinstance(content, bytes) else content)


def one_per_case(path: Path, names: Sequence[str]) -> list[Path]:
    """The path itself for one case. For several, each gets its name, as far as that is safe."""
    if len(names) == 1:
        return [path]
    labels: dict[str, str] = {}
    for name in names:
        label = re.sub(r"[^\w.+-]+", "_", name)[:40]
        while label.lower() in labels:
            label += "_"
        labels[label.lower()] = label
    return [path.with_name(f"{path.stem}-{label}{path.suffix}") for label in labels.values()]

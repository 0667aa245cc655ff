"""Redraws the pictures of the tutorial and the gallery, and rewrites the gallery's page.

    python docs/redraw.py [NAME...]

A NAME is an example, or `tutorial`. The default is all of them. It needs the extra 'plot'.
"""

import contextlib
import re
import shlex
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from qspin_cli.case.templates import TEMPLATES, commands, description
from qspin_cli.cli.main import qspin

DOCS = Path(__file__).resolve().parent

# Figures are still legible at these sizes. A picture gets as many colours as fit in its bytes.
SCALE_ALONE, WIDTH_IN_A_ROW, MOST_BYTES = 0.5, 480, 36_000

# The paper's figures are too many to show.
ONLY_CASE = {"cases": "fig5-map"}

INTRODUCTION = """\
# Gallery

These examples come with qspin. `qspin init --list` names them, and `qspin init NAME` writes one
into the current folder. Its comments say more. `python docs/redraw.py` makes this page.
"""


def run(line: str) -> None:
    if qspin(shlex.split(line, comments=True)[1:], standalone_mode=False):
        sys.exit(f"failed: {line}")


def follow_tutorial(run: Callable[[str], object]) -> Iterator[str]:
    """Saves each file of the tutorial and runs each command. Yields each picture's name."""
    page = (DOCS / "tutorial.md").read_text(encoding="utf-8")
    pattern = r"```(\w+)\n(.*?)```|\(pictures/(tutorial-[\w-]+)\.png\)"
    for language, code, picture in re.findall(pattern, page, re.DOTALL):
        if picture:
            yield picture
        elif language == "sh":
            for line in code.splitlines():
                run(line)
        else:
            Path(code.split()[1]).write_text(code, encoding="utf-8")


def keep_pictures(name: str) -> None:
    """Moves the figures that have been drawn into one small picture, two to a row."""
    from PIL import Image  # comes with matplotlib

    paths = sorted(Path().rglob("*.png"), key=lambda path: (path.stat().st_mtime_ns, path))
    figures = []
    for path in paths:
        with Image.open(path) as image:
            width = WIDTH_IN_A_ROW if len(paths) > 1 else round(SCALE_ALONE * image.width)
            size = width, image.height * width // image.width
            figures.append(image.convert("RGB").resize(size, Image.Resampling.LANCZOS))
        path.unlink()
    width, height = (max(figure.size[i] for figure in figures) for i in (0, 1))
    columns, rows = min(len(figures), 2), (len(figures) + 1) // 2
    sheet = Image.new("RGB", (columns * width, rows * height), "white")
    for index, figure in enumerate(figures):
        sheet.paste(figure, (index % 2 * width, index // 2 * height))
    picture = DOCS / "pictures" / f"{name}.png"
    for colours in (192, 96, 48, 24):
        small = sheet.quantize(colours, Image.Quantize.MAXCOVERAGE, 1, dither=Image.Dither.NONE)
        small.save(picture, optimize=True)
        if picture.stat().st_size <= MOST_BYTES:
            break


def commands_to_draw(name: str) -> list[str]:
    """From the example's own comments."""
    if name in ONLY_CASE:
        return [f"qspin init {name}", f"qspin solve {name}.yaml --case {ONLY_CASE[name]} --plot"]
    lines = commands(name)
    if not any("plot" in line for line in lines):
        lines = [f"{lines[0]} --plot"]
    return [f"qspin init {name}", *lines]


def gallery() -> str:
    sections = [INTRODUCTION]
    for name, path in TEMPLATES.items():
        source, lines = path.relative_to(DOCS.parent).as_posix(), "\n".join(commands_to_draw(name))
        sections.append(
            f"## {name}\n\n{description(name)}. [{path.name}](../{source})\n\n"
            f"```text\n{lines}\n```\n\n![The figure of {name}](pictures/{name}.png)\n"
        )
    return "\n".join(sections)


def main(names: list[str]) -> None:
    for name in names or ["tutorial", *TEMPLATES]:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            if name == "tutorial":
                for picture in follow_tutorial(run):
                    keep_pictures(picture)
            else:
                for line in commands_to_draw(name):
                    run(line)
                keep_pictures(name)
    (DOCS / "gallery.md").write_text(gallery(), encoding="utf-8")


if __name__ == "__main__":
    main(sys.argv[1:])

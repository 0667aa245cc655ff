"""The commented case files that `qspin init` writes."""

from pathlib import Path

TEMPLATES = ("case1", "case2", "case3", "case4", "cases")


def template(name: str) -> str:
    return (Path(__file__).parent / f"{name}.yaml").read_text(encoding="utf-8")

"""Copies the examples into the built package. All other settings are in pyproject.toml.

They are stored once, at the top of the source tree, where a reader looks for them.
"""

from pathlib import Path

from setuptools import setup
from setuptools.command.build_py import build_py


class BuildWithExamples(build_py):
    def run(self) -> None:
        super().run()
        if self.editable_mode:  # qspin_cli.case.templates then finds them in the source tree
            return
        for path in [Path("cases.yaml"), *Path("examples").iterdir()]:
            if path.is_file():
                self.copy_file(str(path), str(Path(self.build_lib, "qspin_cli/case/templates")))


setup(cmdclass={"build_py": BuildWithExamples})
